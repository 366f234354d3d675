//! A move on its source: which changes to keep, which writes to hold, and when it has ended.

use std::sync::Arc;
use std::time::Duration;

use slotwise_bus::{Command as BusCommand, Member, NodeId};
use slotwise_commands::Store;
use slotwise_host::Instant;
use slotwise_keyspace::{Database, Layout};
use slotwise_settings::Settings;
use slotwise_slot::{Slot, SlotSet};
use tokio::sync::Notify;
use tracing::info;

use super::Moves;
use super::changes::{self, Change};
use super::record::{Direction, Ending, Record};
use crate::clients::Clients;
use crate::cluster::{self, ClusterSide};
use crate::history::History;
use crate::system::{allocator, random_hex};
use crate::table::Run;

/// The size of one command, which the target runs between two turns of its clients.
pub const PARCEL: usize = 48 * 1024;

/// Writers to the slots wait while more than this is unsent, or a twentieth of the memory in use.
const MAX_BACKLOG: usize = 8 << 20;
/// A hold that has lasted this long without the target catching up is given up, and tried again.
const MAX_HOLD: Duration = Duration::from_secs(1);
/// How long a claim is given to arrive, before the target is asked or after it has failed.
const HEARING: Duration = Duration::from_millis(500);

const LOST: &str = "the target has failed, or is no longer a primary";

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Before the snapshot, changes need not be kept.
    Preparing,
    Copying,
    /// Writes wait, and the move can still be called off.
    Holding,
    /// The target has been told to take the slots. Writes wait until it is known whether it has.
    Switching,
}

pub struct Export {
    pub record: Record,
    pub phase: Phase,
    /// Set to call the move off.
    pub stop: Option<Ending>,
    /// Parcels of changes since the cursor last advanced.
    pub changes: Vec<Vec<u8>>,
    pub congested: bool,
    bell: Arc<Notify>,
}

impl Export {
    pub fn new(record: Record, bell: Arc<Notify>) -> Export {
        Export {
            record,
            phase: Phase::Preparing,
            stop: None,
            changes: Vec::new(),
            congested: false,
            bell,
        }
    }

    pub fn wake(&self) {
        self.bell.notify_one();
    }

    pub fn held(&self) -> Option<&SlotSet> {
        let holds = self.congested || matches!(self.phase, Phase::Holding | Phase::Switching);
        holds.then_some(&self.record.slots)
    }

    pub fn note(&mut self, change: &Change, database: &mut Database) {
        if matches!(self.phase, Phase::Preparing | Phase::Switching) {
            return;
        }
        if changes::empties_all(change.command) {
            self.stop = Some(Ending::Failed("the source was flushed".into()));
        }
        let slot = change.keys.first().map(|key| Slot::of(key));
        let is_data = matches!(change.command.run, Run::Data(_));
        let Some(slot) = slot.filter(|&slot| is_data && self.record.slots.contains(slot)) else {
            return;
        };
        // What a change has read must reach the target before it does. SORT reads by patterns.
        change.keys.iter().for_each(|key| _ = database.edit(Layout::Cluster.key(key)));
        if change.command.spec.name == "sort" {
            database.hand_over_slot(slot);
        }
        match self.changes.last_mut().filter(|parcel| parcel.len() < PARCEL) {
            Some(parcel) => parcel.extend_from_slice(change.raw),
            None => self.changes.push(change.raw.to_vec()),
        }
        self.wake();
    }
}

/// What the source knows while it waits to hear of the target's claim.
pub struct Doubt {
    ask_at: Instant,
    lost_since: Option<Instant>,
    /// Why the order to take the slots went wrong.
    cause: Option<String>,
}

impl Default for Doubt {
    fn default() -> Doubt {
        Doubt { ask_at: Instant::now() + 10 * HEARING, lost_since: None, cause: None }
    }
}

/// What the source does next about a claim that it waits for.
pub enum Verdict {
    Ended(Ending),
    /// Asks the target, on a new connection, whether it has taken the slots.
    Ask(Box<Member>),
    Wait,
}

/// Returns the move's name, and the bell that is rung when its mover has work.
pub fn begin(
    moves: &mut Moves,
    cluster: &ClusterSide,
    slots: SlotSet,
    target: NodeId,
) -> (String, Arc<Notify>) {
    let (name, bell) = (random_hex(40), Arc::<Notify>::default());
    info!("Moving the slots {slots} to node {target}");
    let record =
        Record::new(Direction::Export, name.clone(), slots, cluster.routing.my_id(), target);
    moves.exports.push(Export::new(record, Arc::clone(&bell)));
    (name, bell)
}

pub fn enter(
    moves: &mut Moves,
    clients: &mut Clients,
    name: &str,
    phase: Phase,
    state: &'static str,
) {
    let export = moves.export(name);
    export.phase = phase;
    export.record.enter(state);
    super::update_holds(moves, clients);
}

