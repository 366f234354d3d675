//! A filled cluster, whose operator makes a pass only when the story says so.

use std::ops::Deref;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::future::join_all;
use slotwise_host::time::sleep;
use slotwise_machines::{Client, Host, Seeds, chance, elections, log, now, run};
use slotwise_planner::{MemberId, Phase, Report, Step, Verdict};
use slotwise_resp::Value;
use slotwise_slot::{Slot, SlotSet};
use slotwise_storm::{Operator, Setup, question};

pub const NODE_TIMEOUT: Duration = Duration::from_secs(1);
pub const PAUSE: Duration = Duration::from_millis(250);
const FOR_EVER: Duration = Duration::from_secs(1 << 20);
const VALUE: [u8; 400] = [b'x'; 400];

/// One in every 64th slot, so that every move carries some.
static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut keys = vec![None; Slot::COUNT / 64];
    for key in (0..200_000).map(|number: u32| number.to_string()) {
        let index = Slot::of(key.as_bytes()).index();
        if index.is_multiple_of(64) {
            keys[index / 64].get_or_insert(key);
        }
    }
    keys.into_iter().map(|key| key.expect("some number falls in each slot")).collect()
});

pub struct Operated(Operator);

impl Deref for Operated {
    type Target = Operator;

    fn deref(&self) -> &Operator {
        &self.0
    }
}

/// Even seeds have one replica in each shard, and odd ones two.
pub fn setup(seed: u64, shards: u32, is_durable: bool) -> Setup {
    Setup::plain(shards, 1 + seed as u32 % 2, is_durable)
}

/// With any single seed in `SEEDS`, all that happens is printed.
pub fn tell(seed: u64, setup: Setup, story: impl AsyncFnOnce(Operated) + 'static) {
    run(seed, async move {
        if Seeds::from_env(0..0).is_single() {
            log::print_from_now_on();
        }
        println!("seed {seed}: {:?}", setup.goal);
        story(Operated::filled(setup).await).await
    });
}

impl Operated {
    pub async fn filled(setup: Setup) -> Operated {
        elections::watch();
        let cluster = Operated(Operator::start(Setup { node_timeout: NODE_TIMEOUT, ..setup }));
        cluster.stop_for(FOR_EVER);
        cluster.run_until(Phase::Ready).await;
        for (_, host) in cluster.running() {
            let mut client = Client::when_ready(host).await;
            let sets = KEYS.iter().map(|key| [b"SET", key.as_bytes(), &VALUE]);
            exchange(&mut client, &sets.collect::<Vec<_>>()).await.expect("the node answers");
        }
        sleep(PAUSE).await;
        cluster.assert_serves_every_key().await;
        cluster.taken().clear();
        cluster
    }

    /// No time goes by after the steps. There is no verdict if the operator was killed.
    pub async fn act(&self) -> Option<Verdict> {
        let (pods, before) = (self.platform().pods(), self.taken().len());
        let verdict = self.pass().await;
        for step in &self.taken()[before..] {
            let is_repeated = matches!(step, Step::Start(member) if pods.contains(member));
            assert!(!is_repeated, "{:?} was started twice", step.member());
        }
        verdict
    }

    /// Looks every `pause`, and returns just after the pass that fulfils the condition.
    pub async fn act_until(&self, pause: Duration, is_done: impl Fn(&Verdict) -> bool) {
        let deadline = now() + 100 * NODE_TIMEOUT;
        while !self.act().await.as_ref().is_some_and(&is_done) {
            assert!(now() < deadline, "it is stuck at {:?}", self.verdict());
            sleep(pause).await;
        }
    }

    pub async fn run_until(&self, phase: Phase) {
        self.act_until(PAUSE, |verdict| verdict.phase == phase).await;
    }

    pub async fn run_for(&self, span: Duration) {
        let end = now() + span;
        while now() < end {
            self.act().await;
            sleep(PAUSE).await;
        }
    }

    pub fn running(&self) -> Vec<(MemberId, Host)> {
        self.platform().running()
    }

    pub fn host(&self, member: MemberId) -> Host {
        self.platform().hosts()[&member]
    }

    /// Of the running members that answer.
    pub async fn reports(&self) -> Vec<(MemberId, Report)> {
        let ask = async |(member, host)| Some((member, question(host).await.ok()?.1));
        join_all(self.running().into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// The members that take writes.
    pub async fn primaries(&self) -> Vec<MemberId> {
        let ask = async |(member, host)| (!served(host).await.is_empty()).then_some(member);
        join_all(self.running().into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// The host goes for good, with the pod and the volume.
    pub fn destroy(&self, member: MemberId) {
        let host = self.platform().hosts().get(&member).copied();
        host.filter(|_| chance::one_in(2)).into_iter().for_each(Host::power_off);
        self.platform().destroy(member);
    }

    /// Each key, and each slot, must be with exactly one member that takes writes.
    pub async fn assert_serves_every_key(&self) {
        let served = join_all(self.running().into_iter().map(|(_, host)| served(host))).await;
        let mut keys: Vec<_> = served.into_iter().flatten().collect();
        let lost = keys.iter().filter(|(_, is_there)| !is_there).count();
        assert!(lost == 0, "no copy is left of {lost} keys");
        keys.sort();
        let is_each_once = keys.iter().map(|&(index, _)| index).eq(0..KEYS.len());
        assert!(is_each_once, "{} of {} keys are served", keys.len(), KEYS.len());

        let reports = self.reports().await;
        let owned = reports.iter().map(|(_, report)| report.view.myself().slots());
        let all = owned.clone().fold(SlotSet::new(), |all, slots| all.union(&slots));
        assert_eq!((all.len(), owned.map(|slots| slots.len()).sum()), (Slot::COUNT, Slot::COUNT));
    }
}

/// The keys for which a node takes writes, and whether it has each. GETEX counts as a write.
async fn served(host: Host) -> Vec<(usize, bool)> {
    let Ok(mut client) = Client::connect(host, PAUSE / 5).await else { return Vec::new() };
    let probes: Vec<_> = KEYS.iter().map(|key| [b"GETEX", key.as_bytes(), b"PERSIST"]).collect();
    let replies = exchange(&mut client, &probes).await.unwrap_or_default().into_iter().enumerate();
    let accepted = replies.filter(|(_, reply)| !matches!(reply, Value::Error(_)));
    accepted.map(|(index, it)| (index, it.as_str().map(str::as_bytes) == Some(&VALUE))).collect()
}

async fn exchange(client: &mut Client, commands: &[[&[u8]; 3]]) -> Option<Vec<Value>> {
    client.send(commands).await.ok()?;
    let mut replies = Vec::new();
    for _ in commands {
        replies.push(client.reply().await.ok()?);
    }
    Some(replies)
}
