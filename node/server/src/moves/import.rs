//! The target's side of a move.

use std::time::Duration;

use slotwise_bus::{Command as BusCommand, NodeId, View};
use slotwise_commands::arguments::{Options, text};
use slotwise_commands::{Args, Outcome, Stop, Store, fail};
use slotwise_host::Instant;
use slotwise_resp::Reply;
use slotwise_slot::SlotSet;
use tracing::info;

use super::record::{Direction, Ending, Record};
use super::{Ledger, Moves, arrivals};
use crate::clients::Handle;
use crate::cluster::{self, ClusterSide};
use crate::replication::Replication;
use crate::table::Table;

/// How long writes to taken slots wait for a source that has gone without saying that it has let
/// go. By then its successor has heard of the claim, or has outbid it.
const GRACE: Duration = Duration::from_secs(2);

pub struct Import {
    pub record: Record,
    /// The id of the source's connection.
    client: u64,
    taken: Option<Instant>,
}

impl Import {
    pub fn held(&self) -> Option<&SlotSet> {
        self.taken.map(|_| &self.record.slots)
    }
}

pub fn slots(argument: &[u8]) -> Outcome<SlotSet> {
    let slots = SlotSet::parse(&text(argument)).filter(|slots| !slots.is_empty());
    slots.ok_or(Stop::fixed("ERR Invalid or out of range slot"))
}

pub fn begin(
    ledger: &mut Ledger,
    client: Handle,
    name: String,
    ids: [&[u8]; 2],
    slots: SlotSet,
) -> Outcome {
    review(ledger);
    let [Some(source), Some(target)] = ids.map(NodeId::parse) else { return Err(Stop::SYNTAX) };
    if target != ledger.cluster.routing.my_id() || source == target {
        return fail("ERR This node is not the one that the slots are meant for");
    }
    if !ledger.cluster.bus.inspect(|view| slots.is_subset(view.slots().of(source))) {
        return fail("TRYAGAIN This node does not know the source as the owner of the slots");
    }
    // A source sends a slot only once at a time, so the connection of the last attempt is dead.
    let is_abandoned = |import: &Import| {
        import.record.source == source
            && import.taken.is_none()
            && !import.record.slots.intersection(&slots).is_empty()
    };
    while let Some(index) = ledger.moves.imports.iter().position(is_abandoned) {
        end(ledger, index, "the source has begun anew");
    }
    let (id, database) = (ledger.clients[client].id, &ledger.store.keyspace[0]);
    let clashes = |import: &Import| {
        import.client == id || !import.record.slots.intersection(&slots).is_empty()
    };
    if ledger.moves.imports.iter().any(clashes)
        || !ledger.cluster.routing.importing().intersection(&slots).is_empty()
    {
        return fail("ERR Some of the slots are already being imported");
    }
    if let Some(slot) = slots.iter().find(|&slot| database.slot_len(slot) > 0) {
        return fail(format!(
            "ERR This node has keys of its own in slot {slot}. Move or delete them first"
        ));
    }
    info!("Receiving the slots {slots} from node {source}");
    ledger.moves.orphans.pardon(&slots);
    ledger.moves.imports.push(Import {
        record: Record::new(Direction::Import, name, slots, source, target),
        client: id,
        taken: None,
    });
    Ok(())
}

/// The import that a connection is filling.
pub fn find(ledger: &mut Ledger, client: Handle) -> Outcome<usize> {
    review(ledger);
    let id = ledger.clients[client].id;
    let index = ledger
        .moves
        .imports
        .iter()
        .position(|import| import.client == id && import.taken.is_none());
    index.ok_or(Stop::fixed("ERR The import has ended, or has not begun"))
}

pub fn receive(
    moves: &mut Moves,
    store: &mut Store,
    table: &'static Table,
    index: usize,
    verb: &str,
    parcel: &[u8],
) -> Outcome {
    let record = &mut moves.imports[index].record;
    let added = arrivals::receive(store, table, verb, parcel, &record.slots)?;
    record.advance_to(record.keys + added, record.bytes + parcel.len() as u64);
    Ok(())
}

