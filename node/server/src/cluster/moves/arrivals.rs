//! Keys on their way in, and keys that have left: the part of a move that replicas and the AOF
//! repeat. They get `CLUSTER IMPORTSLOTS` with LOAD and APPLY as the source sent them, and with
//! HIDE, REVEAL and DROP, each for a set of slots. DROP may go on to name those that were ceded.

use slotwise_bus::Command as BusCommand;
use slotwise_commands::{Expiry, codec};
use slotwise_keyspace::Layout;
use slotwise_rdb::{Reader, Record};
use slotwise_slot::{Slot, SlotSet};

use super::{changes, leftovers};
use crate::cluster::{self, bus, routing};
use crate::execution::{Run, databases_changed, prepare_own_writes, settle};
use crate::prelude::*;

/// The auxiliary field of a snapshot that names its hidden slots.
pub const HIDDEN_SLOTS: &str = "slotwise-hidden-slots";

/// With two node timeouts, how long a claim may take to reach a successor.
const GRACE: Duration = Duration::from_secs(2);
const FOREIGN_KEY: Stop = Stop::fixed("ERR A key is outside the slots that are being imported");

/// Hidden slots that no move is filling.
#[derive(Default)]
pub struct Orphans {
    /// Those whose move is known to have failed.
    condemned: SlotSet,
    /// Since when there have been others, left by a crash or a failover.
    since: Option<Instant>,
}

impl Orphans {
    pub fn condemn(&mut self, slots: &SlotSet) {
        self.condemned = self.condemned.union(slots);
    }
}

fn record(node: &mut Node, verb: &str, arguments: &[&[u8]]) {
    let command = [b"CLUSTER", &b"IMPORTSLOTS"[..], verb.as_bytes()];
    node.store.journal.changes += 1;
    node.store.journal.record(0, &[&command, arguments].concat());
}

fn mark(node: &mut Node, verb: &str, slots: &SlotSet) {
    let database = &mut node.store.keyspace[0];
    let before = database.len();
    if verb != "reveal" {
        database.clear_slots(slots);
    }
    database.set_hidden(slots, verb == "hide");
    if database.len() < before {
        node.watches.disturb_where(|_, key| slots.contains(Slot::of(key)));
        databases_changed(node);
    }
    let (all, ceded) = (slots.to_string(), slots.intersection(&leftovers::ceded(node)));
    if verb == "drop" && !ceded.is_empty() {
        record(node, verb, &[all.as_bytes(), ceded.to_string().as_bytes()]);
    } else {
        record(node, verb, &[all.as_bytes()]);
    }
    if verb != "hide" {
        // Stock servers cannot load an AOF with these commands in it.
        node.persistence.aof.compact_soon();
    }
}

pub fn expect(node: &mut Node, slots: &SlotSet) {
    node.moves.orphans.condemned = node.moves.orphans.condemned.difference(slots);
    mark(node, "hide", slots);
}

/// Frees the keys of slots that have gone to another node, here and on the replicas.
pub fn drop_slots(node: &mut Node, slots: &SlotSet) {
    prepare_own_writes(node);
    node.store.selected = 0;
    if bus(node).inspect(|view| view.replicas_of(view.my_id()).all(|replica| replica.is_slotwise()))
    {
        if slots.iter().any(|slot| node.store.database().slot_len(slot) > 0) {
            mark(node, "drop", slots);
        }
        return settle(node);
    }
    for slot in slots.iter() {
        let keys: Vec<_> =
            node.store.database().slot_entries(slot).map(|entry| entry.key().to_vec()).collect();
        for key in keys {
            node.store.abandon(&key);
            settle(node);
        }
    }
}

/// Repeats what the primary did, or what the AOF holds.
pub fn replay(
    node: &mut Node,
    verb: &str,
    arguments: Args,
    parse: fn(&[u8]) -> Outcome<SlotSet>,
) -> Outcome {
    let &[argument, ref rest @ ..] = arguments else { return Err(Stop::SYNTAX) };
    match verb {
        "load" | "apply" => return receive(node, verb, argument, &SlotSet::full()).map(drop),
        "hide" | "reveal" | "drop" => mark(node, verb, &parse(argument)?),
        _ => return Err(Stop::SYNTAX),
    }
    if verb == "drop" && node.persistence.loading.is_none() {
        if let [ceded] = rest {
            leftovers::cede(node, &parse(ceded)?);
        }
        // The stream can outrun the bus, and this node must not stand for slots that it has emptied.
        let (dropped, leader) = (
            parse(argument)?,
            bus(node).inspect(|view| view.slots().of(view.leader_of(view.myself()).id).clone()),
        );
        let stale: Vec<_> = dropped.intersection(&leader).iter().collect();
        if !stale.is_empty() {
            let _ = cluster::execute(node, BusCommand::DelSlots(stale));
        }
    }
    Ok(())
}

