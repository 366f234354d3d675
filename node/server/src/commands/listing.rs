//! Describing connections, and choosing some to close.

use slotwise_commands::arguments::{self, Options, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use crate::acl::Acl;
use crate::clients::{Client, Clients, Handle, Role};
use crate::observers;
use crate::pubsub::PubSub;
use crate::watches::Watches;

pub fn info(
    pubsub: &PubSub,
    watches: &Watches,
    clients: &Clients,
    client: Handle,
    reply: &mut Reply,
) -> Outcome {
    reply.text(observers::describe(pubsub, watches, clients, client) + "\n");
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
fn select(clients: &Clients, filters: &[Filter]) -> Vec<Handle> {
    let chosen = |client: &Client| {
        !client.peer.address.is_empty() && filters.iter().all(|filter| filter(client))
    };
    clients.handles().into_iter().filter(|&handle| chosen(&clients[handle])).collect()
}

pub fn list(
    pubsub: &PubSub,
    watches: &Watches,
    clients: &Clients,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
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
        select(clients, &[filter])
            .into_iter()
            .map(|client| observers::describe(pubsub, watches, clients, client) + "\n")
            .collect::<String>(),
    );
    Ok(())
}

pub fn kill(
    acl: &Acl,
    clients: &mut Clients,
    caller: Handle,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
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
            ("user", _) if acl.user(value).is_none() => {
                return fail(format!("ERR No such user '{}'", text(value)));
            }
            ("user", _) => {
                filters.push(Box::new(move |client| client.user.borrow().name.as_bytes() == value))
            }
            ("skipme", answer @ ("yes" | "no")) => skips_caller = answer == "yes",
            _ => return Err(Stop::SYNTAX),
        }
    }
    let mut victims = select(clients, &filters);
    victims.retain(|&victim| victim != caller || !skips_caller);
    victims.iter().for_each(|&victim| clients[victim].dismiss(victim == caller));
    match (by_address_alone, victims.len()) {
        (false, count) => reply.count(count),
        (true, 0) => return fail("ERR No such client"),
        (true, _) => reply.ok(),
    }
    Ok(())
}
