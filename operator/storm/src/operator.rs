//! The planner, with eyes and hands: it asks the nodes and commands them over the simulated network.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use slotwise_host::task;
use slotwise_host::time::sleep;
use slotwise_machines::{Client, Host, chance, log, network, now};
use slotwise_planner::answers::Answers;
use slotwise_planner::{
    Command, Goal, Member, MemberId, Phase, Process, Record, Report, Step, Verdict, Volume, World,
    plan,
};
use slotwise_resp::Value;

use crate::{Platform, Setup, Tally};

const PATIENCE: Duration = Duration::from_millis(500);
const TIME_TO_CONVERGE: Duration = Duration::from_secs(120);

struct State {
    goal: Goal,
    record: Record,
    /// The last one, with when its pass began.
    verdict: Option<(Duration, Verdict)>,
    taken: Vec<Step>,
    tally: Tally,
    down_until: Duration,
    /// Whether it is killed now and then, before it saves the record or after any step.
    is_mortal: bool,
}

#[derive(Clone)]
pub struct Operator {
    platform: Rc<RefCell<Platform>>,
    state: Rc<RefCell<State>>,
}

impl Operator {
    pub fn start(setup: Setup) -> Operator {
        network::set_latency(setup.latency);
        let (record, verdict, taken, tally, down_until, is_mortal) = Default::default();
        let state =
            State { goal: setup.goal, record, verdict, taken, tally, down_until, is_mortal };
        let operator = Operator {
            platform: Rc::new(Platform::new(setup).into()),
            state: Rc::new(state.into()),
        };
        let (kubelet, controller) = (operator.clone(), operator.clone());
        task::spawn(async move {
            loop {
                kubelet.platform().tend();
                sleep(Duration::from_millis(20)).await;
            }
        });
        task::spawn(async move {
            loop {
                if now() >= controller.state.borrow().down_until {
                    controller.pass().await;
                }
                // Nothing happens while the cluster is first formed, so that is hurried.
                let longest = if controller.state.borrow().is_mortal { 700 } else { 100 };
                sleep(Duration::from_millis(chance::within(100..=longest))).await;
            }
        });
        operator
    }

