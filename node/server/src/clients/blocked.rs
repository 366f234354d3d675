//! Clients that wait: for a key, for replicas, or for a task. Those on a key are served in the
//! order in which they came, right after the command that gave it a value.

use std::collections::{BTreeMap, HashMap, VecDeque};

use slotwise_commands::Block;

use super::{Clients, Closing};
use crate::execution::{self, Command, DatabaseKey};
use crate::prelude::*;
use crate::replication::AckWait;

pub struct Wait {
    pub awaited: Awaited,
    /// The timer, or the work that is awaited.
    _task: Option<Task>,
}

pub enum Awaited {
    Keys { block: Box<Block>, command: &'static Command, args: Vec<Vec<u8>>, turn: u64 },
    Acks(AckWait),
    Task,
}

#[derive(Default)]
pub struct Blocked {
    queues: HashMap<DatabaseKey, BTreeMap<u64, Handle>>,
    last_turn: u64,
    ready: VecDeque<DatabaseKey>,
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
        self.ready.extend(self.queues.keys().cloned());
    }
}

pub fn wait(node: &mut Node, client: Handle, awaited: Awaited, timeout: Option<Duration>) {
    let timer = timeout.map(|timeout| {
        crate::system::task::after(node.shared, timeout, move |node| time_out(node, client))
    });
    node.clients[client].wait = Some(Wait { awaited, _task: timer });
}

pub fn block(
    node: &mut Node,
    client: Handle,
    command: &'static Command,
    args: Args,
    mut block: Box<Block>,
) {
    node.blocked.last_turn += 1;
    let (turn, database, timeout) =
        (node.blocked.last_turn, node.clients[client].database, block.timeout);
    for key in &block.keys {
        node.blocked.queues.entry((database, key.clone())).or_default().insert(turn, client);
    }
    let args = block
        .retry
        .take()
        .unwrap_or_else(|| args.iter().map(|argument| argument.to_vec()).collect());
    wait(node, client, Awaited::Keys { block, command, args, turn }, timeout);
}

/// Answers OK, or the error, when some work is done. The work goes on if the client leaves.
pub fn defer(
    node: &mut Node,
    client: Handle,
    work: impl Future<Output = Result<(), String>> + 'static,
) {
    let (shared, work) = (node.shared, slotwise_host::task::spawn_awaitable(work));
    let answer = Task::spawn(async move {
        let outcome = work.await;
        let answer = |reply: &mut Reply| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error),
        };
        shared.with(|node| finish_wait(node, client, answer));
    });
    node.clients[client].wait = Some(Wait { awaited: Awaited::Task, _task: Some(answer) });
}

pub fn finish_wait(node: &mut Node, client: Handle, answer: impl FnOnce(&mut Reply)) {
    let Some(wait) = node.clients[client].wait.take() else { return };
    match wait.awaited {
        Awaited::Keys { block, turn, .. } => {
            for key in block.keys {
                let place = (node.clients[client].database, key);
                if node
                    .blocked
                    .queues
                    .get_mut(&place)
                    .is_some_and(|queue| queue.remove(&turn).is_some() && queue.is_empty())
                {
                    node.blocked.queues.remove(&place);
                }
            }
        }
        Awaited::Acks(_) => node.replication.stop_waiting(client),
        Awaited::Task => {}
    }
    let client = &mut node.clients[client];
    client.last_active = Instant::now();
    if client.replies != super::Replies::Off {
        client.deliver(&node.settings, answer);
    }
    client.waker.wake_by_ref();
}

pub fn time_out(node: &mut Node, client: Handle) {
    let mut answer = Reply::new(node.clients[client].protocol());
    match node.clients[client].wait.as_ref().map(|wait| &wait.awaited) {
        Some(Awaited::Acks(acks)) => acks.answer(node, &mut answer),
        _ => answer.null_array(),
    }
    finish_wait(node, client, |reply| reply.raw(answer.bytes()));
}

pub fn serve_ready(node: &mut Node) {
    while !node.pause.holds_writes()
        && let Some(place) = node.blocked.ready.pop_front()
    {
        let mut next_turn = 0;
        while let Some((&turn, &client)) =
            node.blocked.queues.get(&place).and_then(|queue| queue.range(next_turn..).next())
        {
            next_turn = turn + 1;
            retry(node, client, &place);
        }
    }
}

fn retry(node: &mut Node, client: Handle, (database, key): &DatabaseKey) {
    let Some(Awaited::Keys { block, command, args, .. }) =
        node.clients[client].wait.as_ref().map(|wait| &wait.awaited)
    else {
        return;
    };
    let kind = node.store.alive(*database, key).map(|entry| entry.kind());
    if (kind != Some(block.kind) && !block.needs_keys)
        || node.clients[client].closing != Closing::No
    {
        return;
    }
    let (command, args, mut answer) =
        (*command, args.clone(), Reply::new(node.clients[client].protocol()));
    let earlier = node.clients[client].inbox.bytes().len();
    if execution::retry(node, client, command, &execution::borrowed(&args), &mut answer) {
        // Invalidations that the command itself causes follow its reply.
        let caused = node.clients[client].inbox.bytes_mut().split_off(earlier);
        finish_wait(node, client, |reply| reply.raw(answer.bytes()));
        node.clients[client].inbox.raw(&caused);
    }
}

/// Ends the waits for which `refuse`, given the command and the first key, has an error.
pub fn redirect_blocked(
    node: &mut Node,
    refuse: impl Fn(&Node, Handle, &Command, &[u8]) -> Option<String>,
) {
    let waiting: FxHashSet<Handle> =
        node.blocked.queues.values().flat_map(|queue| queue.values().copied()).collect();
    for client in waiting {
        if let Some(Awaited::Keys { block, command, .. }) =
            node.clients[client].wait.as_ref().map(|wait| &wait.awaited)
            && let Some(error) = refuse(node, client, command, &block.keys[0])
        {
            finish_wait(node, client, |reply| reply.error(error));
        }
    }
}
