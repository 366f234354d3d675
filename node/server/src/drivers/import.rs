//! Waits until the target's replicas and its disk have what a move has brought, and until it
//! has shown that it reaches a majority.

use std::time::Duration;

use slotwise_host::{task, time};

use super::aof;
use crate::blocked::{self, Blocked};
use crate::clients::modes::Awaited;
use crate::clients::{Clients, Handle};
use crate::cluster;
use crate::history::History;
use crate::moves::import;
use crate::node::{Node, Shared};
use crate::pause::Pause;
use crate::replication::Replication;

/// How long SYNC waits for all of that.
const PATIENCE: Duration = Duration::from_millis(500);

pub fn sync(
    shared: Shared,
    replication: &mut Replication,
    history: &mut History,
    blocked: &mut Blocked,
    pause: &Pause,
    clients: &mut Clients,
    client: Handle,
) {
    let (id, offset) = (clients[client].id, history.offset());
    replication.ask_for_acks(history, pause.holds_writes());
    blocked::wait(blocked, clients, client, Awaited::Task, None);
    task::spawn(async move {
        let replicas_have_it = |node: &mut Node| {
            import::replicas_have(&node.replication, cluster::side(&node.cluster), offset)
        };
        let safety = async {
            aof::sync(shared).await?;
            super::until(shared, replicas_have_it).await;
            // A claim that was made in a minority would beat what the majority has done meanwhile.
            let is_backed = shared.with(|node| cluster::side(&node.cluster).bus.canvass());
            super::until(shared, |_| is_backed()).await;
            Ok::<_, String>(())
        };
        let outcome = time::timeout(PATIENCE, safety).await;
        super::answer(shared, id, |reply| match outcome {
            Some(Ok(())) => reply.ok(),
            Some(Err(cause)) => reply.error(format!("ERR {cause}")),
            None => reply.simple("BEHIND"),
        });
    });
}
