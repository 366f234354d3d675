//! The request path: parse a batch, plan it, and execute it in order.

use slotwise_commands::arguments::keyword;
use slotwise_commands::{Args, Stop};
use slotwise_host::{Instant, time};
use slotwise_resp::{Limits, Reply, Request, Requests};
use smallvec::SmallVec;
use tracing::{debug, warn};

use super::call::call;
use super::consequences::{propagate, settle};
use super::gate::{self, Verdict};
use super::plan::{BATCH, Plan, plan};
use super::{TIME_SLICE, effects, fence, replies, transaction};
use crate::clients::{Closing, Handle, Replies, Role};
use crate::cluster::route;
use crate::node::Node;
use crate::table::Command;
use crate::{access, blocked, watches};

/// With this much to send, the socket gets its turn.
const OUTPUT_SLICE: usize = 256 * 1024;
const BEFORE_LOGIN: Limits = Limits { arguments: 10, bulk_length: 16 * 1024 };

#[derive(PartialEq, Eq)]
pub enum Served {
    All,
    Some,
    /// The client is blocked or held.
    Waiting,
    /// Its output must leave first.
    Later,
}

pub fn serve(
    node: &mut Node,
    client: Handle,
    requests: &mut Requests,
    reply: &mut Reply,
) -> Served {
    node.clients[client].collect_inbox(reply);
    if requests.buffered() == 0 {
        return if node.clients[client].wait.is_some() { Served::Waiting } else { Served::All };
    }
    let (started, output_before) = (start_clock(node), reply.size());
    let mut now = started;
    node.clients[client].last_active = now;
    loop {
        let trusted = !access::needs_login(&node.acl, &node.clients[client]);
        let limits = if trusted {
            Limits { bulk_length: node.store.max_bulk_length(), ..Limits::NONE }
        } else {
            BEFORE_LOGIN
        };
        if let Some(served) = obstacle(node, client) {
            return served;
        }
        if let Err(error) = requests.parse(if trusted { BATCH } else { 1 }, limits) {
            debug!(
                "Closing the client at {} for a protocol error: {error}",
                node.clients[client].peer.address
            );
            reply.error(format!("ERR Protocol error: {error}"));
            node.clients[client].closing = Closing::AfterReply;
            return Served::All;
        }
        if requests.ready() == 0 {
            return Served::All;
        }
        let plans = plan(&node.store, node.table, &node.clients[client], requests);
        for plan in &plans[..requests.ready().min(BATCH)] {
            if !execute(node, client, requests.get(0), plan, reply, &mut now) {
                node.clients.hold(client);
                return Served::Waiting;
            }
            requests.advance();
            node.clients[client].collect_inbox(reply);
            if let Some(served) = obstacle(node, client) {
                return served;
            }
            if requests.buffered() > 0
                && (now - started > TIME_SLICE || reply.size() - output_before > OUTPUT_SLICE)
            {
                return Served::Some;
            }
        }
    }
}

#[inline]
fn obstacle(node: &Node, client: Handle) -> Option<Served> {
    let client = &node.clients[client];
    if client.wait.is_some() {
        Some(Served::Waiting)
    } else {
        (client.closing != Closing::No).then_some(Served::All)
    }
}

fn start_clock(node: &mut Node) -> Instant {
    if node.depth > 0 {
        return Instant::now();
    }
    node.store.set_time(time::unix_millis());
    effects::catch_up(node);
    let now = Instant::now();
    fence::review(node, now);
    now
}

/// Returns false if the command must be tried again later.
#[inline]
fn execute(
    node: &mut Node,
    client: Handle,
    request: Request,
    plan: &Plan,
    reply: &mut Reply,
    now: &mut Instant,
) -> bool {
    let mut args = SmallVec::<[&[u8]; 16]>::new();
    args.extend(request.arguments());
    let args = &args[..];
    if args.is_empty() {
        return true;
    }
    let key = plan.key(args);
    let command = node.table.find_below(plan.command, args);
    node.clients[client].last_command = command.as_ref().ok().copied();
    let verdict =
        command.and_then(|command| Ok((command, gate::check(node, client, command, args, key)?)));
    // The gate may have evicted keys, and a cache must hear of that before it reads them anew.
    node.clients[client].collect_inbox(reply);
    let start = reply.bytes().len();
    match verdict {
        Ok((_, Verdict::Hold)) => return false,
        Ok((command, Verdict::Queue)) => {
            transaction::queue(node, client, command, args);
            reply.simple("QUEUED");
        }
        Ok((command, Verdict::Run)) => {
            node.store.arrived_in = request.buffer_to_keep();
            if let Some(block) = call(node, client, command, args, key, reply, now) {
                blocked::block(
                    &mut node.observers.blocked,
                    &mut node.clients,
                    client,
                    command,
                    args,
                    block,
                );
            }
            node.store.arrived_in = None;
            conclude(node, client, command);
            settle(node);
        }
        Err(refusal) => refuse(node, client, args, refusal, reply),
    }
    finish(node, client, reply, start);
    true
}

