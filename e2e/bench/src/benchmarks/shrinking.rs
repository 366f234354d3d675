//! Resident memory after nine keys in ten are deleted at random, beside a new node with the rest.

use std::hash::{BuildHasher, RandomState};
use std::thread;
use std::time::Duration;

use slotwise_e2e::{Program, command};

use crate::load::{self, KEYS, numbered};
use crate::process::resident;
use crate::report::Figure;

const WAIT: Duration = Duration::from_secs(15);

pub fn run(program: &Program) -> Vec<Figure> {
    let (chance, value) = (RandomState::new(), "x".repeat(32));
    let keys = (0..KEYS).map(|number| numbered("key:", number));
    let (kept, deleted): (Vec<_>, Vec<_>) =
        keys.partition(|key| chance.hash_one(key).is_multiple_of(10));
    let (old, new) = (load::lone_node(program), load::lone_node(program));
    load::fill(&old, "key:", 0..KEYS, value.len());
    load::write_all(&old, deleted.iter().map(|key| command(&["DEL", key])));
    load::write_all(&new, kept.iter().map(|key| command(&["SET", key, &value])));
    thread::sleep(WAIT);
    let ratio = resident(old.pid()) / resident(new.pid());
    vec![Figure::cost("resident memory 15 s later, over a new node's", ratio)]
}
