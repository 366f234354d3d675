//! The clients of a node, and what each has asked to be.

pub mod modes;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use rustc_hash::FxHashSet;
use slotwise_commands::arguments::{keyword, text};
use slotwise_commands::{Outcome, Stop, fail};
use slotwise_host::Instant;
use slotwise_resp::{Protocol, Reply};
use slotwise_settings::{BufferLimit, Settings};
use tracing::warn;

use self::modes::{Handshake, TrackingMode, Transaction, Wait};
use crate::acl::user::User;
use crate::system::wire::Wire;
use crate::table::Command;

/// A connection to the TLS port has this long to finish its handshake.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

/// Names a client for as long as it is connected. Whoever keeps one lets go of it before
/// [`Clients::remove`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Handle(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Normal,
    Replica,
    /// Our primary, or the AOF. Its commands are past events, which nothing may refuse.
    Source,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// Off for this many commands, the running one included.
    Skip(u8),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closing {
    No,
    AfterReply,
    Now,
}

#[derive(Default)]
pub struct Peer {
    /// Empty for a Unix socket.
    pub ip: String,
    pub address: String,
    pub local_address: String,
    pub descriptor: i32,
    pub is_local: bool,
    pub tls: bool,
}

pub struct Client {
    pub id: u64,
    pub role: Role,
    pub peer: Peer,
    pub wire: Option<Rc<RefCell<Wire>>>,
    pub name: String,
    pub library: [String; 2],
    pub created: Instant,
    pub last_active: Instant,
    pub last_command: Option<&'static Command>,

    pub user: Rc<RefCell<User>>,
    pub authenticated: bool,
    pub database: usize,
    pub replies: Replies,
    pub readonly: bool,
    pub asking: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    pub subscribed: bool,
    pub transaction: Option<Transaction>,
    pub tracking: Option<TrackingMode>,
    pub handshake: Handshake,

    /// Output that did not come from the running command. It also holds the protocol version.
    inbox: Reply,
    /// Output that the connection has taken and not yet sent.
    pub unsent: usize,
    over_soft_limit_since: Option<Instant>,
    pub waker: Waker,
    pub closing: Closing,
    pub wait: Option<Wait>,
    /// The replication offset and the position in the AOF after its last write.
    pub written: (u64, u64),
    /// The position in the AOF after the last change that its unsent output shows.
    pub shown: u64,
    /// What that was when the output began to wait, or zero.
    pub first_shown: u64,
    /// Whether that output acknowledges a write which a successor of this primary may lack.
    pub awaits_fence: bool,
}

impl Client {
    pub fn protocol(&self) -> Protocol {
        self.inbox.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol, reply: &mut Reply) {
        (self.inbox.protocol, reply.protocol) = (protocol, protocol);
    }

    /// Adds output from outside the client's own command.
    pub fn deliver(&mut self, settings: &Settings, write: impl FnOnce(&mut Reply)) {
        if self.closing == Closing::No {
            write(&mut self.inbox);
            self.check_output(settings);
            self.waker.wake_by_ref();
        }
    }

    #[inline]
    pub fn collect_inbox(&mut self, reply: &mut Reply) {
        if !self.inbox.bytes().is_empty() {
            reply.raw(self.inbox.bytes());
            self.inbox.bytes_mut().clear();
            self.inbox.bytes_mut().shrink_to(16 * 1024);
        }
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        !self.inbox.bytes().is_empty()
    }

    pub fn output(&self) -> usize {
        self.unsent + self.inbox.bytes().len()
    }

    pub fn input(&self) -> usize {
        self.wire
            .as_ref()
            .and_then(|wire| Some(wire.try_borrow().ok()?.requests.buffered()))
            .unwrap_or(0)
    }

    pub fn memory(&self) -> usize {
        size_of::<Client>()
            + self.input()
            + self.output()
            + self.transaction.as_ref().map_or(0, |queue| queue.bytes)
    }

    pub fn check_output(&mut self, settings: &Settings) {
        let limits = &settings.client_output_buffer_limit;
        self.check_against(
            if self.subscribed { limits.pubsub } else { limits.normal },
            self.output() as u64,
        );
    }

    pub fn check_against(&mut self, limit: BufferLimit, output: u64) {
        let over = |limit| limit > 0 && output > limit;
        self.over_soft_limit_since =
            over(limit.soft).then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        let too_long = self
            .over_soft_limit_since
            .is_some_and(|since| since.elapsed().as_secs() > limit.soft_seconds);
        if (over(limit.hard) || too_long) && self.closing != Closing::Now {
            warn!(
                "Closing the client at {}: its {output} unread bytes are over client-output-buffer-limit",
                self.peer.address
            );
            self.close();
        }
    }

    /// The client stays in the table until its task has noticed.
    pub fn close(&mut self) {
        self.closing = Closing::Now;
        self.waker.wake_by_ref();
    }

