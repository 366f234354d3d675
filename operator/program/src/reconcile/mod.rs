//! One pass over one cluster, the same on every platform: observe, plan, record, act, report.

mod rest;
mod restore;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use slotwise_planner::{
    Member, MemberId, Phase, Plan, Process, Progress, Record, Role, ShardId, Step, Verdict, Volume,
    World,
};

use crate::cluster::Cluster;
use crate::directives::Flags;
use crate::node::{Held, Node, Target};
use crate::resource::{Location, Spec, Status, Storage};
use crate::tuning::Tuning;
pub use rest::Rest;
pub use restore::Transfer;

/// A member as its platform sees it, before it has been asked anything.
#[derive(Clone)]
pub struct Sighting {
    /// Where to ask it, or why there is no point.
    pub target: Result<Target, Process>,
    pub host: Option<String>,
    pub zone: Option<String>,
    pub is_cordoned: bool,
    pub is_stranded: bool,
    pub is_outdated: bool,
    pub started_with: Flags,
}

#[derive(Clone)]
pub struct Sightings {
    /// The members that have a process.
    pub members: BTreeMap<MemberId, Sighting>,
    pub volumes: BTreeMap<MemberId, Volume>,
    /// The flags that all members would be started with now.
    pub flags: Flags,
    /// The Secrets whose change calls for another pass.
    pub secrets: Vec<String>,
}

/// Where the members of one cluster run.
pub trait Platform {
    /// Whether members keep their data even if the spec has no storage.
    const IS_ALWAYS_DURABLE: bool;

    fn name(&self) -> &str;
    /// Says why the volumes cannot have this size, and changes nothing.
    async fn check_growth(&mut self, _: &Storage) -> Result<()> {
        Ok(())
    }
    /// Sees to whatever surrounds the members, unless the cluster is paused, and lists what there is of them.
    async fn survey(&mut self, cluster: &Cluster, record: &Record) -> Result<Sightings>;
    /// Hands out credentials that members lack, and gives a verdict while some do.
    async fn follow_credentials(
        &mut self,
        _: &BTreeMap<MemberId, Held>,
    ) -> Result<Option<Verdict>> {
        Ok(None)
    }
    async fn start(&mut self, cluster: &Cluster, member: MemberId, shard: ShardId) -> Result<()>;
    async fn stop(&mut self, member: MemberId) -> Result<()>;
    async fn delete_volume(&mut self, member: MemberId) -> Result<()>;
    /// Is called on every pass, so it must write nothing if nothing has changed.
    async fn label(&mut self, member: MemberId, shard: ShardId, role: Role) -> Result<()>;
    /// Must fail if anyone else has saved since the status was read.
    async fn save(&mut self, status: &Status) -> Result<()>;
    async fn announce(&mut self, is_warning: bool, reason: &str, message: &str);
    /// Is called on every pass, for a platform that has more than the status to show it in.
    fn show_progress(&mut self, _: Option<Progress>) {}
    /// Reports on the restore, which it begins if it may. Gives `None` until it has begun.
    async fn restore(
        &mut self,
        _: &Cluster,
        _: &Location,
        _may_start: bool,
    ) -> Result<Option<Transfer>> {
        anyhow::bail!("it needs Kubernetes; remove it, and run `slotwise-operator restore`")
    }
    async fn cancel_restore(&mut self) -> Result<()> {
        Ok(())
    }
    /// Is called on every pass, to begin a backup if one is due.
    async fn keep_schedule(&mut self, _: &Cluster, _: &mut Status) {}
}

pub struct Outcome {
    pub verdict: Verdict,
    /// It is there if the cluster is ready and nothing is left to do.
    pub rest: Option<Rest>,
}

/// Brings `status` up to date and saves it if it has changed. `spec` is as the user last wrote it.
pub async fn reconcile<P: Platform>(
    platform: &mut P,
    spec: Result<Spec>,
    generation: Option<i64>,
    status: &mut Status,
) -> Result<Outcome> {
    let mut pass = Pass { platform, saved: status.clone(), status, rest: None };
    let refusal = async { pass.accept(spec?).await }.await.err();

    let mut verdict = pass.run().await?;
    if let Some(refusal) = refusal {
        // The platform may yet grant what it has refused.
        pass.rest = None;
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
    Ok(Outcome { verdict, rest: pass.rest })
}

struct Pass<'a, P> {
    platform: &'a mut P,
    status: &'a mut Status,
    saved: Status,
    rest: Option<Rest>,
}

