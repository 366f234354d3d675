//! Writes numbered values to the cluster `demo`, one lane for each hash tag in its arguments.
//! `GET /audit` on port 8080 reads them all back.
//!
//! It shares no code with the server that it checks, and so builds in seconds with rustc alone.

mod route;

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use route::Route;

const PACE: Duration = Duration::from_millis(25);
const BATCH: usize = 1000;

struct Lane {
    tag: String,
    route: Route,
    /// When each write was acknowledged.
    acknowledged: Vec<Instant>,
    audited: usize,
    longest_wait: Duration,
}

#[derive(Default)]
struct Audit {
    acknowledged: usize,
    lost: usize,
    vanished: usize,
    longest_loss: Duration,
    longest_wait: Duration,
}

impl Lane {
    fn key(&self, number: usize) -> String {
        format!("{{{}}}:{number}", self.tag)
    }

    fn set(&mut self, number: usize) {
        let reply = self.route.call(&["SET".into(), self.key(number), number.to_string()]);
        assert_eq!(reply, ["OK"]);
    }

    fn write_next(&mut self) {
        let started = Instant::now();
        self.set(self.acknowledged.len());
        self.acknowledged.push(Instant::now());
        self.longest_wait = self.longest_wait.max(started.elapsed());
    }

    fn audit(&mut self, audit: &mut Audit) {
        let numbers: Vec<usize> = (0..self.acknowledged.len()).collect();
        let mut missing = Vec::new();
        for batch in numbers.chunks(BATCH) {
            let keys = batch.iter().map(|&number| self.key(number));
            let command: Vec<String> = ["MGET".into()].into_iter().chain(keys).collect();
            let values = self.route.call(&command);
            assert_eq!(values.len(), batch.len());
            let wrong = batch.iter().zip(values).filter(|(n, value)| n.to_string() != *value);
            missing.extend(wrong.map(|(&number, _)| number));
        }
        for run in missing.chunk_by(|one, next| one + 1 == *next) {
            let (first, last) = (run[0], run[run.len() - 1]);
            println!("{}: lost {first} to {last}", self.tag);
            let span = self.acknowledged[last] - self.acknowledged[first];
            audit.longest_loss = audit.longest_loss.max(span);
        }
        let vanished = missing.partition_point(|&number| number < self.audited);
        audit.vanished += vanished;
        audit.lost += missing.len() - vanished;
        audit.acknowledged += numbers.len() - self.audited;
        audit.longest_wait = audit.longest_wait.max(std::mem::take(&mut self.longest_wait));
        self.audited = numbers.len();
        missing.into_iter().for_each(|number| self.set(number));
    }
}

fn main() -> io::Result<()> {
    let password = env::var("REDISCLI_AUTH").map_err(io::Error::other)?;
    let service = "demo:6379".to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound)?;
    let start = |tag| {
        let route = Route::new(service, password.clone());
        let mut lane =
            Lane { tag, route, acknowledged: Vec::new(), audited: 0, longest_wait: Duration::ZERO };
        lane.write_next();
        let lane = Arc::new(Mutex::new(lane));
        let shared = Arc::clone(&lane);
        thread::spawn(move || {
            loop {
                shared.lock().unwrap().write_next();
                thread::sleep(PACE);
            }
        });
        lane
    };
    let lanes: Vec<_> = env::args().skip(1).map(start).collect();

    for stream in TcpListener::bind("0.0.0.0:8080")?.incoming() {
        let mut stream = stream?;
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let mut audit = Audit::default();
        if head.first().is_some_and(|line| line.starts_with("GET /audit")) {
            lanes.iter().for_each(|lane| lane.lock().unwrap().audit(&mut audit));
        }
        let Audit { acknowledged, lost, vanished, longest_loss, longest_wait } = audit;
        let (loss, wait) = (longest_loss.as_millis(), longest_wait.as_millis());
        let reply =
            format!("HTTP/1.0 200 OK\r\n\r\n{acknowledged} {lost} {vanished} {loss} {wait}");
        let _ = stream.write_all(reply.as_bytes());
    }
    Ok(())
}
