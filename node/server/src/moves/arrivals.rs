//! Keys on their way in, and keys that have left: the part of a move that replicas and the AOF
//! repeat. They get `CLUSTER IMPORTSLOTS` with LOAD and APPLY as the source sent them, and with
//! HIDE, REVEAL and DROP, each for a set of slots. DROP may go on to name those that were ceded.

use std::time::Duration;

use slotwise_bus::Command as BusCommand;
use slotwise_commands::{Args, Expiry, Outcome, Stop, Store, codec, fail};
use slotwise_host::Instant;
use slotwise_keyspace::Layout;
use slotwise_rdb::{Reader, Record};
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use slotwise_slot::{Slot, SlotSet};

use super::{Moves, changes, leftovers};
use crate::clients::Clients;
use crate::cluster::{self, ClusterSide};
use crate::observers::{self, Observers};
use crate::pause::Pause;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::table::{Run, Table};

/// With two node timeouts, how long a claim may take to reach a successor.
const GRACE: Duration = Duration::from_secs(2);
const FOREIGN_KEY: Stop = Stop::fixed("ERR A key is outside the slots that are being imported");

/// Hidden slots that no move is filling.
#[derive(Default)]
pub struct Orphans {
    /// Those whose move is known to have failed.
    condemned: SlotSet,
    /// Those whose source has just said that it has let go of them.
    pub(super) let_go: SlotSet,
    /// Since when there have been others, left by a crash or a failover.
    since: Option<Instant>,
}

impl Orphans {
    pub fn condemn(&mut self, slots: &SlotSet) {
        self.condemned = self.condemned.union(slots);
    }

    pub fn pardon(&mut self, slots: &SlotSet) {
        self.condemned = self.condemned.difference(slots);
    }
}

/// The keys, and those who must hear when whole slots of them come or go.
pub struct Shelves<'a> {
    pub store: &'a mut Store,
    pub persistence: &'a mut Persistence,
    pub observers: &'a mut Observers,
    pub clients: &'a mut Clients,
    pub cluster: &'a ClusterSide,
    pub settings: &'a Settings,
}

fn record(store: &mut Store, verb: &str, arguments: &[&[u8]]) {
    let command = [b"CLUSTER", &b"IMPORTSLOTS"[..], verb.as_bytes()];
    store.journal.changes += 1;
    store.journal.record(0, &[&command, arguments].concat());
}

pub fn mark(shelves: &mut Shelves, verb: &str, slots: &SlotSet) {
    let database = &mut shelves.store.keyspace[0];
    let before = database.len();
    if verb != "reveal" {
        database.clear_slots(slots);
    }
    database.set_hidden(slots, verb == "hide");
    if database.len() < before {
        shelves.observers.watches.disturb_where(|_, key| slots.contains(Slot::of(key)));
        observers::databases_changed(
            &mut shelves.observers.tracking,
            &mut shelves.observers.blocked,
            shelves.clients,
            shelves.settings,
        );
    }
    let (all, ceded) = (slots.to_string(), slots.intersection(&leftovers::ceded(shelves.cluster)));
    if verb == "drop" && !ceded.is_empty() {
        record(shelves.store, verb, &[all.as_bytes(), ceded.to_string().as_bytes()]);
    } else {
        record(shelves.store, verb, &[all.as_bytes()]);
    }
    if verb != "hide" {
        // Stock servers cannot load an AOF with these commands in it.
        shelves.persistence.aof.compact_soon();
    }
}

/// Repeats what the primary did, or what the AOF holds.
pub fn replay(
    shelves: &mut Shelves,
    table: &'static Table,
    verb: &str,
    arguments: Args,
    parse: fn(&[u8]) -> Outcome<SlotSet>,
) -> Outcome {
    let &[argument, ref rest @ ..] = arguments else { return Err(Stop::SYNTAX) };
    match verb {
        "load" | "apply" => {
            return receive(shelves.store, table, verb, argument, &SlotSet::full()).map(drop);
        }
        "hide" | "reveal" | "drop" => mark(shelves, verb, &parse(argument)?),
        _ => return Err(Stop::SYNTAX),
    }
    if verb == "drop" && shelves.persistence.loading.is_none() {
        if let [ceded] = rest {
            leftovers::cede(shelves.store, shelves.cluster, &parse(ceded)?);
        }
        // The stream can outrun the bus, and this node must not stand for slots that it has emptied.
        let (dropped, leader) = (
            parse(argument)?,
            shelves
                .cluster
                .bus
                .inspect(|view| view.slots().of(view.leader_of(view.myself()).id).clone()),
        );
        let stale: Vec<_> = dropped.intersection(&leader).iter().collect();
        if !stale.is_empty() {
            let _ = cluster::execute(shelves.store, shelves.cluster, BusCommand::DelSlots(stale));
        }
    }
    Ok(())
}

/// Takes in a parcel, unseen by watchers and subscribers. Returns how many keys it added.
pub fn receive(
    store: &mut Store,
    table: &'static Table,
    verb: &str,
    parcel: &[u8],
    slots: &SlotSet,
) -> Outcome<u64> {
    let journal = &mut store.journal;
    let before = (std::mem::take(&mut journal.recording), std::mem::take(&mut journal.observed));
    let outcome = if verb == "load" {
        load(store, parcel, slots)
    } else {
        apply(store, table, parcel, slots).map(|()| 0)
    };
    (store.journal.recording, store.journal.observed) = before;
    // Half a parcel is left only in hidden slots, which are dropped when the source gives up.
    outcome.inspect(|_| record(store, verb, &[parcel]))
}

