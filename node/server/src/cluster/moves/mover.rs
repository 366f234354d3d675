//! The source's side of a move: the task that carries an export from its first key to its end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_bus::{Command as BusCommand, Member, NodeId};
use slotwise_keyspace::{Batch, Cursor};
use slotwise_slot::SlotSet;
use tokio::sync::Notify;

use super::courier::Courier;
use super::export::{Export, Phase};
use super::record::{Direction, Ending, Record};
use crate::cluster::{self, bus, routing};
use crate::persistence::snapshot::STEP;
use crate::persistence::{self, snapshot};
use crate::prelude::*;
use crate::system::{allocator, random_hex};

/// Writers to the slots wait while more than this is unsent, or a twentieth of the memory in use.
const MAX_BACKLOG: usize = 8 << 20;
/// A hold that has lasted this long without the target catching up is given up, and tried again.
const MAX_HOLD: Duration = Duration::from_secs(1);
/// How long a claim is given to arrive, before the target is asked or after it has failed.
const HEARING: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(20);

const LOST: &str = "the target has failed, or is no longer a primary";

pub fn start(node: &mut Node, slots: SlotSet, target: &Member) {
    let (name, bell) = (random_hex(40), Arc::<Notify>::default());
    info!("Moving the slots {slots} to node {}", target.id);
    let record = Record::new(
        Direction::Export,
        name.clone(),
        slots.clone(),
        routing(node).my_id(),
        target.id,
    );
    node.moves.exports.push(Export::new(record, Arc::clone(&bell)));
    persistence::update_recording(node);
    let courier = dispatch(node, target, &bell);
    slotwise_host::task::spawn(
        Mover { shared: node.shared, name, slots, target: target.id, courier, cursor: None, bell }
            .run(),
    );
}

fn dispatch(node: &Node, target: &Member, bell: &Arc<Notify>) -> Courier {
    let tls = node.settings.tls_replication.then(|| node.tls.clone());
    let port = bus(node).inspect(|view| view.port(target, tls.is_some()));
    let address = (target.address.host.to_string(), port);
    Courier::start(address, tls, &node.settings, snapshot::kept_usage(node), Arc::clone(bell))
}

struct Mover {
    shared: Shared,
    name: String,
    slots: SlotSet,
    target: NodeId,
    courier: Courier,
    cursor: Option<Cursor>,
    bell: Arc<Notify>,
}

impl Mover {
    async fn run(mut self) {
        let ending = match self.copy().await {
            Ok(()) => self.switch().await,
            Err(ending) => ending,
        };
        self.shared.with(|node| {
            self.tally(node);
            let mut export = node.moves.exports.remove(self.index(node));
            export.record.end(ending);
            persistence::update_recording(node);
            super::retire(node, export.record);
        });
        if let Some(cursor) = self.cursor.take() {
            snapshot::abandon(self.shared, cursor);
        }
    }

    /// Ends with the writes held, and all of them safe in the target's shard.
    async fn copy(&mut self) -> Result<(), Ending> {
        let (name, slots, target) = (self.name.clone(), self.slots.to_string(), self.target);
        let source = self.shared.with(|node| routing(node).my_id());
        self.call(&["BEGIN", &name, source.as_str(), target.as_str(), &slots]).await?;
        // A new shard has none of the application's functions. Those that it has are left alone.
        for library in self.shared.with(|node| node.scripting.library_sources()) {
            self.courier.offer(&[b"FUNCTION", b"LOAD", &library]);
        }
        self.enter(Phase::Preparing, "waiting-to-snapshot");
        self.work_until(|mover, node| {
            mover.cursor = Some(node.store.keyspace.open_snapshot(&mover.slots)?);
            mover.enter_on(node, Phase::Copying, "snapshotting");
            mover.bell.notify_one();
            Some(())
        })
        .await?;
        self.work_until(|mover, _| mover.cursor.is_none().then_some(())).await?;
        self.enter(Phase::Copying, "replicating");
        for round in 1.. {
            let is_level = self.call(&["SYNC"]).await? == "OK";
            let is_close = self.courier.status.backlog.load(Relaxed) < STEP || round >= 3;
            if is_level && is_close && self.try_holding().await? {
                break;
            }
        }
        Ok(())
    }

