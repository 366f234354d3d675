//! The target's side of a move.

use slotwise_bus::{Command as BusCommand, NodeId, View};
use slotwise_slot::SlotSet;

use super::arrivals;
use super::record::{Direction, Ending, Record};
use crate::clients::{self, Awaited, Role};
use crate::cluster::{self, bus, routing};
use crate::persistence::aof;
use crate::prelude::*;
use crate::system::task::until;

/// How long SYNC waits for the replicas and the disk.
const PATIENCE: Duration = Duration::from_millis(500);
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

fn slots(argument: &[u8]) -> Outcome<SlotSet> {
    let slots = SlotSet::parse(&text(argument)).filter(|slots| !slots.is_empty());
    slots.ok_or(Stop::fixed("ERR Invalid or out of range slot"))
}

pub fn importslots(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(node)?;
    let verb = keyword(args[2]);
    if node.clients[client].role == Role::Source {
        return arrivals::replay(node, &verb, &args[3..], slots);
    }
    if node.depth > 0 {
        return fail("ERR Command not allowed inside a transaction");
    }
    if let ("begin", [name, source, target, range]) = (&*verb, &args[3..]) {
        return begin(node, client, text(name).into(), [source, target], slots(range)?)
            .map(|()| reply.ok());
    }
    review(node);
    let id = node.clients[client].id;
    let index =
        node.moves.imports.iter().position(|import| import.client == id && import.taken.is_none());
    let index = index.ok_or(Stop::fixed("ERR The import has ended, or has not begun"))?;
    let Record { slots, source, keys, bytes, .. } = &node.moves.imports[index].record;
    let (slots, source, keys, bytes) = (slots.clone(), *source, *keys, *bytes);
    match (&*verb, &args[3..]) {
        (verb @ ("load" | "apply"), [parcel]) => {
            let added = arrivals::receive(node, verb, parcel, &slots)?;
            node.moves.imports[index].record.advance_to(keys + added, bytes + parcel.len() as u64);
        }
        ("sync", []) => return sync(node, client),
        ("take", []) => {
            cluster::execute(node, BusCommand::TakeSlots { from: source, slots })?;
            node.moves.imports[index].taken = Some(Instant::now());
            node.moves.imports[index].record.enter("failover-granted");
            super::update_holds(node);
        }
        _ => return Err(Stop::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn begin(
    node: &mut Node,
    client: Handle,
    name: String,
    ids: [&[u8]; 2],
    slots: SlotSet,
) -> Outcome {
    review(node);
    let [Some(source), Some(target)] = ids.map(NodeId::parse) else { return Err(Stop::SYNTAX) };
    if target != routing(node).my_id() || source == target {
        return fail("ERR This node is not the one that the slots are meant for");
    }
    if !bus(node).inspect(|view| slots.is_subset(view.slots().of(source))) {
        return fail("TRYAGAIN This node does not know the source as the owner of the slots");
    }
    let (id, database) = (node.clients[client].id, &node.store.keyspace[0]);
    let clashes = |import: &Import| {
        import.client == id || !import.record.slots.intersection(&slots).is_empty()
    };
    if node.moves.imports.iter().any(clashes)
        || !routing(node).importing().intersection(&slots).is_empty()
    {
        return fail("ERR Some of the slots are already being imported");
    }
    if let Some(slot) = slots.iter().find(|&slot| database.slot_len(slot) > 0) {
        return fail(format!(
            "ERR This node has keys of its own in slot {slot}. Move or delete them first"
        ));
    }
    info!("Receiving the slots {slots} from node {source}");
    arrivals::expect(node, &slots);
    node.moves.imports.push(Import {
        record: Record::new(Direction::Import, name, slots, source, target),
        client: id,
        taken: None,
    });
    Ok(())
}

/// Every replica must have the keys. One that has failed could return without them and be elected.
fn sync(node: &mut Node, client: Handle) -> Outcome {
    let failed = |view: &View| {
        view.replicas_of(view.my_id()).find(|replica| replica.is_failed()).map(|replica| replica.id)
    };
    if let Some(id) = bus(node).inspect(failed) {
        return fail(format!(
            "ERR The target's replica {id} has failed. Bring it back, or CLUSTER FORGET it"
        ));
    }
    let (shared, id, offset) = (node.shared, node.clients[client].id, node.replication.offset());
    node.replication.ask_for_acks(node.pause.holds_writes());
    clients::wait(node, client, Awaited::Task, None);
    slotwise_host::task::spawn(async move {
        let replicas_have_it = |node: &mut Node| {
            let known = bus(node).inspect(|view| view.replicas_of(view.my_id()).count());
            node.replication.copies_of(offset) >= known
        };
        let safety = async {
            aof::settle(shared).await?;
            until(shared, replicas_have_it).await;
            Ok::<_, String>(())
        };
        let outcome = slotwise_host::time::timeout(PATIENCE, safety).await;
        let answer = |reply: &mut Reply| match outcome {
            Some(Ok(())) => reply.ok(),
            Some(Err(cause)) => reply.error(format!("ERR {cause}")),
            None => reply.simple("BEHIND"),
        };
        shared.with(|node| {
            node.clients.find(id).map(|client| clients::finish_wait(node, client, answer))
        });
    });
    Ok(())
}

/// `ENDIMPORT name slots [DONE]`. After it, a move that has not taken its slots never will.
pub fn endimport(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(node)?;
    let (slots, mut options) = (slots(args[3])?, Options::new(&args[4..]));
    let has_let_go = options.accept("done");
    options.end()?;
    let ends = |import: &Import| {
        import.record.name.as_bytes() == args[2] && (has_let_go || import.taken.is_none())
    };
    if let Some(index) = node.moves.imports.iter().position(ends) {
        end(node, index, "the source has called it off");
    }
    reply.simple(if shard_owns(node, &slots) { "TAKEN" } else { "KEPT" });
    Ok(())
}

fn shard_owns(node: &Node, slots: &SlotSet) -> bool {
    bus(node).inspect(|view| {
        !view.slots().of(view.leader_of(view.myself()).id).intersection(slots).is_empty()
    })
}

fn end(node: &mut Node, index: usize, cause: &str) {
    let Import { mut record, taken, .. } = node.moves.imports.remove(index);
    if taken.is_some() && shard_owns(node, &record.slots) {
        record.end(Ending::Success);
    } else {
        record.end(Ending::Failed(cause.into()));
        node.moves.orphans.condemn(&record.slots);
    }
    super::retire(node, record);
}

pub fn review(node: &mut Node) {
    let ended = |node: &Node, import: &Import| {
        let (slots, is_gone) = (&import.record.slots, node.clients.find(import.client).is_none());
        if let Some(since) = import.taken {
            let limit = if is_gone {
                GRACE
            } else {
                GRACE + Duration::from_millis(node.settings.cluster_node_timeout)
            };
            return (since.elapsed() > limit).then_some("another node has outbid this one");
        }
        let has_owner =
            || bus(node).inspect(|view| slots.is_subset(view.slots().of(import.record.source)));
        let reasons = [
            (is_gone, "the source has closed the connection"),
            (!routing(node).is_primary(), "this node is no longer a primary"),
            (!slots.is_subset(node.store.keyspace[0].hidden()), "this node was flushed"),
            (
                !routing(node).importing().intersection(slots).is_empty(),
                "the slots are being moved key by key",
            ),
            (!has_owner(), "the slots have changed hands"),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    };
    for index in (0..node.moves.imports.len()).rev() {
        if let Some(cause) = ended(node, &node.moves.imports[index]) {
            end(node, index, cause);
        }
    }
}
