//! CLUSTER MIGRATESLOTS, of half of two million small keys and of one hash of two million fields.

use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Program, Server, command};
use slotwise_slot::Slot;

use crate::process::{pinging, resident, resident_with_children, time_until};
use crate::report::Figure;

const COUNT: usize = 2_000_000;

pub fn run(program: &Program) -> Vec<Figure> {
    if !moves_atomically(program) {
        return Vec::new();
    }
    let value = "x".repeat(32);
    let in_first_shard = |key: &String| Slot::of(key.as_bytes()).index() < Slot::COUNT / 2;
    let keys = (0..).map(|number| format!("key:{number:012}")).filter(in_first_shard);
    let fields =
        (0..).map(|number| command(&["HSET", "{b}", &format!("field:{number:010}"), &value]));
    let mut figures =
        measure("small keys", program, keys.map(|key| command(&["SET", &key, &value])));
    figures.extend(measure("one hash", program, fields));
    figures
}

/// Redis has no such command.
fn moves_atomically(program: &Program) -> bool {
    let server = Server::of(program).clustered().start();
    server.client().call(&["CLUSTER", "GETSLOTMIGRATIONS"]).as_items().is_some()
}

/// Fills the first of two shards, and moves half of its slots to the other.
fn measure(what: &str, program: &Program, writes: impl Iterator<Item = Vec<u8>>) -> Vec<Figure> {
    let cluster = Cluster::with_shards(2).programs([program.clone()]).start();
    let (source, target) = (&cluster[0], &cluster[1]);
    let (mut client, empty) = (source.client(), resident(target.pid()));
    client.pipeline(writes.take(COUNT));
    let (keys, before) = (client.int(&["DBSIZE"]), resident(source.pid()));

    let (request, mut peaks) = (
        ["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "0", "4095", "NODE", &target.id()],
        [before, empty],
    );
    let (took, worst) = pinging(&[source, target], || {
        let started = Instant::now();
        client.ok(&request);
        time_until(started, Duration::from_millis(20), || {
            peaks = [
                peaks[0].max(resident_with_children(source.pid())),
                peaks[1].max(resident(target.pid())),
            ];
            has_succeeded(source)
        })
    });
    let share = target.client().int(&["DBSIZE"]) as f64 / keys as f64;
    let moved = (before - empty) * share;
    vec![
        Figure::cost(format!("{what}: duration, ms"), took),
        Figure::cost(format!("{what}: worst PING on either node, ms"), worst),
        Figure::cost(
            format!("{what}: peak growth of both nodes over the moved data"),
            (peaks[0] - before + peaks[1] - empty) / moved,
        ),
    ]
}

fn has_succeeded(server: &Server) -> bool {
    let moves = server.client().call(&["CLUSTER", "GETSLOTMIGRATIONS"]);
    let mut fields =
        moves.as_items().into_iter().flatten().flat_map(|each| each.as_items()).flatten();
    fields.any(|field| field.as_str() == Some("success"))
}