/// Every replica must have the keys. One that has failed could return without them and be elected.
pub fn check_replicas(cluster: &ClusterSide) -> Outcome {
    let failed = |view: &View| {
        view.replicas_of(view.my_id()).find(|replica| replica.is_failed()).map(|replica| replica.id)
    };
    match cluster.bus.inspect(failed) {
        Some(id) => fail(format!(
            "ERR The target's replica {id} has failed. Bring it back, or CLUSTER FORGET it"
        )),
        None => Ok(()),
    }
}

pub fn replicas_have(replication: &Replication, cluster: &ClusterSide, offset: u64) -> bool {
    let known = cluster.bus.inspect(|view| view.replicas_of(view.my_id()).count());
    replication.copies_of(offset) >= known
}

pub fn take(ledger: &mut Ledger, index: usize) -> Outcome {
    let Record { slots, source, .. } = &ledger.moves.imports[index].record;
    cluster::execute(
        ledger.store,
        ledger.cluster,
        BusCommand::TakeSlots { from: *source, slots: slots.clone() },
    )?;
    ledger.moves.imports[index].taken = Some(Instant::now());
    ledger.moves.imports[index].record.enter("failover-granted");
    super::update_holds(ledger.moves, ledger.clients);
    Ok(())
}

/// `ENDIMPORT name slots [DONE]`. After it, a move that has not taken its slots never will.
pub fn endimport(ledger: &mut Ledger, args: Args, reply: &mut Reply) -> Outcome {
    let (slots, mut options) = (slots(args[3])?, Options::new(&args[4..]));
    let has_let_go = options.accept("done");
    options.end()?;
    let ends = |import: &Import| {
        import.record.name.as_bytes() == args[2] && (has_let_go || import.taken.is_none())
    };
    if let Some(index) = ledger.moves.imports.iter().position(ends) {
        end(ledger, index, "the source has called it off");
        if has_let_go {
            ledger.moves.orphans.let_go = ledger.moves.orphans.let_go.union(&slots);
        }
    }
    reply.simple(if shard_owns(ledger.cluster, &slots) { "TAKEN" } else { "KEPT" });
    Ok(())
}

fn shard_owns(cluster: &ClusterSide, slots: &SlotSet) -> bool {
    cluster.bus.inspect(|view| {
        !view.slots().of(view.leader_of(view.myself()).id).intersection(slots).is_empty()
    })
}

fn end(ledger: &mut Ledger, index: usize, cause: &str) {
    let Import { mut record, taken, .. } = ledger.moves.imports.remove(index);
    if taken.is_some() && shard_owns(ledger.cluster, &record.slots) {
        record.end(Ending::Success);
    } else {
        record.end(Ending::Failed(cause.into()));
        ledger.moves.orphans.condemn(&record.slots);
    }
    super::retire(
        ledger.moves,
        ledger.history,
        ledger.clients,
        ledger.cluster,
        ledger.settings,
        record,
    );
}

pub fn review(ledger: &mut Ledger) {
    let ended = |ledger: &Ledger, import: &Import| {
        let (slots, is_gone) = (&import.record.slots, ledger.clients.find(import.client).is_none());
        if let Some(since) = import.taken {
            let limit = if is_gone {
                GRACE
            } else {
                GRACE + Duration::from_millis(ledger.settings.cluster_node_timeout)
            };
            return (since.elapsed() > limit).then_some("another node has outbid this one");
        }
        let has_owner = || {
            ledger
                .cluster
                .bus
                .inspect(|view| slots.is_subset(view.slots().of(import.record.source)))
        };
        let reasons = [
            (is_gone, "the source has closed the connection"),
            (!ledger.cluster.routing.is_primary(), "this node is no longer a primary"),
            (!slots.is_subset(ledger.store.keyspace[0].hidden()), "this node was flushed"),
            (
                !ledger.cluster.routing.importing().intersection(slots).is_empty(),
                "the slots are being moved key by key",
            ),
            (!has_owner(), "the slots have changed hands"),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    };
    for index in (0..ledger.moves.imports.len()).rev() {
        if let Some(cause) = ended(ledger, &ledger.moves.imports[index]) {
            end(ledger, index, cause);
        }
    }
}
