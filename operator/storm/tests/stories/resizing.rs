//! Each seed fills a cluster, strikes it with edits and faults, and leaves it to converge.
//! `SEEDS=0..5000` runs other seeds, and a single one prints all that happens.
//!
//! No client writes meanwhile, and no fault destroys the last copy of a key. So any loss is the
//! planner's or the mover's.

use std::cell::{Cell, RefCell};
use std::panic::catch_unwind;
use std::rc::Rc;
use std::time::Duration;

use slotwise_host::time::{sleep, timeout};
use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Host, Seeds, chance, log, message, now, run};
use slotwise_planner::{MemberId, Phase, Report, Verdict};
use slotwise_slot::Slot;
use slotwise_storm::{Setup, Tally, question};
use tokio::sync::watch;

use crate::operated::{NODE_TIMEOUT, Operated};

const USUAL: u64 = 40;
const STRIKES: usize = 8;
const TIME_TO_CONVERGE: Duration = Duration::from_secs(180);
/// What the usual seeds must meet.
const EXPECTED: [&str; 6] =
    ["MoveStarted", "MoveCancelled", "MoveFailed", "VolumeDeleted", "Takeover", "Handover"];

#[test]
fn the_planner_converges_and_never_destroys_the_last_copy() {
    let seeds = Seeds::from_env(0..USUAL);
    let options = Options { prints: seeds.is_single(), is_hasty: false };
    let runs = seeds.run(|seed| options.run(seed));
    let count = |what| runs.iter().filter(|(tally, _)| tally.contains(what)).count();
    let counts = EXPECTED.map(|what| (what, count(what)));
    println!("In {} seeds: {counts:?}", runs.len());
    for (what, count) in counts.into_iter().filter(|_| runs.len() as u64 >= USUAL) {
        assert!(count * 100 >= runs.len(), "only {count} seeds saw {what}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let [first, again, other] = [7, 7, 8].map(|seed| Options::default().run(seed));
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn a_step_that_destroys_the_last_copy_is_caught() {
    let hasty = Options { prints: false, is_hasty: true };
    let mut failures =
        (0..50).filter_map(|seed| catch_unwind(|| hasty.run(seed)).err().map(message));
    assert!(failures.any(|complaint| complaint.contains("no copy is left")));
}

#[derive(Clone, Copy, Default)]
struct Options {
    prints: bool,
    /// A deliberate bug: the first shard that begins to drain has its members deleted.
    is_hasty: bool,
}

impl Options {
    fn run(self, seed: u64) -> (Tally, Duration) {
        run(seed, async move {
            if self.prints {
                log::print_from_now_on();
            }
            let (seen, (moved, last_source)) =
                (Rc::<RefCell<Tally>>::default(), watch::channel(None));
            let seeing = Rc::clone(&seen);
            log::watch(move |host, line| {
                seeing.borrow_mut().extend(line.contains(" has failed: ").then_some("MoveFailed"));
                if line.ends_with("of this node's slots") {
                    moved.send_replace(Some(host));
                }
            });
            let cluster = Operated::filled(random_setup(!seed.is_multiple_of(3))).await;
            let resizing = Resizing { cluster, last_source, is_hasty: self.is_hasty.into() };
            resizing.run().await;
            (seen.take().into_iter().chain(resizing.cluster.tally()).collect(), now())
        })
    }
}

fn up_to(most: u64) -> u32 {
    chance::within(0..=most) as u32
}

fn random_setup(is_durable: bool) -> Setup {
    network::set_distance(Duration::from_millis(chance::pick(&[1, 3, 10])));
    Setup { shared_hosts: Some(4), ..Setup::plain(1 + up_to(3), up_to(2), is_durable) }
}

struct Resizing {
    cluster: Operated,
    /// The node that has last heard that its slots were taken.
    last_source: watch::Receiver<Option<Host>>,
    is_hasty: Cell<bool>,
}

impl Resizing {
    async fn run(&self) {
        self.cluster.make_mortal();
        self.edit();
        for _ in 0..STRIKES {
            for _ in 0..up_to(11) {
                self.pass().await;
            }
            self.strike().await;
        }
        self.converge().await;
        // A target whose source has crashed holds writes to its new slots for two seconds.
        sleep(Duration::from_secs(2)).await;
        self.cluster.assert_serves_every_key().await;
        self.check_shape().await;
    }

    /// Now and then a member does not answer. The operator may be killed after any step.
    async fn pass(&self) -> Option<Verdict> {
        for (_, to) in self.cluster.running().into_iter().filter(|_| chance::one_in(300)) {
            let (traffic, from) = (Traffic::Clients, Host::OUTSIDE);
            network::add(Fault { traffic, from, to, trouble: Trouble::Reject });
        }
        let verdict = self.cluster.act().await;
        network::mend(|_| true);
        self.slow_down();
        let record = self.cluster.record();
        if !record.draining.is_empty() && self.is_hasty.take() {
            let draining =
                record.members.iter().filter(|(_, it)| record.draining.contains(&it.shard));
            draining.for_each(|(&member, _)| self.cluster.destroy(member));
        }
        self.pause().await;
        verdict
    }

    /// A move or a full sync then takes long enough to be hit.
    fn slow_down(&self) {
        let hosts: Vec<_> = self.cluster.platform().hosts().values().copied().collect();
        let (traffic, trouble) = (Traffic::Replication, Trouble::Slow(30_000));
        for &from in &hosts {
            hosts.iter().for_each(|&to| network::add(Fault { traffic, from, to, trouble }));
        }
    }

    /// Chance would seldom crash a source between a move and the rewrite of its AOF.
    async fn pause(&self) {
        let (span, mut source) = (chance::within(100..=500), self.last_source.clone());
        let span = Duration::from_millis(span);
        if !self.cluster.goal().is_durable || !chance::one_in(6) {
            return sleep(span).await;
        }
        source.mark_unchanged();
        if timeout(span, source.changed()).await.is_some() {
            let host = *source.borrow();
            sleep(chance::up_to(Duration::from_millis(5))).await;
            let sources = self.cluster.running().into_iter().filter(|(_, it)| Some(*it) == host);
            sources.for_each(|(member, _)| self.crash(member));
        }
    }

    fn edit(&self) {
        let goal = &mut *self.cluster.goal();
        match up_to(5) {
            0 => goal.replicas_per_shard = up_to(2),
            1 => (goal.replicas_per_shard, goal.spare_replicas) = (up_to(1), up_to(2)),
            _ => goal.shards = 1 + up_to(4),
        }
        log::note(|| format!("EDIT {goal:?}"));
    }

    async fn strike(&self) {
        let (cluster, running) = (&self.cluster, self.cluster.running());
        let Some((member, host)) = chance::any(&running) else { return };
        let is_spare = self.has_spare_copy(host).await;
        let is_durable = cluster.goal().is_durable;
        let note = |fault| log::note(|| format!("FAULT {fault}, {member:?} on {host:?}"));
        match up_to(11) {
            0..=3 => self.edit(),
            4 | 5 if is_durable => self.crash(member),
            6 | 7 if is_spare || is_durable => {
                note("deletion");
                cluster.platform().delete_pod(member);
            }
            4..=9 if is_spare => {
                note("loss");
                cluster.destroy(member);
            }
            10 => {
                note("full hosts");
                cluster.platform().full_until = now() + chance::up_to(4 * NODE_TIMEOUT);
            }
            11 if running.len() <= 6 => {
                note("new image");
                cluster.platform().outdate_pods();
            }
            _ => {}
        }
    }

    /// The container is started again in its pod, with the files that it had.
    fn crash(&self, member: MemberId) {
        log::note(|| format!("FAULT crash, {member:?}"));
        self.cluster.host(member).kill();
        self.cluster.platform().keep_down(member, chance::up_to(2 * NODE_TIMEOUT));
    }

    /// Whether all that a node has is also with its serving primary, or with a replica of its own.
    async fn has_spare_copy(&self, host: Host) -> bool {
        let others = self.cluster.reports().await;
        let Ok((_, ours)) = question(host).await else { return false };
        let follows = |one: &Report, other: &Report| {
            one.view.myself().primary.as_ref() == Some(&other.view.myself().id)
        };
        let covers = |theirs: &Report| {
            let is_heir = follows(theirs, &ours) && theirs.is_synced && theirs.has_followed;
            let serves = theirs.is_serving && theirs.view.myself().has_slots();
            theirs.keys >= ours.keys && (is_heir || follows(&ours, theirs) && serves)
        };
        let is_empty = ours.keys == 0 && !ours.view.myself().has_slots();
        is_empty || others.iter().any(|(_, theirs)| covers(theirs))
    }

    async fn converge(&self) {
        let deadline = now() + TIME_TO_CONVERGE;
        let is_done = |it: Verdict| it.phase == Phase::Ready || it.reason == "UpdateWouldLoseData";
        loop {
            let is_done = self.pass().await.is_some_and(is_done);
            if is_done && self.cluster.record().members.values().all(|place| place.stays()) {
                return;
            }
            assert!(now() < deadline, "it does not converge: {:?}", self.cluster.verdict());
        }
    }

    /// Judges by the nodes themselves, and not by what the planner makes of them.
    async fn check_shape(&self) {
        let reports = self.cluster.reports().await;
        let (goal, machines) = (*self.cluster.goal(), self.cluster.platform().hosts().len());
        let members = goal.members() as usize;
        assert_eq!((reports.len(), machines), (members, members), "a wrong number of members");
        let views = reports.iter().map(|(_, report)| &report.view);
        assert!(views.clone().all(|view| view.nodes().count() == members), "a ghost remains");

        let nodes = views.map(|view| view.myself());
        let owners: Vec<_> = nodes.clone().filter(|node| node.has_slots()).collect();
        assert_eq!(owners.len(), goal.shards as usize, "a wrong number of shards");
        let is_fair = |count: usize, total: usize| {
            (total / owners.len()..=total.div_ceil(owners.len())).contains(&count)
        };
        for owner in &owners {
            let replicas = nodes.clone().filter(|node| node.primary.as_ref() == Some(&owner.id));
            assert!(is_fair(owner.slots().len(), Slot::COUNT), "the slots are uneven");
            assert!(is_fair(1 + replicas.count(), members), "the replicas are uneven");
        }
    }
}
