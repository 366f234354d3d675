//! BGSAVE and a full sync of a million 512-byte values that are being overwritten at full speed.

use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::{Client, Program, Server};

use crate::load::{self, Generator, KEYS, Traffic};
use crate::process::{pinging, resident, resident_with_children, time_until};
use crate::report::Figure;

const VALUE_SIZE: usize = 512;

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    // With its default limit a stock server drops a replica that falls behind, and starts again.
    let builder = Server::of(program).set("repl-diskless-sync-delay", 0);
    let builder = builder.set("client-output-buffer-limit", "replica 0 0 0");
    let mut server = builder.clone().start();
    load::fill(&server, "key:", 0..KEYS, VALUE_SIZE);
    let mut client = server.client();
    let mut figures = watch("BGSAVE", &server, generator, || {
        client.text(&["BGSAVE"]);
        move || client.info("rdb_bgsave_in_progress").as_deref() == Some("0")
    });

    server.kill();
    let start = Instant::now();
    server.spawn();
    let loaded = time_until(start, Duration::from_millis(5), || {
        let size = Client::try_connect(server.address()).and_then(|mut c| c.try_call(&["DBSIZE"]));
        size.is_ok_and(|size| size.as_int() == Some(KEYS as i64))
    });

    let replica = builder.start();
    figures.extend(watch("full sync", &server, generator, || {
        replica.client().ok(&["REPLICAOF", "127.0.0.1", &server.port().to_string()]);
        || replica.follows(&server)
    }));
    figures.push(Figure::cost("start from the snapshot, ms", loaded));
    figures
}

/// Measures a job under load. `start` begins it, and returns the test for its end.
fn watch<F: FnMut() -> bool>(
    job: &str,
    server: &Server,
    generator: &Generator,
    start: impl FnOnce() -> F,
) -> Vec<Figure> {
    let endless = Traffic { value_size: VALUE_SIZE, ..Traffic::of("-t set", 2_000_000_000) };
    let mut load = generator.start(server, endless);
    // The load's connections and buffers belong to the size before.
    thread::sleep(Duration::from_secs(1));
    let before = resident(server.pid());
    let mut peak = before;
    let (took, worst) = pinging(&[server], || {
        let (started, mut finished) = (Instant::now(), start());
        time_until(started, Duration::from_millis(50), || {
            peak = peak.max(resident_with_children(server.pid()));
            finished()
        })
    });
    assert!(load.is_running(), "the load stopped before the {job} did");
    vec![
        Figure::cost(format!("{job}: peak memory over the size before"), peak / before),
        Figure::cost(format!("{job}: worst PING, ms"), worst),
        Figure::cost(format!("{job}: duration, ms"), took),
    ]
}