    async fn try_holding(&mut self) -> Result<bool, Ending> {
        let started = Instant::now();
        self.enter(Phase::Holding, "failover-paused");
        self.shared.with(|node| self.step(node))?;
        self.courier.call(&["CLUSTER", "IMPORTSLOTS", "SYNC"]);
        self.work_until(|mover, node| {
            let answer = mover.courier.take_answer();
            let is_holding = node.moves.exports[mover.index(node)].phase == Phase::Holding;
            let is_leaving = node.pause.holds_writes() || node.shutdown.is_under_way();
            if is_holding && !is_leaving && answer.as_deref() == Some("OK") {
                mover.enter_on(node, Phase::Switching, "failover-granted");
                return Some(true);
            }
            if is_holding && (answer.is_some() || started.elapsed() > MAX_HOLD) {
                mover.enter_on(node, Phase::Copying, "replicating");
            }
            answer.map(|_| false)
        })
        .await
    }

    /// Has the target take the slots, and lets writes go on only when it is certain whose they are.
    async fn switch(&mut self) -> Ending {
        self.shared.with(|node| super::leftovers::cede(node, &self.slots));
        self.courier.call(&["CLUSTER", "IMPORTSLOTS", "TAKE"]);
        let mut doubt =
            Doubt { ask_at: Instant::now() + 10 * HEARING, lost_since: None, cause: None };
        loop {
            if let Some(ending) = self.shared.with(|node| self.judge(node, &mut doubt)) {
                if matches!(ending, Ending::Success) {
                    self.courier.call(&[
                        "CLUSTER",
                        "ENDIMPORT",
                        &self.name,
                        &self.slots.to_string(),
                        "DONE",
                    ]);
                }
                return ending;
            }
            self.rest().await;
        }
    }

    fn judge(&mut self, node: &mut Node, doubt: &mut Doubt) -> Option<Ending> {
        cluster::catch_up(node);
        let (owner, me) = (
            self.slots.iter().next().and_then(|slot| routing(node).owner(slot)),
            routing(node).my_id(),
        );
        if owner == Some(self.target) || (owner != Some(me) && routing(node).is_primary()) {
            return Some(Ending::Success);
        }
        if owner != Some(me) {
            return Some(Ending::Failed("the source has been replaced".into()));
        }
        if doubt.cause.is_none()
            && let Some(failure) = self.courier.failure()
        {
            (doubt.cause, doubt.ask_at) = (Some(failure), Instant::now());
        }
        if self.courier.take_answer().as_deref() == Some("KEPT") {
            let cause = doubt.cause.take().unwrap_or("it took too long".into());
            return Some(Ending::Failed(format!("the target did not take the slots: {cause}")));
        }
        let Some(target) = self.live_target(node) else {
            let heard_nothing =
                doubt.lost_since.get_or_insert_with(Instant::now).elapsed() > HEARING;
            let kept = heard_nothing
                && cluster::execute(node, BusCommand::KeepSlots).is_ok()
                && bus(node).save().is_ok();
            // The target's claim may have arrived just before ours was made.
            let is_ours = || bus(node).inspect(|view| self.slots.is_subset(view.slots().of(me)));
            return (kept && is_ours()).then(|| Ending::Failed(LOST.into()));
        };
        doubt.lost_since = None;
        if Instant::now() >= doubt.ask_at {
            self.tally(node);
            self.courier = dispatch(node, &target, &self.bell);
            self.courier.call(&["CLUSTER", "ENDIMPORT", &self.name, &self.slots.to_string()]);
            doubt.ask_at = Instant::now() + 2 * HEARING;
        }
        None
    }