    pub fn platform(&self) -> RefMut<'_, Platform> {
        self.platform.borrow_mut()
    }

    pub fn goal(&self) -> RefMut<'_, Goal> {
        RefMut::map(self.state.borrow_mut(), |state| &mut state.goal)
    }

    /// The steps so far.
    pub fn taken(&self) -> RefMut<'_, Vec<Step>> {
        RefMut::map(self.state.borrow_mut(), |state| &mut state.taken)
    }

    pub fn verdict(&self) -> Option<Verdict> {
        self.state.borrow().verdict.clone().map(|(_, verdict)| verdict)
    }

    pub fn record(&self) -> Record {
        self.state.borrow().record.clone()
    }

    pub fn tally(&self) -> Tally {
        self.state.borrow().tally.clone()
    }

    pub fn make_mortal(&self) {
        self.state.borrow_mut().is_mortal = true;
    }

    pub fn stop_for(&self, span: Duration) {
        self.state.borrow_mut().down_until = now() + span;
    }

    /// The machines of each shard, by the record.
    pub fn shards(&self) -> Vec<Vec<Host>> {
        let (mut shards, platform) = (BTreeMap::<_, Vec<Host>>::new(), self.platform.borrow());
        for (member, place) in &self.state.borrow().record.members {
            shards.entry(place.shard).or_default().extend(platform.hosts().get(member));
        }
        shards.into_values().collect()
    }

    /// The machines of a host's shard, itself among them.
    pub fn shard_of(&self, host: Host) -> Vec<Host> {
        self.shards().into_iter().find(|hosts| hosts.contains(&host)).unwrap_or(vec![host])
    }

    /// Waits for a pass that begins from now on and finds the cluster ready.
    pub async fn converge(&self) {
        self.reach(Phase::Ready).await;
    }

    pub async fn reach(&self, phase: Phase) {
        let since = now();
        let is_there = |(at, verdict): &(Duration, Verdict)| *at >= since && verdict.phase == phase;
        while !self.state.borrow().verdict.as_ref().is_some_and(is_there) {
            assert!(now() < since + TIME_TO_CONVERGE, "it does not converge: {:?}", self.verdict());
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Looks, plans and acts once. A story that has stopped the operator can so take it step by step.
    /// There is no verdict if it was killed before it saved the record.
    pub async fn pass(&self) -> Option<Verdict> {
        let began = now();
        let (world, mut clients) = self.observe().await;
        let steps = {
            let state = &mut *self.state.borrow_mut();
            let mut plan = plan(&state.goal, &state.record, &world);
            if !plan.steps.is_empty()
                || state.verdict.as_ref().is_none_or(|old| old.1 != plan.verdict)
            {
                log::note(|| format!("operator: {}: {:?}", plan.verdict.message, plan.steps));
            }
            if state.is_mortal && chance::one_in(10) {
                let reach = chance::within(0..=plan.steps.len() as u64 + 1) as usize;
                plan.steps.truncate(reach.checked_sub(1)?);
            }
            state.tally.insert(plan.verdict.reason);
            state.tally.extend(plan.steps.iter().filter_map(|step| Some(step.news("demo")?.0)));
            state.taken.extend(plan.steps.iter().cloned());
            (state.record, state.verdict) = (plan.record, Some((began, plan.verdict)));
            plan.steps
        };
        for step in steps {
            let member = step.member();
            match (&step, clients.get_mut(&member)) {
                (Step::Start(_), _) => self.platform().create_pod(member),
                (Step::Stop(_), _) => self.platform().delete_pod(member),
                (Step::DeleteVolume(_), _) => self.platform().delete_volume(member),
                (_, None) => {}
                (_, Some(client)) => {
                    if command(client, &step).await.is_err() {
                        clients.remove(&member);
                    }
                }
            }
        }
        self.verdict()
    }

    async fn observe(&self) -> (World, BTreeMap<MemberId, Client>) {
        let (sightings, volumes) = {
            let platform = self.platform.borrow();
            let kept = platform.hosts().keys().filter(|_| platform.setup.goal.is_durable);
            (platform.sightings(), kept.map(|&member| (member, Volume::Kept)).collect())
        };
        let shared_hosts = self.platform.borrow().setup.shared_hosts.unwrap_or(u32::MAX);
        let ask = async |(id, target, is_outdated): (MemberId, Result<Host, Process>, bool)| {
            let (client, process) = match target {
                Err(process) => (None, process),
                Ok(host) => match question(host).await {
                    Ok((client, report)) => (Some((id, client)), Process::Answering(report.into())),
                    Err(error) => (None, Process::Silent(error.to_string())),
                },
            };
            let (host, zone) = (Some(format!("host-{}", id.0 % shared_hosts)), None);
            let (is_cordoned, is_stranded) = (false, false);
            ((id, Member { process, host, zone, is_cordoned, is_stranded, is_outdated }), client)
        };
        let (members, clients): (_, Vec<_>) =
            join_all(sightings.into_iter().map(ask)).await.into_iter().unzip();
        let world = World { name: "demo".into(), members, volumes, now: now().as_secs() };
        (world, clients.into_iter().flatten().collect())
    }
}

/// What the operator would make of a node.
pub async fn question(host: Host) -> io::Result<(Client, Report)> {
    let mut client = Client::connect(host, PATIENCE).await?;
    let info = client.ask(&["INFO", "memory", "persistence", "replication", "keyspace"]).await?;
    let cluster_info = client.ask(&["CLUSTER", "INFO"]).await?;
    let moves = client.ask(&["CLUSTER", "GETSLOTMIGRATIONS"]).await?;
    let nodes = client.ask(&["CLUSTER", "NODES"]).await?;
    let [info, cluster_info, nodes] =
        [&info, &cluster_info, &nodes].map(|reply| reply.as_str().unwrap_or_default());
    let answers = Answers { info, cluster_info, moves: &moves, nodes };
    let mut report = answers.report(host.address()).map_err(io::Error::other)?;
    for slot in report.view.open_slots() {
        let count = client.ask(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()]).await?;
        let count = count.as_int().ok_or(io::ErrorKind::InvalidData)?;
        report.keys_in_open_slots.insert(slot, count as u64);
    }
    // No member has a limit on its memory, so any weights will do.
    report.weights = Some(BTreeMap::new());
    Ok((client, report))
}

/// The node may well refuse.
async fn command(client: &mut Client, step: &Step) -> io::Result<()> {
    let words = match step {
        Step::Tell(_, command) => Command::words(command),
        Step::MoveKeys { slot, to, .. } => {
            let keys = client.ask(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), "100"]).await?;
            let keys = keys.as_items().unwrap_or_default().iter().filter_map(Value::as_str);
            let migrate = format!("MIGRATE {} {}  0 400 REPLACE KEYS", to.ip(), to.port());
            migrate.split(' ').chain(keys).map(String::from).collect()
        }
        _ => unreachable!("no directive differs"),
    };
    client.ask(&words).await.map(drop)
}
