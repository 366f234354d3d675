//! From one million keys to ten, spread over all slots and all under one hash tag.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use slotwise_e2e::{Cluster, Program, Server, command};

use crate::contest::Score;
use crate::load::{self, Generator, KEYS, Traffic, numbered};
use crate::process::{on_core, pinging, resident, time_until};
use crate::report::Figure;

const MANY: usize = 10 * KEYS;
/// The machine itself delays some PINGs, and this shows by how much.
const IDLE: Duration = Duration::from_secs(3);
/// Time enough for a slow server to be given a million deadlines.
const NOTICE: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(50);

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    let layouts = [("all slots", "key:"), ("one slot", "{k}:")].into_iter();
    layouts
        .flat_map(|(layout, prefix)| {
            let figures = on_core(1, || measure(program, generator, prefix));
            figures.map(|(label, value)| Figure::cost(format!("{layout}: {label}"), value))
        })
        .collect()
}

fn measure(program: &Program, generator: &Generator, prefix: &str) -> [(&'static str, f64); 7] {
    let [few, many] =
        &load::lone_nodes(&Cluster::with_shards(1), &[program.clone(), program.clone()])[..]
    else {
        unreachable!("each program has its node")
    };
    let empty = resident(few.pid());
    [few, many].into_iter().for_each(|server| load::fill(server, prefix, 0..KEYS, 32));
    let ((), growing) = pinging(&[many], || load::fill(many, prefix, KEYS..MANY, 32));
    let sizes = [(few, KEYS), (many, MANY)];
    let bytes = sizes.map(|(server, keys)| (resident(server.pid()) - empty) / keys as f64);
    let slowdown = |what: String| {
        let mut scores = [Score::default(), Score::default()];
        for ((server, keys), score) in (0..4).flat_map(|_| sizes.into_iter().zip(0..)) {
            scores[score].take_turn(
                server,
                generator,
                Traffic { keys, ..Traffic::of(&what, 128_000) },
            );
        }
        scores[0].per_cpu_second() / scores[1].per_cpu_second()
    };
    [
        (
            "time of a SET, over that at a million",
            slowdown(format!("SET {prefix}__rand_int__ {}", "x".repeat(32))),
        ),
        ("time of a GET, over that at a million", slowdown(format!("GET {prefix}__rand_int__"))),
        ("bytes per key, over those at a million", bytes[1] / bytes[0]),
        ("worst PING in three idle seconds, ms", pinging(&[many], || thread::sleep(IDLE)).1),
        ("worst PING while growing, ms", growing),
        ("worst PING while a million expire, ms", expire(many, prefix)),
        ("worst PING during FLUSHALL ASYNC, ms", flush(many)),
    ]
}

fn expire(server: &Server, prefix: &str) -> f64 {
    let due = SystemTime::now() + NOTICE;
    let deadline = due.duration_since(SystemTime::UNIX_EPOCH).expect("it is after 1970");
    let deadline = deadline.as_millis().to_string();
    let keys = (0..MANY).step_by(10).map(|number| numbered(prefix, number));
    load::write_all(server, keys.map(|key| command(&["PEXPIREAT", &key, &deadline])));
    let left = due.duration_since(SystemTime::now()).expect("deadlines are set before they pass");
    thread::sleep(left.saturating_sub(POLL));
    let mut client = server.client();
    let all_gone = || client.int(&["DBSIZE"]) as usize == MANY - KEYS;
    pinging(&[server], || time_until(Instant::now(), POLL, all_gone)).1
}

fn flush(server: &Server) -> f64 {
    let mut client = server.client();
    let job = || {
        client.ok(&["FLUSHALL", "ASYNC"]);
        let freed = || client.info("lazyfree_pending_objects").as_deref() == Some("0");
        time_until(Instant::now(), POLL, freed)
    };
    pinging(&[server], job).1
}
