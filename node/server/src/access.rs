//! Logging in, and what follows when a user is denied something or is changed.

use std::rc::Rc;

use slotwise_commands::arguments::text;
use slotwise_commands::{Outcome, Stop, fail};
use slotwise_settings::Settings;

use crate::acl::log::Incident;
use crate::acl::selector::Denial;
use crate::acl::{self, Acl};
use crate::clients::{Client, Clients, Handle};
use crate::observers::{self, Observers};
use crate::pubsub::{Kind, PubSub};
use crate::table::Command;

/// What it takes to let a client in, or to write down who was kept out.
pub struct Door<'a> {
    pub acl: &'a mut Acl,
    pub clients: &'a mut Clients,
    pub observers: &'a Observers,
    pub settings: &'a Settings,
    pub now: i64,
}

#[inline]
pub fn needs_login(acl: &Acl, client: &Client) -> bool {
    !client.authenticated && !acl.is_open()
}

pub fn log_in(door: &mut Door, client: Handle, name: &[u8], password: &[u8]) -> Outcome {
    let Some(user) = door.acl.user(name).filter(|user| user.borrow().accepts(password)) else {
        record(
            door,
            client,
            Incident {
                reason: "auth",
                context: "toplevel",
                object: b"AUTH".into(),
                user: text(name).into(),
            },
        );
        return fail("WRONGPASS invalid username-password pair or user is disabled.");
    };
    (door.clients[client].user, door.clients[client].authenticated) = (Rc::clone(user), true);
    Ok(())
}

#[cold]
pub fn deny(
    door: &mut Door,
    client: Handle,
    command: &Command,
    denial: Denial,
    context: &'static str,
) -> Stop {
    let user = door.clients[client].user.borrow().name.clone();
    let (reason, object, message) = match denial {
        Denial::Command => {
            ("command", command.spec.name.as_bytes(), acl::explain(&user, command, denial))
        }
        Denial::Key(key) => ("key", key, "No permissions to access a key".into()),
        Denial::Channel(channel) => {
            ("channel", channel, "No permissions to access a channel".into())
        }
    };
    record(door, client, Incident { reason, context, object: object.into(), user });
    Stop::error(format!("NOPERM {message}"))
}

fn record(door: &mut Door, client: Handle, incident: Incident) {
    let client =
        observers::describe(&door.observers.pubsub, &door.observers.watches, door.clients, client);
    door.acl.log.add(incident, client, door.now, door.settings.acllog_max_len);
}

/// Closes the connections whose user is gone, or may no longer hear what they are subscribed to.
pub fn enforce(acl: &Acl, pubsub: &PubSub, clients: &mut Clients, caller: Option<Handle>) {
    for handle in clients.handles() {
        let client = &clients[handle];
        let user = client.user.borrow();
        let allowed = |kind: Kind, name: &Vec<u8>| {
            user.selectors
                .iter()
                .any(|selector| selector.allows_channel(name, kind == Kind::Pattern))
        };
        let may_listen = Kind::ALL
            .into_iter()
            .all(|kind| pubsub.of(handle, kind).iter().all(|name| allowed(kind, name)));
        let stays = may_listen && acl.user(user.name.as_bytes()).is_some();
        drop(user);
        if !stays {
            clients[handle].dismiss(Some(handle) == caller);
        }
    }
}