/// Whether the copy may go on. `failure` is that of the connection to the target.
pub fn check(
    moves: &mut Moves,
    cluster: &ClusterSide,
    name: &str,
    failure: Option<String>,
) -> Result<(), Ending> {
    let export = moves.export(name);
    if let Some(ending) = export.stop.take() {
        return Err(ending);
    }
    let cause = if let Some(failure) = failure {
        format!("cannot talk to the target: {failure}")
    } else if !export.record.slots.is_subset(&cluster.routing.stable_slots()) {
        "the slots have changed hands, or are being moved key by key".into()
    } else if live_target(cluster, export.record.target).is_none() {
        LOST.into()
    } else {
        return Ok(());
    };
    Err(Ending::Failed(cause))
}

/// Takes the bytes that wait to be sent, and returns the rate at which to send them.
pub fn pace(
    moves: &mut Moves,
    clients: &mut Clients,
    settings: &Settings,
    name: &str,
    backlog: usize,
) -> usize {
    let (export, limit) = (moves.export(name), MAX_BACKLOG.max(allocator::used() / 20));
    if std::mem::replace(&mut export.congested, backlog > limit) != export.congested {
        super::update_holds(moves, clients);
    }
    // The rate limit gives way before the writers have to.
    if backlog > limit / 2 { 0 } else { settings.cluster_slot_migration_rate_limit }
}

/// Takes the target's answer to the SYNC of a hold. Once there is one, returns whether to switch.
pub fn judge_hold(
    moves: &mut Moves,
    clients: &mut Clients,
    name: &str,
    started: Instant,
    answer: Option<String>,
    is_leaving: bool,
) -> Option<bool> {
    let is_holding = moves.export(name).phase == Phase::Holding;
    if is_holding && !is_leaving && answer.as_deref() == Some("OK") {
        enter(moves, clients, name, Phase::Switching, "failover-granted");
        return Some(true);
    }
    if is_holding && (answer.is_some() || started.elapsed() > MAX_HOLD) {
        enter(moves, clients, name, Phase::Copying, "replicating");
    }
    answer.map(|_| false)
}

/// The routing must be the latest. `failure` and `answer` come from the connection to the target.
pub fn judge_switch(
    store: &Store,
    cluster: &ClusterSide,
    record: &Record,
    doubt: &mut Doubt,
    failure: Option<String>,
    answer: Option<String>,
) -> Verdict {
    let routing = &cluster.routing;
    let (owner, me) =
        (record.slots.iter().next().and_then(|slot| routing.owner(slot)), routing.my_id());
    let failed = |cause: String| Verdict::Ended(Ending::Failed(cause));
    if owner == Some(record.target) || (owner != Some(me) && routing.is_primary()) {
        return Verdict::Ended(Ending::Success);
    }
    if owner != Some(me) {
        return failed("the source has been replaced".into());
    }
    if doubt.cause.is_none() && failure.is_some() {
        (doubt.cause, doubt.ask_at) = (failure, Instant::now());
    }
    if answer.as_deref() == Some("KEPT") {
        // A target that has restarted may have made the claim, and others may still pass it on.
        if !keep(store, cluster, &record.slots) {
            return Verdict::Wait;
        }
        let cause = doubt.cause.take().unwrap_or("it took too long".into());
        return failed(format!("the target did not take the slots: {cause}"));
    }
    let Some(target) = live_target(cluster, record.target) else {
        let heard_nothing = doubt.lost_since.get_or_insert_with(Instant::now).elapsed() > HEARING;
        let kept = heard_nothing && keep(store, cluster, &record.slots);
        return if kept { failed(LOST.into()) } else { Verdict::Wait };
    };
    doubt.lost_since = None;
    if Instant::now() < doubt.ask_at {
        return Verdict::Wait;
    }
    doubt.ask_at = Instant::now() + 2 * HEARING;
    Verdict::Ask(Box::new(target))
}

/// Outbids any claim of the target's. It may have arrived just before ours was made.
fn keep(store: &Store, cluster: &ClusterSide, slots: &SlotSet) -> bool {
    cluster::execute(store, cluster, BusCommand::KeepSlots).is_ok()
        && cluster.bus.save().is_ok()
        && cluster.bus.inspect(|view| slots.is_subset(view.slots().of(view.my_id())))
}

fn live_target(cluster: &ClusterSide, target: NodeId) -> Option<Member> {
    let is_live = |target: &&Member| target.is_primary() && !target.is_failed();
    cluster.bus.inspect(|view| view.get(target).filter(is_live).cloned())
}

pub fn end(
    moves: &mut Moves,
    history: &History,
    clients: &mut Clients,
    cluster: &ClusterSide,
    settings: &Settings,
    name: &str,
    ending: Ending,
) {
    let index = moves.exports.iter().position(|export| export.record.name == name);
    let mut record = moves.exports.remove(index.expect("an export ends once")).record;
    record.end(ending);
    super::retire(moves, history, clients, cluster, settings, record);
}
