//! The tasks that own sockets, files, threads and timers.
//!
//! Each holds a [`Shared`](crate::node::Shared), and inside `with` hands parts of the node to the
//! layers below, which decide. Those layers start no task. They set an alarm or ring a bell that a
//! driver waits for, or return what they want done.

pub mod admission;
pub mod aof;
mod aside;
pub mod bus;
pub mod connection;
pub mod failover;
mod feed;
pub mod import;
pub mod load;
pub mod mover;
mod replay;
pub mod replica;
pub mod rewrite;
pub mod saver;
pub mod shutdown;
pub mod slots;
mod snapshot;
pub mod timers;

use std::time::Duration;

use slotwise_host::{task, time};
use slotwise_resp::Reply;

use crate::blocked::finish_wait;
use crate::clients::modes::{Awaited, Wait};
use crate::clients::{Clients, Handle};
use crate::node::{Node, Shared};

/// Waits for something rare that nothing announces.
pub async fn until(shared: Shared, condition: impl Fn(&mut Node) -> bool) {
    while !shared.with(&condition) {
        time::sleep(Duration::from_millis(2)).await;
    }
}

/// Answers OK, or the error, when some work is done. The work goes on if the client leaves.
pub fn defer(
    shared: Shared,
    clients: &mut Clients,
    client: Handle,
    work: impl Future<Output = Result<(), String>> + 'static,
) {
    let work = task::spawn_awaitable(work);
    let id = clients[client].id;
    task::spawn(async move {
        let outcome = work.await;
        answer(shared, id, |reply| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error),
        });
    });
    clients[client].wait = Some(Wait { awaited: Awaited::Task, deadline: None });
}

/// Ends the wait of the client with this id, if it is still there.
fn answer(shared: Shared, id: u64, write: impl FnOnce(&mut Reply)) {
    shared.with(|node| {
        if let Some(client) = node.clients.find(id) {
            finish_wait(
                &mut node.observers.blocked,
                &mut node.clients,
                &node.settings,
                client,
                write,
            );
        }
    });
}