fn load(store: &mut Store, parcel: &[u8], slots: &SlotSet) -> Outcome<u64> {
    let damaged = |error| Stop::error(format!("ERR Bad data format: {error}"));
    let (mut reader, usage, mut added) = (Reader::new(parcel).map_err(damaged)?, store.usage(), 0);
    let database = &mut store.keyspace[0];
    while let Some(record) = reader.next_record().map_err(damaged)? {
        let Record::Key { key, info, value } = record else { continue };
        let key = Some(Layout::Cluster.key(key))
            .filter(|key| slots.contains(key.place.slot))
            .ok_or(FOREIGN_KEY)?;
        if let Some(begun) = database.edit(key) {
            codec::extend(begun, &value)
                .ok_or(Stop::fixed("ERR Bad data format: a piece does not fit its value"))?;
        } else {
            let mut entry = codec::read(key.bytes, &value, info.deadline);
            entry.set_usage(usage.restored(info.idle_seconds, info.frequency));
            database.insert(key, entry);
            added += 1;
        }
    }
    Ok(added)
}

fn apply(store: &mut Store, table: &'static Table, parcel: &[u8], slots: &SlotSet) -> Outcome {
    let (mut reply, mut outcome) = (Reply::default(), Ok(()));
    (store.selected, store.expiry, store.reads_any_key) = (0, Expiry::Ignore, true);
    let is_whole = changes::each(parcel, table, |change| {
        let is_inside =
            !change.keys.is_empty() && change.keys.iter().all(|key| slots.contains(Slot::of(key)));
        reply.bytes_mut().clear();
        match change.command.run {
            _ if outcome.is_err() => {}
            Run::Data(handler) if is_inside => {
                outcome = store.run(handler, change.args, None, &mut reply)
            }
            _ => outcome = Err(FOREIGN_KEY),
        }
    });
    match outcome {
        Ok(()) if is_whole => Ok(()),
        Err(Stop::Error(cause)) => fail(format!("ERR A change cannot be applied: {cause}")),
        _ => fail("ERR A change is not a command that can be applied"),
    }
}

/// Hidden keys are shown once their slots are ours for certain, and dropped if they never will be. Returns
/// what to [`mark`].
pub fn review(
    moves: &mut Moves,
    replication: &Replication,
    store: &Store,
    cluster: &ClusterSide,
    settings: &Settings,
    pause: &Pause,
    may_write: bool,
) -> Vec<(&'static str, SlotSet)> {
    let hidden = store.keyspace[0].hidden().clone();
    if hidden.is_empty() || replication.is_replica() {
        moves.orphans = Orphans::default();
        return Vec::new();
    }
    if !cluster.routing.may_feed_replicas() || !may_write {
        return Vec::new();
    }
    let filled = moves.imports.iter().map(|import| &import.record.slots);
    let settled = filled.fold(hidden, |left, slots| left.difference(slots));
    let orphans = settled.difference(cluster.routing.shard_slots());
    // A claim that neither the source nor a majority has heard may still lose.
    let (ours, let_go) = (settled.difference(&orphans), std::mem::take(&mut moves.orphans.let_go));
    let ours = if pause.is_fenced() { ours.intersection(&let_go) } else { ours };
    let condemned = std::mem::take(&mut moves.orphans.condemned).union(cluster.routing.importing());
    let doomed = orphans.intersection(&condemned).union(&judge(
        moves,
        store,
        cluster,
        settings,
        &orphans.difference(&condemned),
    ));
    [("reveal", ours), ("drop", doomed)]
        .into_iter()
        .filter(|(_, slots)| !slots.is_empty())
        .collect()
}

/// Our predecessor may have taken these slots just before it died, and then these keys are the only
/// copy. Returns the slots that have stayed with a healthy owner for long enough to rule that out.
fn judge(
    moves: &mut Moves,
    store: &Store,
    cluster: &ClusterSide,
    settings: &Settings,
    orphans: &SlotSet,
) -> SlotSet {
    let (mut inherited, mut settled) = (Vec::new(), SlotSet::new());
    cluster.bus.inspect(|view| {
        for owner in view
            .slots()
            .owners()
            .filter_map(|id| view.get(id))
            .filter(|owner| owner.id != view.my_id())
        {
            let slots = orphans.intersection(view.slots().of(owner.id));
            if owner.is_up() {
                settled = settled.union(&slots.intersection(&view.claimed_by(owner.id)));
            } else if !slots.is_empty() && view.shard_of(owner) == view.shard_of(view.myself()) {
                inherited.push(BusCommand::TakeSlots { from: owner.id, slots });
            }
        }
    });
    inherited.into_iter().for_each(|command| _ = cluster::execute(store, cluster, command));
    let patience = GRACE + 2 * Duration::from_millis(settings.cluster_node_timeout);
    let since = &mut moves.orphans.since;
    *since = (!settled.is_empty()).then(|| since.unwrap_or_else(Instant::now));
    if since.is_some_and(|since| since.elapsed() > patience) { settled } else { SlotSet::new() }
}
