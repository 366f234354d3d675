//! Describing connections, and choosing some to close.

use slotwise_resp::Protocol;

use super::{Client, Closing, Role};
use crate::prelude::*;

/// One line of CLIENT LIST.
pub fn describe(node: &Node, handle: Handle) -> String {
    let client = &node.clients[handle];
    let tracking = client.tracking.as_ref();
    let flags = [
        (node.clients.monitors.contains(&handle), 'O'),
        (client.role == Role::Replica, 'S'),
        (client.role == Role::Source, 'M'),
        (client.subscribed, 'P'),
        (client.transaction.is_some(), 'x'),
        (client.wait.is_some() || node.clients.is_held(handle), 'b'),
        (tracking.is_some(), 't'),
        (tracking.is_some_and(|mode| mode.broken), 'R'),
        (tracking.is_some_and(|mode| mode.broadcast), 'B'),
        (node.watches.is_disturbed(handle), 'd'),
        (client.closing == Closing::AfterReply, 'c'),
        (client.peer.is_local && client.peer.ip.is_empty(), 'U'),
        (client.readonly, 'r'),
        (client.no_evict, 'e'),
        (client.no_touch, 'T'),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(set, letter)| set.then_some(letter)).collect();
    let input = client.input();
    let (queued, queued_bytes) = client
        .transaction
        .as_ref()
        .map_or((-1, 0), |queue| (queue.commands.len() as i64, queue.bytes));
    let ([channels, patterns, shard_channels], output) =
        (node.pubsub.counts(handle), client.output());
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={queued} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 \
         obl=0 oll={} omem={output} tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}",
        client.id,
        client.peer.address,
        client.peer.local_address,
        client.peer.descriptor,
        client.name,
        client.created.elapsed().as_secs(),
        client.last_active.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        client.database,
        usize::from(output > 0),
        client.memory(),
        if output > 0 { "rw" } else { "r" },
        client.last_command.map_or("NULL", |command| command.spec.name),
        client.user.borrow().name,
        tracking.map_or(-1, |mode| mode.redirect as i64),
        2 + u8::from(client.protocol() == Protocol::Resp3),
        client.library[0],
        client.library[1],
    )
}

pub fn info(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.text(describe(node, client) + "\n");
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn of_type(name: &[u8]) -> Outcome<Filter<'static>> {
    let (role, subscribed) = match &*keyword(name) {
        "normal" => (Role::Normal, false),
        "pubsub" => (Role::Normal, true),
        "replica" | "slave" => (Role::Replica, false),
        "master" | "primary" => (Role::Source, false),
        _ => return fail(format!("ERR Unknown client type '{}'", text(name))),
    };
    Ok(Box::new(move |client| client.role == role && client.subscribed == subscribed))
}

/// The AOF's client has no connection, and is none of anybody's business.
fn select(node: &Node, filters: &[Filter]) -> Vec<Handle> {
    let chosen = |client: &Client| {
        !client.peer.address.is_empty() && filters.iter().all(|filter| filter(client))
    };
    node.clients.handles().into_iter().filter(|&handle| chosen(&node.clients[handle])).collect()
}

pub fn list(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[2..]);
    let filter: Filter = match options.keyword().as_deref() {
        None => Box::new(|_| true),
        Some("type") if args.len() == 4 => of_type(args[3])?,
        Some("id") if options.has(1) => {
            let ids = options
                .rest
                .iter()
                .map(|id| arguments::int_or(id, "ERR Invalid client ID"))
                .collect::<Outcome<Vec<_>>>()?;
            Box::new(move |client| ids.contains(&(client.id as i64)))
        }
        Some(_) => return Err(Stop::SYNTAX),
    };
    reply.text(
        select(node, &[filter])
            .into_iter()
            .map(|client| describe(node, client) + "\n")
            .collect::<String>(),
    );
    Ok(())
}

pub fn kill(node: &mut Node, caller: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let (by_address_alone, shorthand) = (args.len() == 3, [b"addr", args[2], b"skipme", b"no"]);
    let mut options = Options::new(if by_address_alone { &shorthand } else { &args[2..] });
    let (mut filters, mut skips_caller) = (Vec::<Filter>::new(), true);
    while let Some(word) = options.keyword() {
        let value = options.value()?;
        match (&*word, &*keyword(value)) {
            ("id", _) => {
                let id =
                    arguments::at_least(value, 1, "ERR client-id should be greater than 0")? as u64;
                filters.push(Box::new(move |client| client.id == id));
            }
            ("type", _) => filters.push(of_type(value)?),
            ("addr", _) => {
                filters.push(Box::new(move |client| client.peer.address.as_bytes() == value))
            }
            ("laddr", _) => {
                filters.push(Box::new(move |client| client.peer.local_address.as_bytes() == value))
            }
            ("user", _) if node.acl.user(value).is_none() => {
                return fail(format!("ERR No such user '{}'", text(value)));
            }
            ("user", _) => {
                filters.push(Box::new(move |client| client.user.borrow().name.as_bytes() == value))
            }
            ("skipme", answer @ ("yes" | "no")) => skips_caller = answer == "yes",
            _ => return Err(Stop::SYNTAX),
        }
    }
    let mut victims = select(node, &filters);
    victims.retain(|&victim| victim != caller || !skips_caller);
    victims.iter().for_each(|&victim| node.clients[victim].dismiss(victim == caller));
    match (by_address_alone, victims.len()) {
        (false, count) => reply.count(count),
        (true, 0) => return fail("ERR No such client"),
        (true, _) => reply.ok(),
    }
    Ok(())
}
