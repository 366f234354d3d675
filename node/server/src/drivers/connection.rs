//! The life of a connection: read, execute all that is complete, write once.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};

use slotwise_host::task;
use slotwise_settings::Settings;
use tracing::{debug, warn};

use super::{admission, feed};
use crate::clients::{Clients, Closing, Handle, Role};
use crate::execution::batch::{self, Served};
use crate::execution::effects::report_to_bus;
use crate::execution::replies::{self, Release};
use crate::node::{Node, Shared};
use crate::system::wire::Wire;
use crate::{observers, replication};

/// A client whose commands must wait is read no further than this, so that TCP slows it down.
const MAX_HELD_INPUT: usize = 64 * 1024;
const MAX_UNAUTHENTICATED_BYTES: usize = 1 << 20;

/// How a turn ended, when it did not end in waiting.
enum Turn {
    /// There is more to do, after the others have had theirs.
    Again,
    Over,
}

pub async fn run(shared: Shared, client: Handle, wire: Rc<RefCell<Wire>>) {
    let mut deferred = false;
    loop {
        let take_turn = |cx: &mut Context| {
            shared.with(|node| turn(node, client, &mut wire.borrow_mut(), &mut deferred, cx))
        };
        match poll_fn(take_turn).await {
            Ok(Turn::Again) => task::yield_now().await,
            Ok(Turn::Over) => break,
            Err(error) => break debug!("A client's connection failed: {error}"),
        }
    }
    shared.with(|node| {
        if node.clients[client].role == Role::Replica {
            replication::forget(
                &mut node.replication,
                &mut node.history,
                &mut node.clients,
                client,
            );
            report_to_bus(node);
        }
        observers::remove_client(&mut node.observers, &mut node.clients, &node.settings, client);
    });
}

fn turn(
    node: &mut Node,
    client: Handle,
    wire: &mut Wire,
    deferred: &mut bool,
    cx: &mut Context,
) -> Poll<io::Result<Turn>> {
    node.clients[client].waker.clone_from(cx.waker());
    let reads = wire.requests.buffered() < MAX_HELD_INPUT
        || wire.requests.ready() == 0
        || node.clients[client].wait.is_some();
    let received = match reads.then(|| wire.poll_receive(cx)) {
        Some(Poll::Ready(received)) => Some(received?),
        _ => None,
    };
    if let Some(received) = &received {
        node.stats.counts.input_bytes += received.bytes as u64;
        check_input(&mut node.clients, &node.settings, client, wire);
    }
    let served = serve(node, client, wire);
    // The other clients that are ready go first, so that the replies of a round leave together. The
    // kernel then wakes their receiver once, and each half of the work finds its code in the cache.
    *deferred = !*deferred
        && served == Served::All
        && received.as_ref().is_some_and(|received| received.is_complete());
    if *deferred {
        cx.waker().wake_by_ref();
        return Poll::Pending;
    }
    let mut again = served == Served::Some || (!reads && served == Served::All);
    if node.clients[client].role == Role::Replica {
        again |= feed::pump(node, client, wire, cx)?;
    } else {
        let has_input =
            served == Served::Later && (wire.requests.buffered() > 0 || received.is_some());
        again |=
            send_replies(node, client, wire, cx)? && (has_input || node.clients[client].has_news());
    }
    let input_ended = received.as_ref().is_some_and(|received| received.ended);
    let closing = node.clients[client].closing;
    let abandoned = input_ended
        && (served == Served::Waiting
            || (served == Served::All && wire.unsent() == 0)
            || wire.is_handshaking());
    if abandoned
        || closing == Closing::Now
        || (closing == Closing::AfterReply && wire.unsent() == 0)
    {
        return Poll::Ready(Ok(Turn::Over));
    }
    // After a short read this only asks to be woken by the next bytes.
    again |= received
        .is_some_and(|received| received.filled_buffer || (!input_ended && wire.poll_readable(cx)));
    if again { Poll::Ready(Ok(Turn::Again)) } else { Poll::Pending }
}

fn check_input(clients: &mut Clients, settings: &Settings, client: Handle, wire: &Wire) {
    let client = &mut clients[client];
    let input = wire.requests.buffered()
        + client.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
    let limit = if client.authenticated {
        settings.client_query_buffer_limit
    } else {
        MAX_UNAUTHENTICATED_BYTES
    };
    if input > limit || (!client.authenticated && wire.unsent() > limit) {
        warn!(
            "Closing the client at {}: it has more than {limit} bytes waiting, the limit of its query buffer",
            client.peer.address
        );
        client.close();
    }
}

#[inline]
fn serve(node: &mut Node, client: Handle, wire: &mut Wire) -> Served {
    let aof = &node.persistence.aof;
    if replies::is_overdue(aof, &node.settings, &node.clients[client]) {
        return Served::Later;
    }
    if replies::has_heard_of_changes(aof, &node.settings, &node.clients, client) {
        node.clients[client].shown = aof.changed();
    }
    let offset = node.history.offset();
    let served = batch::serve(node, client, &mut wire.requests, &mut wire.reply);
    if node.history.offset() != offset {
        report_to_bus(node);
    }
    served
}

/// Returns whether the output was free to leave.
fn send_replies(
    node: &mut Node,
    handle: Handle,
    wire: &mut Wire,
    cx: &mut Context,
) -> io::Result<bool> {
    let release = replies::release(node, handle);
    match release {
        _ if node.clients[handle].closing == Closing::Now => return Ok(false),
        Release::Now => node.stats.counts.output_bytes += wire.flush(cx)? as u64,
        Release::Later => node.clients.hold(handle),
        Release::Never => node.clients[handle].close(),
    }
    let client = &mut node.clients[handle];
    client.unsent = wire.unsent();
    if client.unsent > 0 {
        client.check_output(&node.settings);
    }
    Ok(release == Release::Now)
}

/// Serves the other clients once while a script holds the event loop, so that one can stop it.
pub fn serve_during_script(node: &mut Node) {
    for listener in node.listeners.iter() {
        while let Some(socket) = listener.socket.accept_waiting() {
            admission::admit(
                node.shared,
                &node.acl,
                &mut node.stats,
                &mut node.clients,
                &node.tls,
                &node.settings,
                (socket, listener.tls),
            );
        }
    }
    for handle in node.clients.handles() {
        let client = &node.clients[handle];
        let Some(wire) = client.wire.clone().filter(|_| client.role == Role::Normal) else {
            continue;
        };
        let Ok(wire) = &mut wire.try_borrow_mut() else { continue };
        let wire = &mut **wire;
        if wire.requests.ready() == 0 && wire.receive().is_ok() {
            check_input(&mut node.clients, &node.settings, handle, wire);
        }
        // What the script has changed so far is not yet on its way to the disk.
        if replies::has_heard_of_changes(
            &node.persistence.aof,
            &node.settings,
            &node.clients,
            handle,
        ) {
            continue;
        }
        batch::serve(node, handle, &mut wire.requests, &mut wire.reply);
        if wire.unsent() > 0 {
            let waker = node.clients[handle].waker.clone();
            let _ = send_replies(node, handle, wire, &mut Context::from_waker(&waker));
        }
        node.clients[handle].waker.wake_by_ref();
    }
}
