//! The CLIENT command.

use slotwise_commands::arguments::{self, int, keyword, text};
use slotwise_commands::{Args, Outcome, Row, Stop, fail};
use slotwise_host::Instant;
use slotwise_resp::Reply;

use super::listing;
use crate::blocked::finish_wait;
use crate::clients::modes::Awaited;
use crate::clients::{Client, Handle, Replies, on_or_off, printable};
use crate::execution::waits;
use crate::node::{Node, ServerHandler};
use crate::pause::{Pause, Reason, Scope};
use crate::tracking;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("client|id", 2, "noscript loading stale @connection", "", "Returns this connection's id.", |node, client, _, reply| id(&node.clients[client], reply)),
    Row("client|getname", 2, "noscript loading stale @connection", "", "Returns this connection's name.", |node, client, _, reply| getname(&node.clients[client], reply)),
    Row("client|setname", 3, "noscript loading stale @connection !request_policy:all_nodes !response_policy:all_succeeded", "", "Names this connection.", |node, client, args, reply| setname(&mut node.clients[client], args, reply)),
    Row("client|setinfo", 4, "noscript loading stale @connection !request_policy:all_nodes !response_policy:all_succeeded", "", "Says which library this connection uses.", |node, client, args, reply| setinfo(&mut node.clients[client], args, reply)),
    Row("client|info", 2, "noscript loading stale @connection !nondeterministic_output", "", "Describes this connection.", |node, client, _, reply| listing::info(&node.observers.pubsub, &node.observers.watches, &node.clients, client, reply)),
    Row("client|list", -2, "admin noscript loading stale @connection !nondeterministic_output", "", "Describes the connections.", |node, _, args, reply| listing::list(&node.observers.pubsub, &node.observers.watches, &node.clients, args, reply)),
    Row("client|kill", -3, "admin noscript loading stale @connection", "", "Closes connections.", |node, caller, args, reply| listing::kill(&node.acl, &mut node.clients, caller, args, reply)),
    Row("client|reply", 3, "noscript loading stale @connection", "", "Turns replies on or off, or skips one.", |node, client, args, reply| set_replies(&mut node.clients[client], args, reply)),
    Row("client|pause", -3, "admin noscript loading stale @connection", "", "Holds back writes, or all commands, for a while.", |node, _, args, reply| pause(&mut node.pause, node.store.now(), args, reply)),
    Row("client|unpause", 2, "admin noscript loading stale @connection", "", "Ends a pause.", unpause),
    Row("client|unblock", -3, "admin noscript loading stale @connection", "", "Ends another connection's wait.", unblock),
    Row("client|no-evict", 3, "admin noscript loading stale @connection", "", "Marks this connection as one never to close for its memory.", |node, client, args, reply| switch(args[2], &mut node.clients[client].no_evict, reply)),
    Row("client|no-touch", 3, "noscript loading stale @connection", "", "Keeps this connection's reads from counting as uses.", |node, client, args, reply| switch(args[2], &mut node.clients[client].no_touch, reply)),
    Row("client|tracking", -3, "noscript loading stale @connection", "", "Asks to be told when keys change.", |node, client, args, reply| tracking::set(&mut node.observers.tracking, &mut node.clients, client, args, reply)),
    Row("client|caching", 3, "noscript loading stale @connection", "", "Chooses whether the next command's keys are tracked.", |node, client, args, reply| tracking::caching(&mut node.clients[client], args, reply)),
    Row("client|getredir", 2, "noscript loading stale @connection", "", "Returns the connection that gets this one's invalidations.", |node, client, _, reply| tracking::getredir(&node.clients[client], reply)),
    Row("client|trackinginfo", 2, "noscript loading stale @connection", "", "Describes this connection's tracking.", |node, client, _, reply| tracking::describe(&node.clients, client, reply)),
];

fn id(client: &Client, reply: &mut Reply) -> Outcome {
    reply.int(client.id as i64);
    Ok(())
}

fn getname(client: &Client, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(Some(&client.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(client: &mut Client, args: Args, reply: &mut Reply) -> Outcome {
    client.name = printable(args[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn setinfo(client: &mut Client, args: Args, reply: &mut Reply) -> Outcome {
    let field = ["lib-name", "lib-ver"].iter().position(|field| *field == &*keyword(args[2]));
    let field =
        field.ok_or_else(|| Stop::error(format!("ERR Unrecognized option '{}'", text(args[2]))))?;
    client.library[field] = printable(args[3], &text(args[2]))?;
    reply.ok();
    Ok(())
}

fn set_replies(client: &mut Client, args: Args, reply: &mut Reply) -> Outcome {
    let replies = &mut client.replies;
    *replies = match &*keyword(args[2]) {
        "on" => Replies::On,
        "skip" if *replies != Replies::Off => Replies::Skip(2),
        "off" | "skip" => Replies::Off,
        _ => return Err(Stop::SYNTAX),
    };
    reply.ok();
    Ok(())
}

fn switch(argument: &[u8], flag: &mut bool, reply: &mut Reply) -> Outcome {
    *flag = on_or_off(argument)?;
    reply.ok();
    Ok(())
}

fn pause(pause: &mut Pause, now: i64, args: Args, reply: &mut Reply) -> Outcome {
    let scope = match args.get(3).map(|scope| keyword(scope)).as_deref() {
        _ if args.len() > 4 => return Err(Stop::subcommand_syntax(args)),
        None | Some("all") => Scope::All,
        Some("write") => Scope::Writes,
        Some(_) => return fail("ERR CLIENT PAUSE mode must be WRITE or ALL"),
    };
    if let Some(duration) = arguments::timeout_millis(args[2], now)? {
        pause.begin(Reason::Client, scope, Instant::now().checked_add(duration));
    }
    reply.ok();
    Ok(())
}

fn unpause(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    waits::end_pause(node, Reason::Client);
    reply.ok();
    Ok(())
}

fn unblock(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let with_error = match args.get(3).map(|reason| keyword(reason)).as_deref() {
        _ if args.len() > 4 => return Err(Stop::subcommand_syntax(args)),
        None | Some("timeout") => false,
        Some("error") => true,
        Some(_) => return fail("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"),
    };
    let can_end = |&target: &Handle| {
        node.clients[target]
            .wait
            .as_ref()
            .is_some_and(|wait| !matches!(wait.awaited, Awaited::Task))
    };
    let target = node.clients.find(int(args[2])? as u64).filter(can_end);
    match target {
        Some(target) if with_error => {
            const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
            node.stats.failed(node.clients[target].last_command, UNBLOCKED);
            finish_wait(
                &mut node.observers.blocked,
                &mut node.clients,
                &node.settings,
                target,
                |reply| reply.error(UNBLOCKED),
            );
        }
        Some(target) => waits::time_out(node, target),
        None => {}
    }
    reply.int(target.is_some().into());
    Ok(())
}
