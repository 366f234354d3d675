//! Sends the same traffic to several servers in short turns.
//!
//! A shared machine changes its speed by a third from one second to the next. Turns of a fraction
//! of a second give each server the same share of the good moments.

use slotwise_e2e::Server;

use crate::load::{Generator, Traffic};
use crate::process::cpu_seconds;
use crate::report::{Figure, Results};

pub trait Contestant {
    /// The CPU seconds that the traffic took, and its 99th percentile of latency in milliseconds.
    fn serve(&self, generator: &Generator, traffic: Traffic) -> (f64, f64);
}

impl Contestant for Server {
    fn serve(&self, generator: &Generator, traffic: Traffic) -> (f64, f64) {
        let before = cpu_seconds(self.pid());
        let p99 = generator.run(self.port(), traffic);
        (cpu_seconds(self.pid()) - before, p99)
    }
}

#[derive(Clone, Default)]
pub struct Score {
    requests: usize,
    cpu_seconds: f64,
    p99_millis: Results,
}

impl Score {
    pub fn take_turn(&mut self, server: &dyn Contestant, generator: &Generator, traffic: Traffic) {
        let (cpu_seconds, p99) = server.serve(generator, traffic);
        self.requests += traffic.requests;
        self.cpu_seconds += cpu_seconds;
        self.p99_millis.add(p99);
    }

    pub fn per_cpu_second(&self) -> f64 {
        self.requests as f64 / self.cpu_seconds
    }
}

pub struct Contest<'a> {
    generator: &'a Generator,
    /// For each contestant.
    pub figures: Vec<Vec<Figure>>,
}

impl<'a> Contest<'a> {
    pub fn new(generator: &'a Generator) -> Contest<'a> {
        Contest { generator, figures: Vec::new() }
    }

    /// Notes each server's requests per second of CPU and, if the traffic is timed, its latency.
    pub fn measure(
        &mut self,
        label: &str,
        servers: &[&dyn Contestant],
        turns: usize,
        turn: Traffic,
    ) {
        let mut scores = vec![Score::default(); servers.len()];
        for _ in 0..turns {
            for (server, score) in servers.iter().zip(&mut scores) {
                score.take_turn(*server, self.generator, turn);
            }
        }
        self.figures.resize_with(self.figures.len().max(servers.len()), Vec::new);
        for (score, figures) in scores.iter().zip(&mut self.figures) {
            figures.push(Figure::gain(label, score.per_cpu_second()));
            if let Some(p99) = score.p99_millis.median().filter(|_| turn.is_timed) {
                figures.push(Figure::cost(format!("{label}: p99, ms"), p99));
            }
        }
    }
}

pub fn contestants(servers: &[Server]) -> Vec<&dyn Contestant> {
    servers.iter().map(|server| server as &dyn Contestant).collect()
}
