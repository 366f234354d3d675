//! The episodes in which a ledger's slot moves to another shard.

use std::time::Duration;

use fastrand::Rng;
use slotwise_e2e::{Server, happens_within, wait_for, wait_until};
use slotwise_slot::Slot;

use crate::check::Promise;
use crate::episodes::{Cast, dwell, fail_over, pick};
use crate::ledger::TAGS;
use crate::stage::{NODE_TIMEOUT, SHARDS, Stage};

struct Move {
    slot: String,
    /// The shards of the source and the target.
    shards: [usize; 2],
}

pub fn is_moving(server: &Server) -> bool {
    let state = server.newest_move("state");
    state.as_str().is_some_and(|state| !["success", "failed", "cancelled"].contains(&state))
}

impl Move {
    fn choose(stage: &Stage, rng: &mut Rng) -> Move {
        let slot = Slot::of(pick(rng, &TAGS[SHARDS..]).as_bytes());
        let owner = stage.cluster[0].nodes().into_iter().find(|line| line.slots.contains(slot));
        let source = stage.ids.iter().position(|id| *id == owner.as_ref().unwrap().id).unwrap();
        let shards = [source % SHARDS, (source + rng.usize(1..SHARDS)) % SHARDS];
        println!("  slot {slot} moves from shard {} to shard {}", shards[0], shards[1]);
        Move { slot: slot.to_string(), shards }
    }

    fn primaries(&self, stage: &Stage) -> [usize; 2] {
        self.shards.map(|shard| stage.roles(shard)[0])
    }

    fn start_atomically(&self, stage: &Stage) -> [usize; 2] {
        let ([source, target], slot) = (self.primaries(stage), &self.slot);
        let command =
            ["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", &stage.ids[target]];
        println!("  MIGRATESLOTS gives {:?}", stage.ask(source, &command));
        [source, target]
    }

    fn maybe_fail_over(&self, stage: &Stage, rng: &mut Rng) {
        if rng.bool() {
            fail_over(stage, stage.roles(pick(rng, &self.shards))[1]);
        }
    }

    /// Gives `None` if a node refuses, as it may until it has heard of a failover.
    fn set(&self, stage: &Stage, member: usize, state: &str, other: usize) -> Option<()> {
        let command = ["CLUSTER", "SETSLOT", &self.slot, state, &stage.ids[other]];
        stage.ask(member, &command).as_str().map(drop)
    }

    /// Opens the slot on the present primaries and moves some keys. Returns whether any were left.
    fn carry(&self, stage: &Stage) -> Option<bool> {
        let [source, target] = self.primaries(stage);
        self.set(stage, target, "IMPORTING", source)?;
        self.set(stage, source, "MIGRATING", target)?;
        let keys = stage.ask(source, &["CLUSTER", "GETKEYSINSLOT", &self.slot, "40"]);
        let (keys, port) = (keys.as_items()?, stage.cluster[target].port().to_string());
        if keys.is_empty() {
            return Some(false);
        }
        let mut command = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "100000", "REPLACE", "KEYS"];
        command.extend(keys.iter().map(|key| key.as_str().unwrap()));
        stage.ask(source, &command).as_str().map(|_| true)
    }
}

pub fn atomic(stage: &mut Stage, _: Cast, rng: &mut Rng) -> Promise {
    let moving = Move::choose(stage, rng);
    let [source, _] = moving.start_atomically(stage);
    dwell(rng, 0..1000);
    moving.maybe_fail_over(stage, rng);
    wait_until("the move ends", || !is_moving(&stage.cluster[source]));
    Promise::Everything
}

/// No crash falls in here. By its design, MIGRATE deletes a key that only the target's primary has.
pub fn key_by_key(stage: &mut Stage, _: Cast, rng: &mut Rng) -> Promise {
    let (moving, halt) = (Move::choose(stage, rng), rng.usize(..5));
    for batch in 0.. {
        if !wait_for("keys move", || moving.carry(stage)) {
            break;
        }
        if batch == halt {
            moving.maybe_fail_over(stage, rng);
        }
        dwell(rng, 0..200);
    }
    let [source, target] = moving.primaries(stage);
    for member in [target, source] {
        wait_for("the slot is closed", || moving.set(stage, member, "NODE", target));
    }
    Promise::Everything
}

pub fn crash(stage: &mut Stage, _: Cast, rng: &mut Rng) -> Promise {
    let moving = Move::choose(stage, rng);
    let [source, target] = moving.start_atomically(stage);
    stage.be_watchful();
    if rng.bool() {
        dwell(rng, 0..1000);
    } else {
        // The target's move ends with its claim, which the others may not have heard yet.
        let target = &stage.cluster[target];
        happens_within(Duration::from_secs(1), || is_moving(target));
        let mut polls = 0..5000;
        while is_moving(target) && polls.next().is_some() {}
    }
    stage.kill(pick(rng, &[source, target]));
    dwell(rng, 0..2 * NODE_TIMEOUT);
    Promise::Confirmed
}