/// Takes in a parcel, unseen by watchers and subscribers. Returns how many keys it added.
pub fn receive(node: &mut Node, verb: &str, parcel: &[u8], slots: &SlotSet) -> Outcome<u64> {
    let journal = &mut node.store.journal;
    let before = (std::mem::take(&mut journal.recording), std::mem::take(&mut journal.observed));
    let outcome = if verb == "load" {
        load(node, parcel, slots)
    } else {
        apply(node, parcel, slots).map(|()| 0)
    };
    (node.store.journal.recording, node.store.journal.observed) = before;
    // Half a parcel is left only in hidden slots, which are dropped when the source gives up.
    outcome.inspect(|_| record(node, verb, &[parcel]))
}

fn load(node: &mut Node, parcel: &[u8], slots: &SlotSet) -> Outcome<u64> {
    let damaged = |error| Stop::error(format!("ERR Bad data format: {error}"));
    let (mut reader, usage, mut added) =
        (Reader::new(parcel).map_err(damaged)?, node.store.usage(), 0);
    let database = &mut node.store.keyspace[0];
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

fn apply(node: &mut Node, parcel: &[u8], slots: &SlotSet) -> Outcome {
    let (store, mut reply, mut outcome) = (&mut node.store, Reply::default(), Ok(()));
    (store.selected, store.expiry, store.reads_any_key) = (0, Expiry::Ignore, true);
    let is_whole = changes::each(parcel, node.table, |change| {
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

/// Shows hidden keys once their slots are ours, and drops those whose slots never will be.
pub fn review(node: &mut Node) {
    let hidden = node.store.keyspace[0].hidden().clone();
    if hidden.is_empty() || node.replication.is_replica() {
        node.moves.orphans = Orphans::default();
        return;
    }
    if !routing(node).may_feed_replicas()
        || node.persistence.loading.is_some()
        || !prepare_own_writes(node)
    {
        return;
    }
    let ours = hidden.intersection(routing(node).shard_slots());
    let filled = node.moves.imports.iter().map(|import| &import.record.slots);
    let orphans = filled.fold(hidden.difference(&ours), |left, slots| left.difference(slots));
    let condemned =
        std::mem::take(&mut node.moves.orphans.condemned).union(routing(node).importing());
    let doomed =
        orphans.intersection(&condemned).union(&judge(node, &orphans.difference(&condemned)));
    for (verb, slots) in [("reveal", ours), ("drop", doomed)] {
        if !slots.is_empty() {
            mark(node, verb, &slots);
            settle(node);
        }
    }
}

/// Our predecessor may have taken these slots just before it died, and then these keys are the only
/// copy. Returns the slots that have stayed with a healthy owner for long enough to rule that out.
fn judge(node: &mut Node, orphans: &SlotSet) -> SlotSet {
    let (mut inherited, mut settled) = (Vec::new(), SlotSet::new());
    bus(node).inspect(|view| {
        for owner in view
            .slots()
            .owners()
            .filter_map(|id| view.get(id))
            .filter(|owner| owner.id != view.my_id())
        {
            let slots = orphans.intersection(view.slots().of(owner.id));
            if owner.is_up() {
                settled = settled.union(&slots);
            } else if !slots.is_empty() && view.shard_of(owner) == view.shard_of(view.myself()) {
                inherited.push(BusCommand::TakeSlots { from: owner.id, slots });
            }
        }
    });
    inherited.into_iter().for_each(|command| _ = cluster::execute(node, command));
    let patience = GRACE + 2 * Duration::from_millis(node.settings.cluster_node_timeout);
    let since = &mut node.moves.orphans.since;
    *since = (!settled.is_empty()).then(|| since.unwrap_or_else(Instant::now));
    if since.is_some_and(|since| since.elapsed() > patience) { settled } else { SlotSet::new() }
}
