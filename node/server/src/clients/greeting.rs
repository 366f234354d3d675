//! The commands with which a client sets up its connection.

use slotwise_keyspace::Layout;
use slotwise_resp::Protocol;

use super::{Closing, Replies};
use crate::acl;
use crate::node::REDIS_VERSION;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("ping", -1, "fast subscribed @connection !request_policy:all_shards !response_policy:all_succeeded", "", "Answers PONG.", ping),
    Row("echo", 2, "loading stale fast @connection", "", "Returns its argument.", echo),
    Row("hello", -1, "noscript loading stale fast no_auth allow_busy @connection", "", "Chooses the protocol version, and may log in.", hello),
    Row("auth", -2, "noscript loading stale fast no_auth allow_busy @connection", "", "Logs in.", auth),
    Row("select", 2, "loading stale fast @connection", "", "Changes the database.", select),
    Row("quit", -1, "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection", "", "Closes the connection.", quit),
    Row("reset", 1, "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection", "", "Makes the connection like a new one.", reset),
];

fn ping(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    match args[1..] {
        [_, _, ..] => return Err(Stop::arity("ping")),
        _ if node.clients[client].subscribed && !reply.is_resp3() => {
            reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [message] => reply.bulk(message),
        [] => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(args[1]);
    Ok(())
}

/// A name must stay one word of CLIENT LIST.
pub fn printable(name: &[u8], subject: &str) -> Outcome<String> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return fail(format!(
            "ERR {subject} cannot contain spaces, newlines or special characters."
        ));
    }
    Ok(text(name).into())
}

fn hello(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[1..]);
    let version = options.value().ok().map(|version| {
        arguments::int_or(version, "ERR Protocol version is not an integer or out of range")
    });
    let protocol = match version.transpose()? {
        None => reply.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return fail("NOPROTO unsupported protocol version"),
    };
    let (mut login, mut name) = (None, None);
    while let Some(word) = options.keyword() {
        match &*word {
            "auth" if options.has(2) => login = Some(options.values(2)?),
            "setname" if options.has(1) => {
                name = Some(printable(options.value()?, "Client names")?)
            }
            _ => return fail(format!("ERR Syntax error in HELLO option '{}'", text(options.last))),
        }
    }
    if let Some(login) = login {
        acl::log_in(node, client, login[0], login[1])?;
    }
    if acl::needs_login(node, client) {
        return fail(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        );
    }
    let client = &mut node.clients[client];
    client.set_protocol(protocol, reply);
    if let Some(name) = name {
        client.name = name;
    }
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").int(2 + i64::from(protocol == Protocol::Resp3));
    reply.field("id").int(client.id as i64);
    reply.field("mode").bulk(if node.cluster.is_some() { "cluster" } else { "standalone" });
    reply.field("role").bulk(if node.replication.is_replica() { "replica" } else { "master" });
    reply.field("modules").array(0);
    Ok(())
}

fn auth(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    match args[1..] {
        // While a file adds or removes the password, clients with and without it are both right.
        [_] if node.acl.default_user().borrow().has_no_password() && node.credentials.is_none() => {
            fail("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
        }
        [password] => acl::log_in(node, client, b"default", password),
        [user, password] => acl::log_in(node, client, user, password),
        _ => Err(Stop::SYNTAX),
    }
    .map(|()| reply.ok())
}

fn select(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.store.keyspace.layout() == Layout::Cluster && int(args[1])? != 0 {
        return fail("ERR SELECT is not allowed in cluster mode");
    }
    node.clients[client].database = node.store.database_number(args[1])?;
    reply.ok();
    Ok(())
}

fn quit(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    node.clients[client].closing = Closing::AfterReply;
    reply.ok();
    Ok(())
}

fn reset(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    super::leave_modes(node, client);
    let client = &mut node.clients[client];
    client.user = node.acl.default_user();
    client.authenticated = client.user.borrow().is_open();
    client.set_protocol(Protocol::Resp2, reply);
    client.name.clear();
    (client.database, client.replies) = (0, Replies::On);
    (client.readonly, client.no_touch, client.no_evict) = (false, false, false);
    reply.simple("RESET");
    Ok(())
}
