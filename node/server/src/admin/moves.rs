//! The commands that open, start and close a move, and those between its two ends.

use std::time::Duration;

use slotwise_bus::Command as BusCommand;
use slotwise_commands::arguments::{self, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_host::machine;
use slotwise_resp::Reply;

use crate::clients::{Handle, Role};
use crate::cluster::{self, open_slots};
use crate::drivers::{self, mover};
use crate::execution::consequences::{self, update_recording};
use crate::execution::{self, effects};
use crate::moves::{arrivals, command, export, import};
use crate::node::Node;

/// How long SETSLOT waits for the replicas, unless it is given a TIMEOUT.
const SETSLOT_TIMEOUT: Duration = Duration::from_secs(2);

pub fn setslot(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let (args, timeout) = match args {
        [command @ .., option, millis] if command.len() >= 4 && &*keyword(option) == "timeout" => {
            (command, arguments::timeout_millis(millis, node.store.now())?)
        }
        _ => (args, Some(SETSLOT_TIMEOUT)),
    };
    let parsed = slotwise_bus::parse_setslot(args);
    if node.clients[client].role == Role::Source {
        let side = node.cluster.as_ref().filter(|_| node.persistence.has_started);
        if let Some((side, (slot, action))) = side.zip(parsed) {
            open_slots::mirror(&node.store, side, slot, action);
        }
        reply.ok();
        return Ok(());
    }
    cluster::enabled(&node.cluster)?;
    let side = cluster::side(&node.cluster);
    let is_mirrored = open_slots::are_mirrored(side, &node.replication)
        && !machine::disables("a slot has one history");
    let waits = is_mirrored && node.depth == 0;
    let deferred = parsed.filter(|&(slot, action)| waits && open_slots::claims(side, slot, action));
    let mut answer = Reply::default();
    if deferred.is_none() {
        cluster::query(&node.store, side, false, args, &mut answer);
    }
    let is_refused = answer.bytes().starts_with(b"-");
    let is_unsaved = answer.bytes().trim_ascii_end().ends_with(slotwise_bus::APPLIED.as_bytes());
    if is_mirrored && (!is_refused || is_unsaved) {
        node.store.journal.record_passing(&[&[&b"CLUSTER"[..]], &args[1..]].concat());
        consequences::propagate(node);
    }
    if waits && !is_refused {
        let offset = node.history.offset();
        node.replication.ask_for_acks(&mut node.history, node.pause.holds_writes());
        let deferred = deferred.map(|(slot, action)| BusCommand::SetSlot(slot, action));
        let waiting = drivers::slots::replicate(
            node.shared,
            offset,
            timeout.unwrap_or(Duration::MAX),
            deferred,
        );
        drivers::defer(node.shared, &mut node.clients, client, waiting);
    } else {
        reply.raw(answer.bytes());
    }
    if node.depth == 0 {
        effects::catch_up(node);
    }
    Ok(())
}

pub fn migrateslots(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(&node.cluster)?;
    for (slots, target) in command::requested(&node.moves, cluster::side(&node.cluster), args)? {
        let (name, bell) =
            export::begin(&mut node.moves, cluster::side(&node.cluster), slots.clone(), target.id);
        update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        let courier = mover::dispatch(
            &node.store,
            cluster::side(&node.cluster),
            &node.tls,
            &node.settings,
            &target,
            &bell,
        );
        mover::start(node.shared, name, slots, target.id, courier, bell);
    }
    reply.ok();
    Ok(())
}

pub fn importslots(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(&node.cluster)?;
    let (verb, table) = (keyword(args[2]), node.table);
    if node.clients[client].role == Role::Source {
        return arrivals::replay(&mut node.shelves(), table, &verb, &args[3..], import::slots);
    }
    if node.depth > 0 {
        return fail("ERR Command not allowed inside a transaction");
    }
    if let ("begin", [name, source, target, range]) = (&*verb, &args[3..]) {
        let slots = import::slots(range)?;
        import::begin(
            &mut node.ledger(),
            client,
            text(name).into(),
            [source, target],
            slots.clone(),
        )?;
        arrivals::mark(&mut node.shelves(), "hide", &slots);
        reply.ok();
        return Ok(());
    }
    let index = import::find(&mut node.ledger(), client)?;
    match (&*verb, &args[3..]) {
        (verb @ ("load" | "apply"), [parcel]) => {
            import::receive(&mut node.moves, &mut node.store, node.table, index, verb, parcel)?
        }
        ("sync", []) => {
            import::check_replicas(cluster::side(&node.cluster))?;
            drivers::import::sync(
                node.shared,
                &mut node.replication,
                &mut node.history,
                &mut node.observers.blocked,
                &node.pause,
                &mut node.clients,
                client,
            );
            return Ok(());
        }
        ("take", []) => import::take(&mut node.ledger(), index)?,
        _ => return Err(Stop::SYNTAX),
    }
    reply.ok();
    Ok(())
}

pub fn endimport(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(&node.cluster)?;
    import::endimport(&mut node.ledger(), args, reply)?;
    if node.depth == 0 {
        execution::moves::review(node);
    }
    Ok(())
}
