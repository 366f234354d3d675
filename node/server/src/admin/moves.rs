//! The commands that start a move, and those between its two ends.

use slotwise_commands::arguments::{keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use crate::clients::{Handle, Role};
use crate::cluster;
use crate::drivers::{self, mover};
use crate::execution::consequences::update_recording;
use crate::moves::{arrivals, command, export, import};
use crate::node::Node;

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
