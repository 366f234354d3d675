//! From one million keys to ten, spread over all slots and all under one hash tag.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use slotwise_e2e::{Program, Server, command};

use crate::load::{self, Generator, KEYS, Traffic, numbered};
use crate::process::{on_core, pinging, resident, time_until};
use crate::report::Figure;

const MANY: usize = 10 * KEYS;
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

fn measure(program: &Program, generator: &Generator, prefix: &str) -> [(&'static str, f64); 6] {
    let cluster = load::lone_node(program);
    let (server, empty) = (&cluster[0], resident(cluster[0].pid()));
    let costs = |keys: usize| {
        let bytes = (resident(server.pid()) - empty) / keys as f64;
        let time = |what: String| {
            let traffic = Traffic { keys, ..Traffic::of(&what, 1_000_000) };
            generator.measure(server, traffic).per_cpu_second.recip()
        };
        let set = time(format!("SET {prefix}__rand_int__ {}", "x".repeat(32)));
        [set, time(format!("GET {prefix}__rand_int__")), bytes]
    };
    load::fill(server, prefix, 0..KEYS, 32);
    let few = costs(KEYS);
    let ((), growing) = pinging(&[server], || load::fill(server, prefix, KEYS..MANY, 32));
    let many = costs(MANY);
    [
        ("time of a SET, over that at a million", many[0] / few[0]),
        ("time of a GET, over that at a million", many[1] / few[1]),
        ("bytes per key, over those at a million", many[2] / few[2]),
        ("worst PING while growing, ms", growing),
        ("worst PING while a million expire, ms", expire(server, prefix)),
        ("worst PING during FLUSHALL ASYNC, ms", flush(server)),
    ]
}

fn expire(server: &Server, prefix: &str) -> f64 {
    let due = SystemTime::now() + Duration::from_secs(4);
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
