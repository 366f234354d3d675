//! The commands with which a client sets up its connection.

use slotwise_commands::arguments::{self, Options, int, text};
use slotwise_commands::{Args, Outcome, Row, Stop, Store, fail};
use slotwise_keyspace::Layout;
use slotwise_resp::{Protocol, Reply};

use crate::access::{self, Door};
use crate::acl::Acl;
use crate::clients::{Client, Clients, Closing, Handle, Replies, printable};
use crate::node::ServerHandler;
use crate::observers::{self, Observers};
use crate::system::REDIS_VERSION;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("ping", -1, "fast subscribed @connection !request_policy:all_shards !response_policy:all_succeeded", "", "Answers PONG.", |node, client, args, reply| ping(&node.clients[client], args, reply)),
    Row("echo", 2, "loading stale fast @connection", "", "Returns its argument.", |_, _, args, reply| echo(args, reply)),
    Row("hello", -1, "noscript loading stale fast no_auth allow_busy @connection", "", "Chooses the protocol version, and may log in.", |node, client, args, reply| { let place = [node.cluster.is_some(), node.replication.is_replica()]; hello(&mut node.door(), client, args, reply, place) }),
    Row("auth", -2, "noscript loading stale fast no_auth allow_busy @connection", "", "Logs in.", |node, client, args, reply| auth(&mut node.door(), client, args, reply)),
    Row("select", 2, "loading stale fast @connection", "", "Changes the database.", |node, client, args, reply| select(&node.store, &mut node.clients[client], args, reply)),
    Row("quit", -1, "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection", "", "Closes the connection.", |node, client, _, reply| quit(&mut node.clients[client], reply)),
    Row("reset", 1, "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection", "", "Makes the connection like a new one.", |node, client, _, reply| reset(&node.acl, &mut node.observers, &mut node.clients, client, reply)),
];

fn ping(client: &Client, args: Args, reply: &mut Reply) -> Outcome {
    match args[1..] {
        [_, _, ..] => return Err(Stop::arity("ping")),
        _ if client.subscribed && !reply.is_resp3() => {
            reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [message] => reply.bulk(message),
        [] => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(args[1]);
    Ok(())
}

fn hello(
    door: &mut Door,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    [is_cluster, is_replica]: [bool; 2],
) -> Outcome {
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
        access::log_in(door, client, login[0], login[1])?;
    }
    if access::needs_login(door.acl, &door.clients[client]) {
        return fail(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        );
    }
    let client = &mut door.clients[client];
    client.set_protocol(protocol, reply);
    if let Some(name) = name {
        client.name = name;
    }
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").int(2 + i64::from(protocol == Protocol::Resp3));
    reply.field("id").int(client.id as i64);
    reply.field("mode").bulk(if is_cluster { "cluster" } else { "standalone" });
    reply.field("role").bulk(if is_replica { "replica" } else { "master" });
    reply.field("modules").array(0);
    Ok(())
}

fn auth(door: &mut Door, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    // While a file adds or removes the password, clients with and without it are both right.
    let needs_none =
        door.acl.default_user().borrow().has_no_password() && door.acl.credentials.is_none();
    match args[1..] {
        [_] if needs_none => {
            fail("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
        }
        [password] => access::log_in(door, client, b"default", password),
        [user, password] => access::log_in(door, client, user, password),
        _ => Err(Stop::SYNTAX),
    }
    .map(|()| reply.ok())
}

fn select(store: &Store, client: &mut Client, args: Args, reply: &mut Reply) -> Outcome {
    if store.keyspace.layout() == Layout::Cluster && int(args[1])? != 0 {
        return fail("ERR SELECT is not allowed in cluster mode");
    }
    client.database = store.database_number(args[1])?;
    reply.ok();
    Ok(())
}

fn quit(client: &mut Client, reply: &mut Reply) -> Outcome {
    client.closing = Closing::AfterReply;
    reply.ok();
    Ok(())
}

fn reset(
    acl: &Acl,
    observers: &mut Observers,
    clients: &mut Clients,
    client: Handle,
    reply: &mut Reply,
) -> Outcome {
    observers::leave_modes(observers, clients, client);
    let client = &mut clients[client];
    client.user = acl.default_user();
    client.authenticated = client.user.borrow().is_open();
    client.set_protocol(Protocol::Resp2, reply);
    client.name.clear();
    (client.database, client.replies) = (0, Replies::On);
    (client.readonly, client.no_touch, client.no_evict) = (false, false, false);
    reply.simple("RESET");
    Ok(())
}
