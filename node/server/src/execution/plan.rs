//! Looks ahead through a batch of commands, and has the processor fetch all that they will read.
//!
//! In a large keyspace a lookup is mostly waiting for memory. Here the waits of a batch overlap.

use slotwise_commands::{Args, Store};
use slotwise_keyspace::{Database, Key, Layout, Place};
use slotwise_resp::{Request, Requests};
use smallvec::SmallVec;

use crate::clients::Client;
use crate::table::{Command, Table};

pub const BATCH: usize = 32;
/// More would push each other out of the cache before their turn.
const MOST_KEYS: usize = 512;

/// What is worked out for a command ahead of its turn.
#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub command: Option<&'static Command>,
    /// The position and the place of its key, if it has just one.
    key: Option<(usize, Place)>,
}

impl Plan {
    #[inline]
    pub fn key<'a>(&self, args: Args<'a>) -> Option<Key<'a>> {
        self.key.map(|(at, place)| Key { bytes: args[at], place })
    }

    fn member<'a>(&self, request: Request<'a>) -> Option<(Key<'a>, &'a [u8])> {
        let (position, (at, place)) = self.command?.spec.member.zip(self.key)?;
        let count = request.arguments().len();
        let position =
            if position < 0 { count.checked_add_signed(position)? } else { position as usize };
        Some((Key { bytes: request.argument(at)?, place }, request.argument(position)?))
    }
}

pub fn plan(
    store: &Store,
    table: &'static Table,
    client: &Client,
    requests: &Requests,
) -> [Plan; BATCH] {
    let (mut plans, count, layout) =
        ([Plan::default(); BATCH], requests.ready().min(BATCH), store.keyspace.layout());
    let (mut last_name, mut command, mut other_keys) = (&[][..], None, Vec::new());
    for (index, plan) in plans[..count].iter_mut().enumerate() {
        let request = requests.get(index);
        let name = request.argument(0).unwrap_or_default();
        if name != last_name {
            (last_name, command) = (name, table.by_name(name));
        }
        plan.command = command;
        let Some(command) = command else { continue };
        match command.spec.only_key {
            Some(at) => plan.key = request.argument(at).map(|key| (at, layout.key(key).place)),
            None => place_keys(command, request, layout, &mut other_keys),
        }
    }
    if count + other_keys.len() > 1 {
        let database = &store.keyspace[client.database];
        prefetch(database, &plans[..count], requests, &other_keys);
    }
    plans
}

fn place_keys(command: &Command, request: Request, layout: Layout, places: &mut Vec<Place>) {
    if command.spec.keys.is_empty() || !command.spec.accepts(request.arguments().len()) {
        return;
    }
    let args: SmallVec<[&[u8]; 16]> = request.arguments().collect();
    command.spec.for_each_key(&args, |key, _| {
        places.extend((places.len() < MOST_KEYS).then(|| layout.key(key).place));
    });
}

fn prefetch(database: &Database, plans: &[Plan], requests: &Requests, other_keys: &[Place]) {
    database.prefetch(plans.iter().filter_map(|plan| Some(plan.key?.1)));
    database.prefetch(other_keys.iter().copied());
    let has_member =
        |plan: &Plan| plan.command.is_some_and(|command| command.spec.member.is_some());
    let plans = plans.iter().enumerate().filter(|(_, plan)| has_member(plan));
    database.prefetch_members(plans.filter_map(|(index, plan)| plan.member(requests.get(index))));
}