    fn live_target(&self, node: &Node) -> Option<Member> {
        let is_live = |target: &&Member| target.is_primary() && !target.is_failed();
        bus(node).inspect(|view| view.get(self.target).filter(is_live).cloned())
    }

    async fn call(&mut self, words: &[&str]) -> Result<String, Ending> {
        self.courier.call(&[&["CLUSTER", "IMPORTSLOTS"], words].concat());
        self.work_until(|mover, _| mover.courier.take_answer()).await
    }

    /// Keeps keys and changes flowing until `probe` finds something.
    async fn work_until<T>(
        &mut self,
        mut probe: impl FnMut(&mut Mover, &mut Node) -> Option<T>,
    ) -> Result<T, Ending> {
        loop {
            if let Some(found) =
                self.shared.with(|node| self.step(node).map(|()| probe(self, node)))?
            {
                return Ok(found);
            }
            self.rest().await;
        }
    }

    async fn rest(&self) {
        let _ = slotwise_host::time::timeout(POLL, self.bell.notified()).await;
        slotwise_host::task::yield_now().await;
    }

    fn step(&mut self, node: &mut Node) -> Result<(), Ending> {
        self.check(node)?;
        let (status, index) = (&self.courier.status, self.index(node));
        let mut batch = Batch::default();
        if let Some(cursor) = self.cursor.take() {
            let budget = if status.backlog.load(Relaxed) < STEP { STEP } else { 0 };
            (batch, self.cursor) = node.store.keyspace.advance(cursor, budget);
            if budget > 0 {
                self.bell.notify_one();
            }
        }
        let export = &mut node.moves.exports[index];
        self.courier.carry(batch, std::mem::take(&mut export.changes));

        let (backlog, limit) =
            (status.backlog.load(Relaxed), MAX_BACKLOG.max(allocator::used() / 20));
        // The rate limit gives way before the writers have to.
        let rate =
            if backlog > limit / 2 { 0 } else { node.settings.cluster_slot_migration_rate_limit };
        status.rate.store(rate, Relaxed);
        if std::mem::replace(&mut export.congested, backlog > limit) != export.congested {
            super::update_holds(node);
        }
        self.tally(node);
        Ok(())
    }

    fn check(&self, node: &mut Node) -> Result<(), Ending> {
        let index = self.index(node);
        if let Some(ending) = node.moves.exports[index].stop.take() {
            return Err(ending);
        }
        let cause = if let Some(failure) = self.courier.failure() {
            format!("cannot talk to the target: {failure}")
        } else if !self.slots.is_subset(&routing(node).stable_slots()) {
            "the slots have changed hands, or are being moved key by key".into()
        } else if self.live_target(node).is_none() {
            LOST.into()
        } else {
            return Ok(());
        };
        Err(Ending::Failed(cause))
    }

    fn tally(&self, node: &mut Node) {
        let (status, index) = (&self.courier.status, self.index(node));
        let record = &mut node.moves.exports[index].record;
        record.backlog = status.backlog.load(Relaxed);
        record.advance_to(
            record.keys.max(status.keys.load(Relaxed)),
            record.bytes.max(status.bytes.load(Relaxed)),
        );
    }

    fn enter(&self, phase: Phase, state: &'static str) {
        self.shared.with(|node| self.enter_on(node, phase, state));
    }

    fn enter_on(&self, node: &mut Node, phase: Phase, state: &'static str) {
        let index = self.index(node);
        node.moves.exports[index].phase = phase;
        node.moves.exports[index].record.enter(state);
        super::update_holds(node);
    }

    fn index(&self, node: &Node) -> usize {
        let index = node.moves.exports.iter().position(|export| export.record.name == self.name);
        index.expect("only its mover removes an export")
    }
}

/// What the source knows while it waits to hear of the target's claim.
struct Doubt {
    ask_at: Instant,
    lost_since: Option<Instant>,
    /// Why the order to take the slots went wrong.
    cause: Option<String>,
}