impl<P: Platform> Pass<'_, P> {
    async fn save(&mut self) -> Result<()> {
        if *self.status != self.saved {
            self.platform.save(self.status).await.context("saving the status")?;
            self.saved = self.status.clone();
        }
        Ok(())
    }

    async fn accept(&mut self, spec: Spec) -> Result<()> {
        let accepted = self.status.accepted_spec.as_ref();
        Cluster::new(&spec, accepted)?;
        ensure!(
            accepted.is_none_or(|old| old.tls.is_some() == spec.tls.is_some())
                || self.status.phase == "Hibernated",
            "spec.tls: it can be turned on or off only while the cluster is hibernated, because \
             members with and without it cannot reach each other"
        );
        if let Some(old) = accepted.and_then(|accepted| accepted.storage.as_ref())
            && let Some(new) = spec.storage.as_ref().filter(|new| new.size != old.size)
        {
            self.platform.check_growth(new).await.context("spec.storage.size")?;
        }
        self.status.accepted_spec = Some(spec);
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
        let sightings = match self.platform.survey(&cluster, &self.status.record).await {
            Ok(sightings) => sightings,
            Err(error) => return blocked("PlatformError", error),
        };
        let in_spec = sightings.flags.live_names().map(String::from).collect();
        let tuning = match Tuning::new(&sightings.flags, &self.status.record.tuned) {
            Ok(tuning) => tuning,
            Err(error) => return blocked("InvalidSpec", error),
        };
        let (mut world, mut nodes) =
            observe(self.platform.name(), sightings.clone(), &tuning).await;

        let mut plan = slotwise_planner::plan(&cluster.goal, &self.status.record, &world);
        if !plan.to_weigh.is_empty() {
            weigh(&plan.to_weigh, &mut world, &mut nodes).await;
            plan = slotwise_planner::plan(&cluster.goal, &self.status.record, &world);
        }
        // In a cluster that is ready, every member has been seen without the directives that left.
        plan.record.tuned =
            if plan.verdict.phase == Phase::Ready { in_spec } else { tuning.into_names() };
        self.status.record = plan.record.clone();
        restore::decide(self.status);
        plan.risks.iter().for_each(|risks| self.status.show_risks(risks));
        self.note_progress(&plan).await;
        for (reason, message) in &plan.warnings {
            self.platform.announce(true, reason, message).await;
        }
        if !plan.steps.is_empty() {
            self.save().await?;
        }
        let mut verdict = plan.verdict.clone();
        let held = nodes.iter().map(|(&member, node)| (member, node.held())).collect();
        let failure = self.act(&cluster, &plan, nodes).await;
        match (failure, self.platform.follow_credentials(&held).await) {
            (Some(error), _) | (_, Err(error)) => {
                verdict.message = format!("{}; {error:#}", verdict.message)
            }
            (None, Ok(Some(other))) if verdict.phase == Phase::Ready => verdict = other,
            (None, Ok(_)) => self.rest = Rest::after(plan, world.name, cluster.goal, sightings),
        }
        let verdict = restore::follow(self.platform, &cluster, self.status, verdict).await;
        self.rest.take_if(|_| !verdict.is_ready);
        self.platform.keep_schedule(&cluster, self.status).await;
        Ok(verdict)
    }

    async fn note_progress(&mut self, plan: &Plan) {
        let before = self.status.moves.as_ref().map_or(0, |moves| moves.slots_moved as u64);
        if let Some(progress) = plan.progress.filter(|progress| progress.slots_moved > before) {
            self.platform.announce(false, "SlotsMoved", &progress.to_string()).await;
        }
        let ongoing = plan.progress.filter(|_| plan.record.scaling.is_some());
        self.status.moves = ongoing.map(Into::into);
        self.platform.show_progress(ongoing);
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
        let is_member = |(member, _): &(&MemberId, _)| plan.record.members.contains_key(member);
        for (member, &role) in plan.roles.iter().filter(is_member) {
            let outcome = self.platform.label(*member, shard(member), role).await;
            errors
                .extend(outcome.with_context(|| format!("labelling {}", member.name(&name))).err());
        }
        for step in &plan.steps {
            let member = step.member();
            let node = nodes.get_mut(&member).context("it did not answer");
            let outcome = match step {
                _ if failed.contains(&member) => continue,
                Step::Start(_) => self.platform.start(cluster, member, shard(&member)).await,
                Step::Stop(_) => self.platform.stop(member).await,
                Step::Tell(_, command) => async { node?.tell(command).await }.await,
                Step::Configure(_, directives) => async { node?.configure(directives).await }.await,
                Step::MoveKeys { slot, to, .. } => {
                    async { node?.move_keys(*slot, *to).await }.await
                }
                Step::DeleteVolume(_) => self.platform.delete_volume(member).await,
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
    sightings: Sightings,
    tuning: &Tuning,
) -> (World, BTreeMap<MemberId, Node>) {
    let ask = |(id, sighting)| async move {
        let Sighting { target, host, zone, is_cordoned, is_stranded, is_outdated, started_with } =
            sighting;
        let question = |target| async move {
            let (mut node, mut report) = Node::observe(&target).await?;
            report.drift = tuning.drift(&mut node, &started_with).await?;
            anyhow::Ok((node, report))
        };
        let (node, process) = match target {
            Ok(target) => match question(target).await {
                Ok((node, report)) => (Some(node), Process::Answering(Box::new(report))),
                Err(error) => (None, Process::Silent(error.to_string())),
            },
            Err(process) => (None, process),
        };
        (
            (id, Member { process, host, zone, is_cordoned, is_stranded, is_outdated }),
            node.map(|node| (id, node)),
        )
    };
    let (members, nodes): (_, Vec<_>) =
        join_all(sightings.members.into_iter().map(ask)).await.into_iter().unzip();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs());
    let world = World { name: name.into(), members, volumes: sightings.volumes, now };
    (world, nodes.into_iter().flatten().collect())
}

/// Adds the weights to these members' reports. One that does not give them counts as silent.
async fn weigh(
    wanted: &BTreeSet<MemberId>,
    world: &mut World,
    nodes: &mut BTreeMap<MemberId, Node>,
) {
    let asked = nodes.iter_mut().filter(|(id, _)| wanted.contains(id));
    for (id, weights) in
        join_all(asked.map(|(id, node)| async move { (id, node.weigh().await) })).await
    {
        let Some(Member { process, .. }) = world.members.get_mut(id) else { continue };
        match (&mut *process, weights) {
            (Process::Answering(report), Ok(weights)) => report.weights = Some(weights),
            (_, Err(error)) => *process = Process::Silent(format!("CLUSTER SLOT-STATS: {error}")),
            _ => {}
        }
    }
}