/// Sends the changes on, and notes what the client must wait for to know that they are safe.
#[inline]
fn conclude(node: &mut Node, client: Handle, command: &Command) {
    let before = node.persistence.aof.changed();
    let propagates = propagate(node);
    let (client, aof) = (&mut node.clients[client], &node.persistence.aof);
    if propagates {
        client.written = (node.history.offset(), aof.changed());
        client.awaits_fence |=
            node.cluster.is_some() && !node.pause.is_fenced() && !node.replication.is_replica();
    }
    // While the disk fails, the gate lets only those reads through that can show nothing unsynced.
    let reads = || replies::shows_data(command) && aof.refusal().is_none();
    if aof.changed() != before || replies::is_strict(aof, &node.settings) && reads() {
        client.shown = aof.changed();
    }
}

#[cold]
fn refuse(node: &mut Node, handle: Handle, args: Args, refusal: Stop, reply: &mut Reply) {
    let (Stop::Error(mut error), client) = (refusal, &mut node.clients[handle]) else { return };
    let command = client.last_command;
    if command.is_none() && matches!(&*keyword(args[0]), "post" | "host:") {
        warn!(
            "Closing the client at {}: it speaks HTTP, so a web page may be aiming it at this port",
            client.peer.address
        );
        return client.close();
    }
    client.transaction.iter_mut().for_each(|transaction| transaction.refused = true);
    if command.is_some_and(|command| command.spec.name == "exec") {
        watches::abandon(&mut node.observers.watches, &mut node.clients, handle);
        if !route::is_redirection(&error) {
            error = format!(
                "EXECABORT Transaction discarded because of: {}",
                error.strip_prefix("ERR ").unwrap_or(&error)
            )
            .into();
        }
    }
    node.stats.rejected(command, &error);
    reply.error(&*error);
}

/// Ends what lasts for one command.
#[inline]
fn finish(node: &mut Node, client: Handle, reply: &mut Reply, start: usize) {
    let client = &mut node.clients[client];
    if client.replies != Replies::On || client.role == Role::Replica {
        // Confirmations of subscriptions are pushes, which CLIENT REPLY does not silence.
        if client.last_command.is_none_or(|command| !command.spec.name.ends_with("subscribe")) {
            reply.truncate(start);
        }
        if let Replies::Skip(left) = client.replies {
            client.replies = if left > 1 { Replies::Skip(left - 1) } else { Replies::On };
        }
    }
    if (client.asking || client.tracking.is_some()) && client.transaction.is_none() {
        let name = client.last_command.map_or("", |command| command.spec.name);
        client.asking &= name == "asking";
        client.tracking.iter_mut().for_each(|mode| mode.excepted &= name.starts_with("client|"));
    }
}

/// Runs a blocked client's command again, and returns whether it has its answer.
pub fn retry(
    node: &mut Node,
    client: Handle,
    command: &'static Command,
    args: Args,
    reply: &mut Reply,
) -> bool {
    if let Err(Stop::Error(refusal)) = gate::authorize(node, client, command, args)
        .and_then(|()| gate::route(node, client, command, args, None))
        .and_then(|()| {
            replies::check_read(
                &mut node.persistence.aof,
                &node.settings,
                node.table,
                command,
                args,
            )
        })
    {
        node.stats.rejected(Some(command), &refusal);
        reply.error(&*refusal);
        return true;
    }
    node.stats.uncount(command);
    let answered = call(node, client, command, args, None, reply, &mut Instant::now()).is_none();
    conclude(node, client, command);
    answered
}
