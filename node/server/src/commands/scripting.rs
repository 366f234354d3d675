//! The commands of scripts and functions.

use slotwise_commands::{Args, Outcome, Row};
use slotwise_resp::Reply;

use crate::clients::Handle;
use crate::drivers::connection;
use crate::execution::scripts::{self, Request};
use crate::node::{Node, ServerHandler};
use crate::scripting::cache::{self, Digest, NO_SCRIPT, digest};
use crate::scripting::{self, function};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("eval", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Runs a Lua script.", eval),
    Row("evalsha", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Runs a cached script.", evalsha),
    Row("eval_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Runs a Lua script that only reads.", eval),
    Row("evalsha_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Runs a cached script that only reads.", evalsha),
    Row("script|load", 3, "noscript stale @scripting !request_policy:all_nodes !response_policy:all_succeeded", "", "Caches a script.", |node, _, args, reply| cache::load(&mut node.scripting, &node.settings, args, reply)),
    Row("script|exists", -3, "noscript @scripting !request_policy:all_shards !response_policy:agg_logical_and", "", "Tells which scripts are cached.", |node, _, args, reply| cache::exists(&node.scripting, args, reply)),
    Row("script|show", 3, "noscript @scripting", "", "Returns the text of a cached script.", |node, _, args, reply| cache::show(&node.scripting, args, reply)),
    Row("script|flush", -2, "noscript @scripting !request_policy:all_nodes !response_policy:all_succeeded", "", "Empties the cache of scripts.", |node, _, args, reply| cache::flush(&mut node.scripting, args, reply)),
    Row("script|kill", 2, "noscript allow_busy @scripting !request_policy:all_shards !response_policy:one_succeeded", "", "Stops a script that has not written.", |node, _, _, reply| scripting::kill(&mut node.scripting, reply, false)),
    Row("script|debug", 3, "noscript @scripting", "", "Refused: there is no Lua debugger.", |_, _, args, reply| cache::debug(args, reply)),
    Row("fcall", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Calls a function.", fcall),
    Row("fcall_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Calls a function that only reads.", fcall),
    Row("function|load", -3, "write denyoom noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Adds a library of functions.", |node, client, args, reply| function::load(&mut node.scripting, &node.clients, &mut node.store, &node.settings, client, args, reply)),
    Row("function|delete", 3, "write noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes a library.", |node, _, args, reply| function::delete(&mut node.scripting, &mut node.store, args, reply)),
    Row("function|flush", -2, "write noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every library.", |node, _, args, reply| function::flush(&mut node.scripting, &mut node.store, args, reply)),
    Row("function|list", -2, "noscript @scripting !nondeterministic_output_order", "", "Describes the libraries.", |node, _, args, reply| function::list(&node.scripting, args, reply)),
    Row("function|dump", 2, "noscript @scripting", "", "Serialises the libraries.", |node, _, _, reply| function::dump(&node.scripting, reply)),
    Row("function|restore", -3, "write denyoom noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Adds serialised libraries.", |node, _, args, reply| function::restore(&mut node.scripting, &mut node.store, &node.settings, args, reply)),
    Row("function|stats", 2, "noscript allow_busy @scripting !nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Describes the running function.", |node, _, _, reply| function::stats(&node.scripting, reply)),
    Row("function|kill", 2, "noscript allow_busy @scripting !request_policy:all_shards !response_policy:one_succeeded", "", "Stops a function that has not written.", |node, _, _, reply| scripting::kill(&mut node.scripting, reply, true)),
];

pub fn eval(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(node, client, args, false)?;
    let hash = node.scripting.scripts.add(args[1], false, &node.settings)?;
    run_cached(node, client, request, Some(hash), reply)
}

pub fn evalsha(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(node, client, args, false)?;
    run_cached(node, client, request, digest(args[1]), reply)
}

fn run_cached(
    node: &mut Node,
    client: Handle,
    request: Request,
    hash: Option<Digest>,
    reply: &mut Reply,
) -> Outcome {
    let hash = hash.ok_or(NO_SCRIPT)?;
    let (code, flags) = node.scripting.scripts.fetch(&hash)?;
    scripts::run(
        node,
        client,
        request,
        (str::from_utf8(&hash).expect("it is hexadecimal"), &code, flags),
        connection::serve_during_script,
        reply,
    )
}

pub fn fcall(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let function = node.scripting.function(args[1])?;
    let request = Request::parse(node, client, args, true)?;
    scripts::run(
        node,
        client,
        request,
        (&function.name, &function.code, Some(function.flags)),
        connection::serve_during_script,
        reply,
    )
}
