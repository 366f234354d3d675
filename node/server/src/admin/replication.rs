//! The commands by which replicas attach, and by which roles change.

use std::time::Duration;

use slotwise_commands::arguments::{self, Options, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use crate::clients::{Handle, Role};
use crate::execution::roles;
use crate::node::Node;
use crate::pause::{Reason, Scope};
use crate::replication::failover::{self, Failover};
use crate::replication::psync;
use crate::{cluster, drivers};

pub fn replicaof(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.cluster.is_some() {
        return fail("ERR REPLICAOF not allowed in cluster mode.");
    }
    if node.replication.failover.is_some() {
        return fail("ERR REPLICAOF not allowed while failing over.");
    }
    let primary = match (&*keyword(args[1]), &*keyword(args[2])) {
        ("no", "one") => None,
        _ => Some((
            text(args[1]).into_owned(),
            text(args[2]).parse().or(fail("ERR Invalid master port"))?,
        )),
    };
    if primary.is_some() && primary == node.settings.replicaof {
        reply.simple("OK Already connected to specified master");
    } else {
        roles::set_primary(node, primary);
        reply.ok();
    }
    Ok(())
}

pub fn psync(node: &mut Node, client: Handle, args: Args, _: &mut Reply) -> Outcome {
    if node.clients[client].role != Role::Normal {
        return Ok(());
    }
    psync::check_identity(&node.settings, &node.clients[client])?;
    if args.get(3).is_some_and(|word| &*keyword(word) == "failover") {
        roles::take_over(node, args[1])?;
    }
    let may_feed = node.cluster.as_ref().is_none_or(|cluster| cluster.routing.may_feed_replicas());
    psync::check_ready(&node.replication, may_feed)?;
    if let Some((cluster, replica)) = node.cluster.as_ref().zip(node.clients[client].handshake.node)
    {
        cluster::check_member(cluster, replica)?;
    }
    psync::attach(
        &mut node.replication,
        &mut node.history,
        &mut node.stats,
        &mut node.clients,
        &node.settings,
        client,
        args,
    )
}

pub fn failover(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.cluster.is_some() {
        return fail(
            "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        );
    }
    reply.ok();
    let (mut options, mut target, mut timeout, mut force) =
        (Options::new(&args[1..]), None, None, false);
    while let Some(word) = options.keyword() {
        match &*word {
            "abort" if args.len() == 2 && node.replication.failover.is_none() => {
                return fail("ERR No failover in progress.");
            }
            "abort" if args.len() == 2 => {
                roles::abort_failover(node, "it was aborted");
                return Ok(());
            }
            "to" if target.is_none() => {
                target = Some((text(options.value()?).into_owned(), options.int()? as u16))
            }
            "timeout" if timeout.is_none() => {
                timeout = Some(Duration::from_millis(arguments::at_least(
                    options.value()?,
                    1,
                    "ERR FAILOVER timeout must be greater than 0",
                )? as u64));
            }
            "force" if !force => force = true,
            _ => return Err(Stop::SYNTAX),
        }
    }
    failover::check(
        &node.replication,
        target.as_ref(),
        force && (timeout.is_none() || target.is_none()),
    )?;
    node.replication.ask_for_acks(&mut node.history, node.pause.holds_writes());
    node.pause.begin(Reason::Failover, Scope::Writes, None);
    let waiting = drivers::failover::start(node.shared, target, timeout, force);
    node.replication.failover = Some(Failover::WaitingForSync(waiting));
    Ok(())
}
