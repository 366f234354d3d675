//! One pass over one cluster, the same on every platform: observe, plan, record, act, report.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use futures_util::future::join_all;
use slotwise_planner::{
    Member, MemberId, Phase, Plan, Process, Record, Role, ShardId, Step, Verdict, World,
};

use crate::cluster::Cluster;
use crate::node::{Node, Target};
use crate::resource::{Spec, Status};

/// A member as its platform sees it, before it has been asked anything.
pub struct Sighting {
    /// Where to ask it, or why there is no point.
    pub target: Result<Target, Process>,
    pub host: Option<String>,
    pub is_outdated: bool,
}

/// Where the members of one cluster run.
pub trait Platform {
    /// Whether members keep their data even if the spec has no storage.
    const IS_ALWAYS_DURABLE: bool;

    fn name(&self) -> &str;
    /// Sees to whatever surrounds the members, and lists those that have a process.
    async fn survey(
        &mut self,
        cluster: &Cluster,
        record: &Record,
    ) -> Result<BTreeMap<MemberId, Sighting>>;
    async fn start(&mut self, cluster: &Cluster, member: MemberId, shard: ShardId) -> Result<()>;
    async fn stop(&mut self, member: MemberId) -> Result<()>;
    /// Is called on every pass, so it must write nothing if nothing has changed.
    async fn label(&mut self, member: MemberId, shard: ShardId, role: Role) -> Result<()>;
    /// Must fail if anyone else has saved since the status was read.
    async fn save(&mut self, status: &Status) -> Result<()>;
    async fn announce(&mut self, is_warning: bool, reason: &str, message: &str);
}

/// Brings `status` up to date and saves it if it has changed. `spec` is as the user last wrote it.
pub async fn reconcile<P: Platform>(
    platform: &mut P,
    spec: Result<Spec>,
    generation: Option<i64>,
    status: &mut Status,
) -> Result<Verdict> {
    let mut pass = Pass { platform, saved: status.clone(), status };
    let refusal = spec
        .and_then(|spec| {
            Cluster::new(&spec, pass.status.accepted_spec.as_ref())?;
            pass.status.accepted_spec = Some(spec);
            Ok(())
        })
        .err();

    let mut verdict = pass.run().await?;
    if let Some(refusal) = refusal {
        let rest = if verdict.is_ready || pass.status.accepted_spec.is_none() {
            String::new()
        } else {
            format!("; meanwhile, {}", verdict.message)
        };
        verdict = Verdict {
            phase: Phase::Blocked,
            reason: "InvalidSpec",
            message: format!("{refusal:#}{rest}"),
            ..verdict
        };
    }

    let is_news = pass.status.is_changed_by(&verdict);
    pass.status.show(&verdict, generation);
    pass.save().await?;
    if is_news {
        let is_warning = matches!(verdict.phase, Phase::Recovering | Phase::Blocked);
        pass.platform.announce(is_warning, verdict.reason, &verdict.message).await;
    }
    Ok(verdict)
}

struct Pass<'a, P> {
    platform: &'a mut P,
    status: &'a mut Status,
    saved: Status,
}

impl<P: Platform> Pass<'_, P> {
    async fn save(&mut self) -> Result<()> {
        if *self.status != self.saved {
            self.platform.save(self.status).await.context("saving the status")?;
            self.saved = self.status.clone();
        }
        Ok(())
    }

    /// Works towards the accepted spec. Only a failure to save is an error: others go in the verdict.
    async fn run(&mut self) -> Result<Verdict> {
        let blocked = |reason, error: anyhow::Error| {
            Ok(Verdict::unready(Phase::Blocked, reason, format!("{error:#}")))
        };
        let accepted = self.status.accepted_spec.as_ref().context("no spec has been accepted");
        let mut cluster = match accepted.and_then(|spec| Cluster::new(spec, None)) {
            Ok(cluster) => cluster,
            Err(error) => return blocked("InvalidSpec", error),
        };
        cluster.goal.is_durable |= P::IS_ALWAYS_DURABLE;
        let (world, nodes) = match self.platform.survey(&cluster, &self.status.record).await {
            Ok(sightings) => observe(self.platform.name(), sightings).await,
            Err(error) => return blocked("PlatformError", error),
        };

        let plan = slotwise_planner::plan(&cluster.goal, &self.status.record, &world);
        self.status.record = plan.record.clone();
        if !plan.steps.is_empty() {
            self.save().await?;
        }
        let mut verdict = plan.verdict.clone();
        if let Some(error) = self.act(&cluster, &plan, nodes).await {
            verdict.message = format!("{}; {error:#}", verdict.message);
        }
        Ok(verdict)
    }

    /// A member whose step fails gets no further ones, and the others go on. Gives the first error.
    async fn act(
        &mut self,
        cluster: &Cluster,
        plan: &Plan,
        mut nodes: BTreeMap<MemberId, Node>,
    ) -> Option<anyhow::Error> {
        let name = self.platform.name().to_owned();
        let shard = |member: &MemberId| plan.record.members[member].shard;
        let (mut errors, mut failed) = (Vec::new(), BTreeSet::new());
        for (member, &role) in &plan.roles {
            let outcome = self.platform.label(*member, shard(member), role).await;
            errors
                .extend(outcome.with_context(|| format!("labelling {}", member.name(&name))).err());
        }
        for step in &plan.steps {
            let member = step.member();
            let outcome = match step {
                _ if failed.contains(&member) => continue,
                Step::Start(_) => self.platform.start(cluster, member, shard(&member)).await,
                Step::Stop(_) => self.platform.stop(member).await,
                Step::Tell(_, command) => {
                    nodes
                        .get_mut(&member)
                        .expect("only members that answered are told")
                        .tell(command)
                        .await
                }
            };
            if let Err(error) = outcome {
                failed.insert(member);
                errors.push(error.context(member.name(&name)));
            } else if let Some((reason, message)) = step.news(&name) {
                self.platform.announce(false, reason, &message).await;
            }
        }
        errors.into_iter().next()
    }
}

/// Asks all members at once, so that those that hang cost one deadline between them.
async fn observe(
    name: &str,
    sightings: BTreeMap<MemberId, Sighting>,
) -> (World, BTreeMap<MemberId, Node>) {
    let ask = |(id, Sighting { target, host, is_outdated })| async move {
        let (node, process) = match target {
            Ok(target) => match Node::observe(&target).await {
                Ok((node, report)) => (Some(node), Process::Answering(Box::new(report))),
                Err(error) => (None, Process::Silent(error.to_string())),
            },
            Err(process) => (None, process),
        };
        ((id, Member { process, host, is_outdated }), node.map(|node| (id, node)))
    };
    let (members, nodes): (_, Vec<_>) =
        join_all(sightings.into_iter().map(ask)).await.into_iter().unzip();
    (World { name: name.into(), members }, nodes.into_iter().flatten().collect())
}