    /// As `close`, but the running client gets its reply first.
    pub fn dismiss(&mut self, is_running: bool) {
        if is_running { self.closing = self.closing.max(Closing::AfterReply) } else { self.close() }
    }

    pub fn inbox(&mut self) -> &mut Reply {
        &mut self.inbox
    }
}

#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    free: Vec<Handle>,
    by_id: BTreeMap<u64, Handle>,
    last_id: u64,
    round: usize,
    /// Those whose next command cannot run yet.
    held: FxHashSet<Handle>,
    pub monitors: Vec<Handle>,
}

impl Clients {
    pub fn add(&mut self, role: Role, peer: Peer, user: Rc<RefCell<User>>) -> Handle {
        self.last_id += 1;
        let (now, authenticated) =
            (Instant::now(), role == Role::Source || user.borrow().is_open());
        let client = Client {
            id: self.last_id,
            role,
            peer,
            wire: None,
            name: String::new(),
            library: Default::default(),
            created: now,
            last_active: now,
            last_command: None,
            user,
            authenticated,
            database: 0,
            replies: Replies::On,
            readonly: false,
            asking: false,
            no_touch: false,
            no_evict: false,
            subscribed: false,
            transaction: None,
            tracking: None,
            handshake: Handshake::default(),
            inbox: Reply::default(),
            unsent: 0,
            over_soft_limit_since: None,
            waker: Waker::noop().clone(),
            closing: Closing::No,
            wait: None,
            written: (0, 0),
            shown: 0,
            first_shown: 0,
            awaits_fence: false,
        };
        let handle = self.free.pop().unwrap_or(Handle(self.slots.len()));
        self.slots.resize_with(self.slots.len().max(handle.0 + 1), || None);
        self.slots[handle.0] = Some(Box::new(client));
        self.by_id.insert(self.last_id, handle);
        handle
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn find(&self, id: u64) -> Option<Handle> {
        self.by_id.get(&id).copied().filter(|&handle| self[handle].closing != Closing::Now)
    }

    /// From the oldest to the newest, without those that are about to go.
    pub fn handles(&self) -> Vec<Handle> {
        self.by_id.keys().filter_map(|&id| self.find(id)).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots.iter().flatten().map(Box::as_ref).filter(|client| client.closing != Closing::Now)
    }

    pub fn hold(&mut self, client: Handle) {
        self.held.insert(client);
    }

    pub fn is_held(&self, client: Handle) -> bool {
        self.held.contains(&client)
    }

    /// Lets every held client try again.
    pub fn release(&mut self) {
        for client in std::mem::take(&mut self.held) {
            self[client].waker.wake_by_ref();
        }
    }

    /// Settles the replies that wait at the fence, once it is known whether their writes are kept.
    /// An error would make a client repeat a write that may have survived, so it is closed.
    pub fn settle_fenced(&mut self, are_kept: bool) {
        for client in self.slots.iter_mut().flatten().filter(|client| client.awaits_fence) {
            client.awaits_fence = false;
            if are_kept { client.waker.wake_by_ref() } else { client.close() }
        }
    }

    /// Nothing else may hold the handle any more.
    pub fn remove(&mut self, client: Handle) {
        self.by_id.remove(&self[client].id.clone());
        self.held.remove(&client);
        self.slots[client.0] = None;
        self.free.push(client);
    }
}

impl Index<Handle> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, handle: Handle) -> &Client {
        self.slots[handle.0].as_ref().expect("the client is connected")
    }
}

impl IndexMut<Handle> for Clients {
    #[inline]
    fn index_mut(&mut self, handle: Handle) -> &mut Client {
        self.slots[handle.0].as_mut().expect("the client is connected")
    }
}

/// Looks after a tenth of the clients, so that each has its turn once a second.
pub fn tick(clients: &mut Clients, settings: &Settings) {
    clients.round = (clients.round + 1) % 10;
    for handle in (clients.round..clients.slots.len()).step_by(10).map(Handle) {
        let occupied = clients.is_held(handle) || clients.monitors.contains(&handle);
        let Some(client) =
            clients.slots[handle.0].as_mut().filter(|client| client.role == Role::Normal)
        else {
            continue;
        };
        client.check_output(settings);
        if let Some(wire) = client.wire.as_ref().filter(|_| client.unsent == 0) {
            wire.borrow_mut().shrink();
        }
        let handshaking = client.wire.as_ref().is_some_and(|wire| wire.borrow().is_handshaking());
        if handshaking && client.created.elapsed() > HANDSHAKE_DEADLINE {
            client.close();
        }
        let idle = !occupied && client.wait.is_none() && !client.subscribed;
        if idle && (1..=client.last_active.elapsed().as_secs()).contains(&settings.timeout) {
            client.close();
        }
    }
    // Most reasons to hold a client announce their end. This covers any that lapses by itself.
    clients.release();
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

pub fn on_or_off(argument: &[u8]) -> Outcome<bool> {
    match &*keyword(argument) {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(Stop::SYNTAX),
    }
}
