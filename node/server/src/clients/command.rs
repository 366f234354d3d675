//! The CLIENT command.

use super::greeting::printable;
use super::pause::{self, Reason, Scope};
use super::{Awaited, Replies, listing, tracking};
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("client|id", 2, "noscript loading stale @connection", "", "Returns this connection's id.", id),
    Row("client|getname", 2, "noscript loading stale @connection", "", "Returns this connection's name.", getname),
    Row("client|setname", 3, "noscript loading stale @connection !request_policy:all_nodes !response_policy:all_succeeded", "", "Names this connection.", setname),
    Row("client|setinfo", 4, "noscript loading stale @connection !request_policy:all_nodes !response_policy:all_succeeded", "", "Says which library this connection uses.", setinfo),
    Row("client|info", 2, "noscript loading stale @connection !nondeterministic_output", "", "Describes this connection.", listing::info),
    Row("client|list", -2, "admin noscript loading stale @connection !nondeterministic_output", "", "Describes the connections.", listing::list),
    Row("client|kill", -3, "admin noscript loading stale @connection", "", "Closes connections.", listing::kill),
    Row("client|reply", 3, "noscript loading stale @connection", "", "Turns replies on or off, or skips one.", set_replies),
    Row("client|pause", -3, "admin noscript loading stale @connection", "", "Holds back writes, or all commands, for a while.", pause),
    Row("client|unpause", 2, "admin noscript loading stale @connection", "", "Ends a pause.", unpause),
    Row("client|unblock", -3, "admin noscript loading stale @connection", "", "Ends another connection's wait.", unblock),
    Row("client|no-evict", 3, "admin noscript loading stale @connection", "", "Marks this connection as one never to close for its memory.", |node, client, args, reply| switch(args[2], &mut node.clients[client].no_evict, reply)),
    Row("client|no-touch", 3, "noscript loading stale @connection", "", "Keeps this connection's reads from counting as uses.", |node, client, args, reply| switch(args[2], &mut node.clients[client].no_touch, reply)),
    Row("client|tracking", -3, "noscript loading stale @connection", "", "Asks to be told when keys change.", tracking::set),
    Row("client|caching", 3, "noscript loading stale @connection", "", "Chooses whether the next command's keys are tracked.", tracking::caching),
    Row("client|getredir", 2, "noscript loading stale @connection", "", "Returns the connection that gets this one's invalidations.", tracking::getredir),
    Row("client|trackinginfo", 2, "noscript loading stale @connection", "", "Describes this connection's tracking.", tracking::describe),
];

fn id(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.int(node.clients[client].id as i64);
    Ok(())
}

fn getname(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(Some(&node.clients[client].name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    node.clients[client].name = printable(args[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn setinfo(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let field = ["lib-name", "lib-ver"].iter().position(|field| *field == &*keyword(args[2]));
    let field =
        field.ok_or_else(|| Stop::error(format!("ERR Unrecognized option '{}'", text(args[2]))))?;
    node.clients[client].library[field] = printable(args[3], &text(args[2]))?;
    reply.ok();
    Ok(())
}

fn set_replies(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let replies = &mut node.clients[client].replies;
    *replies = match &*keyword(args[2]) {
        "on" => Replies::On,
        "skip" if *replies != Replies::Off => Replies::Skip(2),
        "off" | "skip" => Replies::Off,
        _ => return Err(Stop::SYNTAX),
    };
    reply.ok();
    Ok(())
}

pub fn on_or_off(argument: &[u8]) -> Outcome<bool> {
    match &*keyword(argument) {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(Stop::SYNTAX),
    }
}

fn switch(argument: &[u8], flag: &mut bool, reply: &mut Reply) -> Outcome {
    *flag = on_or_off(argument)?;
    reply.ok();
    Ok(())
}

fn pause(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let scope = match args.get(3).map(|scope| keyword(scope)).as_deref() {
        _ if args.len() > 4 => return Err(Stop::subcommand_syntax(args)),
        None | Some("all") => Scope::All,
        Some("write") => Scope::Writes,
        Some(_) => return fail("ERR CLIENT PAUSE mode must be WRITE or ALL"),
    };
    if let Some(duration) = arguments::timeout_millis(args[2], node.store.now())? {
        pause::begin(node, Reason::Client, scope, Instant::now().checked_add(duration));
    }
    reply.ok();
    Ok(())
}

fn unpause(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    pause::end(node, Reason::Client);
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
            super::finish_wait(node, target, |reply| reply.error(UNBLOCKED));
        }
        Some(target) => super::time_out(node, target),
        None => {}
    }
    reply.int(target.is_some().into());
    Ok(())
}
