//! Whatever state commands can reach, it survives every way in which the node writes and loads it.
//!
//! `SEEDS=0..1000` runs more seeds, and `SEEDS=17` one.

mod earlier_files;
mod extremes;
mod payloads;
mod state;
mod ways;

use std::ops::Range;

use slotwise_commands::{FAMILIES, Flags, Spec};

use extremes::{Extremes, TEMPLATES};
use ways::{Node, assert_survives};

fn seeds() -> Range<u64> {
    let Ok(seeds) = std::env::var("SEEDS") else { return 0..48 };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number or a range");
    match seeds.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    }
}

#[test]
fn what_extreme_commands_leave_survives_every_round_trip() {
    for seed in seeds() {
        let (mut extremes, mut primary, mut replica) =
            (Extremes::new(seed), Node::primary(), Node::replica());
        for step in 0..200 {
            let command = extremes.command();
            primary.pass_time(extremes.pause());
            let _ = primary.run(&command);
            let context = format!("SEEDS={seed}, step {step}, {}", ways::show(&command));
            let recorded = primary.take_recorded();
            replica.replay(&recorded, &context);
            state::assert_same_but_for_times(&primary.store, &replica.store, &context);
            if !recorded.is_empty() {
                assert_survives(&primary.store, &context);
            }
        }
    }
}

#[test]
fn every_command_that_writes_is_tried() {
    let tried = |name: &str| {
        let start = format!("{} ", name.replace('|', " "));
        TEMPLATES.iter().flat_map(|family| *family).any(|template| template.starts_with(&start))
    };
    for family in FAMILIES {
        for spec in family.rows.iter().map(|row| Spec::new(family.group, row)) {
            let writes = spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
            assert!(!writes || tried(spec.name), "{} has no template", spec.name);
        }
    }
}

#[test]
fn the_counts_of_a_stream_stop_at_their_limit() {
    let (mut primary, max) = (Node::primary(), i64::MAX);
    for line in [
        "xadd s 1-1 a 1",
        &format!("xsetid s 1-1 entriesadded {max}"),
        "xadd s 2-1 a 1",
        &format!("xgroup create s g 1-1 entriesread {max}"),
        "xreadgroup group g c streams s >",
        &format!("xclaim s g c 0 2-1 retrycount {max}"),
        "xclaim s g c 0 2-1",
        "xreadgroup group g c streams s 0",
    ] {
        primary.run_line(line).unwrap();
    }
    assert_eq!(state::stream_counts(&primary.store, b"s"), [Some(max as u64); 3]);
    assert_survives(&primary.store, "counts");
    let mut replica = Node::replica();
    replica.replay(&primary.take_recorded(), "counts");
    state::assert_same_but_for_times(&primary.store, &replica.store, "counts");
}

#[test]
fn long_records_do_not_share_a_block_whose_size_could_overflow() {
    let (mut primary, value) = (Node::primary(), "v".repeat(600_000));
    (0..5).for_each(|_| primary.run_line(&format!("xadd s * field {value}")).unwrap());
    let entry = primary.store.peek(b"s").unwrap();
    let blocks = slotwise_commands::codec::dump(entry, true).unwrap()[1];
    assert_eq!(blocks, 3);
    assert_survives(&primary.store, "long records");
}

#[test]
fn a_restored_value_is_recorded_in_a_form_that_stock_servers_take() {
    let dump = |members: &[&str]| slotwise_rdb::dump(true, |out| out.set(members.len(), members));
    let (odd, plain) = (dump(&["a", "a"]).unwrap(), dump(&["a"]).unwrap());
    let mut primary = Node::primary();
    primary.run(&[&b"restore"[..], b"k", b"0", &odd]).unwrap();
    assert!(primary.take_recorded().windows(plain.len()).any(|bytes| bytes == plain));
}
