//! MULTI, EXEC and WATCH.

use slotwise_commands::{Args, Outcome, Row, Stop, Store, fail};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use crate::clients::modes::Transaction;
use crate::clients::{Client, Clients, Handle};
use crate::execution::transaction;
use crate::node::ServerHandler;
use crate::observers::{self, Observers};
use crate::watches::{self, Watches};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("multi", 1, "noscript loading stale fast allow_busy unqueued @transaction", "", "Starts a transaction.", |node, client, _, reply| multi(&mut node.clients[client], reply)),
    Row("exec", 1, "noscript loading stale skip_slowlog unqueued @transaction", "", "Runs the transaction.", transaction::exec),
    Row("discard", 1, "noscript loading stale fast allow_busy unqueued @transaction", "", "Drops the transaction.", |node, client, _, reply| discard(&mut node.observers.watches, &mut node.clients, client, reply)),
    Row("watch", -2, "noscript loading stale fast allow_busy unqueued @transaction", "1..-1 RO", "Makes the next transaction fail if these keys change.", |node, client, args, reply| watch(&mut node.observers, &mut node.clients, &mut node.store, &node.settings, node.depth, client, args).map(|()| reply.ok())),
    Row("unwatch", 1, "noscript loading stale fast allow_busy @transaction", "", "Stops watching keys.", |node, client, _, reply| unwatch(&mut node.observers.watches, client, reply)),
];

fn multi(client: &mut Client, reply: &mut Reply) -> Outcome {
    if client.transaction.is_some() {
        return fail("ERR MULTI calls can not be nested");
    }
    client.transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn discard(
    watches: &mut Watches,
    clients: &mut Clients,
    client: Handle,
    reply: &mut Reply,
) -> Outcome {
    clients[client].transaction.as_ref().ok_or(Stop::fixed("ERR DISCARD without MULTI"))?;
    watches::abandon(watches, clients, client);
    reply.ok();
    Ok(())
}

fn watch(
    observers: &mut Observers,
    clients: &mut Clients,
    store: &mut Store,
    settings: &Settings,
    depth: usize,
    client: Handle,
    args: Args,
) -> Outcome {
    if clients[client].transaction.is_some() {
        return fail("ERR WATCH inside MULTI is not allowed");
    }
    for key in &args[1..] {
        // Removing a key that has expired already is no change to wait for, so it comes first.
        if depth == 0 {
            store.peek(key);
            observers::announce(observers, clients, store, settings, None);
        }
        let place = (store.selected, key.to_vec());
        let is_alive = store.alive(place.0, key).is_some();
        observers.watches.add(client, place, is_alive);
    }
    store.journal.observed = true;
    Ok(())
}

fn unwatch(watches: &mut Watches, client: Handle, reply: &mut Reply) -> Outcome {
    watches.forget(client);
    reply.ok();
    Ok(())
}
