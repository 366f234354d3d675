//! Clients that wait: for a key, for replicas, or for a task. Those on a key are served in the
//! order in which they came, right after the command that gave it a value.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use slotwise_commands::{Args, Block};
use slotwise_host::Instant;
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use crate::clients::modes::{Awaited, Wait};
use crate::clients::{Client, Clients, Handle, Replies};
use crate::system::alarm::Alarm;
use crate::table::{Command, DatabaseKey};

#[derive(Default)]
pub struct Blocked {
    queues: HashMap<DatabaseKey, BTreeMap<u64, Handle>>,
    last_turn: u64,
    ready: VecDeque<DatabaseKey>,
    for_acks: Vec<Handle>,
    deadlines: BTreeSet<(Instant, Handle)>,
    /// Rung by the first deadline.
    pub alarm: Alarm,
}

impl Blocked {
    #[inline]
    pub fn keys(&self) -> usize {
        self.queues.len()
    }

    /// How many keys have a waiter that their deletion would wake.
    pub fn keys_needed(&self, clients: &Clients) -> usize {
        let needs = |&client: &Handle| {
            let awaited = clients[client].wait.as_ref().map(|wait| &wait.awaited);
            matches!(awaited, Some(Awaited::Keys { block, .. }) if block.needs_keys)
        };
        self.queues.values().filter(|queue| queue.values().any(needs)).count()
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn key_changed(&mut self, place: &DatabaseKey) {
        if self.queues.contains_key(place) && self.ready.back() != Some(place) {
            self.ready.push_back(place.clone());
        }
    }

    pub fn all_changed(&mut self) {
        let sorted: BTreeSet<_> = self.queues.keys().cloned().collect();
        self.ready.extend(sorted);
    }

    pub fn pop_ready(&mut self) -> Option<DatabaseKey> {
        self.ready.pop_front()
    }

    /// The first client in a key's queue from some turn on, with its own turn.
    pub fn in_line(&self, place: &DatabaseKey, from: u64) -> Option<(u64, Handle)> {
        self.queues.get(place)?.range(from..).next().map(|(&turn, &client)| (turn, client))
    }

    pub fn for_acks(&self) -> Vec<Handle> {
        self.for_acks.clone()
    }

    /// A client whose time is up. If there is none, the alarm is set for the next.
    pub fn pop_overdue(&mut self, now: Instant) -> Option<Handle> {
        let &(deadline, _) = self.deadlines.first()?;
        if deadline > now {
            self.alarm.ring_by(deadline);
            return None;
        }
        self.deadlines.pop_first().map(|(_, client)| client)
    }
}

pub fn wait(
    blocked: &mut Blocked,
    clients: &mut Clients,
    client: Handle,
    awaited: Awaited,
    timeout: Option<Duration>,
) {
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    if let Awaited::Acks(_) = awaited {
        blocked.for_acks.push(client);
    }
    let earlier = clients[client].wait.replace(Wait { awaited, deadline });
    if let Some(deadline) = earlier.and_then(|earlier| earlier.deadline) {
        blocked.deadlines.remove(&(deadline, client));
    }
    if let Some(deadline) = deadline {
        blocked.deadlines.insert((deadline, client));
        blocked.alarm.ring_by(deadline);
    }
}

pub fn block(
    blocked: &mut Blocked,
    clients: &mut Clients,
    client: Handle,
    command: &'static Command,
    args: Args,
    mut block: Box<Block>,
) {
    blocked.last_turn += 1;
    let (turn, database, timeout) = (blocked.last_turn, clients[client].database, block.timeout);
    for key in &block.keys {
        blocked.queues.entry((database, key.clone())).or_default().insert(turn, client);
    }
    let args = block
        .retry
        .take()
        .unwrap_or_else(|| args.iter().map(|argument| argument.to_vec()).collect());
    wait(blocked, clients, client, Awaited::Keys { block, command, args, turn }, timeout);
}

pub fn finish_wait(
    blocked: &mut Blocked,
    clients: &mut Clients,
    settings: &Settings,
    client: Handle,
    answer: impl FnOnce(&mut Reply),
) {
    let Some(wait) = clients[client].wait.take() else { return };
    if let Some(deadline) = wait.deadline {
        blocked.deadlines.remove(&(deadline, client));
    }
    match wait.awaited {
        Awaited::Keys { block, turn, .. } => {
            for key in block.keys {
                let place = (clients[client].database, key);
                if blocked
                    .queues
                    .get_mut(&place)
                    .is_some_and(|queue| queue.remove(&turn).is_some() && queue.is_empty())
                {
                    blocked.queues.remove(&place);
                }
            }
        }
        Awaited::Acks(_) => blocked.for_acks.retain(|&waiting| waiting != client),
        Awaited::Task => {}
    }
    let client = &mut clients[client];
    client.last_active = Instant::now();
    if client.replies != Replies::Off {
        client.deliver(settings, answer);
    }
    client.waker.wake_by_ref();
}

/// Ends the waits for which `refuse`, given the command and the first key, has an error.
pub fn redirect_blocked(
    blocked: &mut Blocked,
    clients: &mut Clients,
    settings: &Settings,
    refuse: impl Fn(&Client, &Command, &[u8]) -> Option<String>,
) {
    let waiting: BTreeSet<Handle> =
        blocked.queues.values().flat_map(|queue| queue.values().copied()).collect();
    for client in waiting {
        if let Some(Awaited::Keys { block, command, .. }) =
            clients[client].wait.as_ref().map(|wait| &wait.awaited)
            && let Some(error) = refuse(&clients[client], command, &block.keys[0])
        {
            finish_wait(blocked, clients, settings, client, |reply| reply.error(error));
        }
    }
}
