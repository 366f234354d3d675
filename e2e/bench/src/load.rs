//! Load on a server: data to start from, and traffic from the stock benchmark tool.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use slotwise_e2e::{Cluster, ClusterBuilder, Program, Server, Value, command};

use crate::process::on_core;

pub const KEYS: usize = 1_000_000;

/// A program by its path, or by its name on the `PATH`.
pub fn find(program: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&folders).map(|folder| folder.join(program));
    let found = [program.into()].into_iter().chain(on_path).find(|path: &PathBuf| path.is_file());
    std::path::absolute(found?).ok()
}

/// One cluster node with all the slots, on the first core.
pub fn lone_node(program: &Program) -> Server {
    lone_nodes(&Cluster::with_shards(1), std::slice::from_ref(program)).remove(0)
}

/// The same for each program. They start together, since each waits a while before it serves.
pub fn lone_nodes(builder: &ClusterBuilder, programs: &[Program]) -> Vec<Server> {
    let start = |program: &Program| {
        on_core(0, || builder.clone().programs([program.clone()]).start_apart())
    };
    let clusters: Vec<_> = programs.iter().map(start).collect();
    clusters.iter().for_each(Cluster::join);
    clusters.iter().for_each(|cluster| drop(cluster.wait_until_settled()));
    clusters.into_iter().map(|mut cluster| cluster.remove(0)).collect()
}

/// A prefix and twelve digits, as the tool makes of `PREFIX__rand_int__`.
pub fn numbered(prefix: &str, number: usize) -> String {
    format!("{prefix}{number:012}")
}

/// Sends commands in pipelines, and checks that none is refused.
pub fn write_all(server: &Server, mut commands: impl Iterator<Item = Vec<u8>>) {
    let mut client = server.client();
    while let replies @ [_, ..] = &client.pipeline(commands.by_ref().take(10_000))[..] {
        let refusal = replies.iter().find(|reply| matches!(reply, Value::Error(_)));
        assert_eq!(refusal, None, "a write was refused");
    }
}

/// Sets numbered keys. It patches one batch again and again, so that the server is the bottleneck.
pub fn fill(server: &Server, prefix: &str, numbers: Range<usize>, value_size: usize) {
    let key = numbered(prefix, 0);
    let set = command(&["SET", &key, &"x".repeat(value_size)]);
    let key_end = command(&["SET", &key]).len() - "\r\n".len();
    let (mut client, per_batch) = (server.client(), ((1 << 20) / set.len()).clamp(1, 500));
    let mut batch = set.repeat(per_batch);
    for first in numbers.clone().step_by(per_batch) {
        let count = per_batch.min(numbers.end - first);
        for (mut number, set) in (first..).zip(batch.chunks_mut(set.len())) {
            for digit in set[key_end - 12..key_end].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        }
        client.send_bytes(&batch[..count * set.len()]);
        (0..count).for_each(|_| assert_eq!(client.read().as_str(), Some("OK")));
    }
}

/// What fifty clients send.
#[derive(Clone, Copy)]
pub struct Traffic<'a> {
    /// The tool's own arguments: `-t TEST`, or a command.
    pub what: &'a str,
    pub requests: usize,
    pub pipeline: usize,
    /// The range of `__rand_int__`.
    pub keys: usize,
    pub value_size: usize,
    /// Whether its latency is of interest.
    pub is_timed: bool,
}

impl<'a> Traffic<'a> {
    pub const fn of(what: &'a str, requests: usize) -> Traffic<'a> {
        Traffic { what, requests, pipeline: 32, keys: KEYS, value_size: 32, is_timed: false }
    }
}

pub struct Generator(PathBuf);

/// Stops when dropped.
pub struct Load(Child);

impl Generator {
    pub fn find(beside: Option<&Path>) -> Option<Generator> {
        let names = ["valkey-benchmark", "redis-benchmark"];
        let near =
            names.iter().chain(&["benchmark"]).filter_map(|n| Some(beside?.with_file_name(n)));
        near.filter(|path| path.is_file())
            .chain(names.into_iter().filter_map(find))
            .next()
            .map(Generator)
    }

    fn command(&self, port: u16, traffic: Traffic) -> Command {
        let Traffic { what, requests, pipeline, keys, value_size, .. } = traffic;
        let arguments = format!(
            "-h 127.0.0.1 -p {port} --csv -c 50 -n {requests} -P {pipeline} -r {keys} \
             -d {value_size} {what}"
        );
        let mut tool = Command::new(&self.0);
        tool.args(arguments.split(' '));
        tool
    }

    pub fn start(&self, server: &Server, traffic: Traffic) -> Load {
        let mut tool = self.command(server.port(), traffic);
        Load(tool.stdout(Stdio::null()).spawn().expect("start the benchmark tool"))
    }

    /// Sends all of the traffic from the second core, and returns the 99th percentile of its
    /// latency in milliseconds. The tool fails at the first error reply.
    pub fn run(&self, port: u16, traffic: Traffic) -> f64 {
        let output = on_core(1, || self.command(port, traffic).output());
        let output = output.expect("start the benchmark tool");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let table = String::from_utf8_lossy(&output.stdout);
        let p99 = table.trim_end().rsplit(',').nth(1).map(|cell| cell.trim_matches('"').parse());
        p99.and_then(Result::ok).expect("the tool's last line has percentiles")
    }
}

impl Load {
    pub fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
