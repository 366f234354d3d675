//! GET and SET on one cluster node with all the slots, and a million small keys.

use slotwise_e2e::{Cluster, Program, Server, wait_until};

use crate::contest::{Contest, Contestant, contestants};
use crate::fixed_reply::FixedReply;
use crate::load::{self, Generator, KEYS, Traffic};
use crate::process::{cpu_seconds, on_core};
use crate::report::Figure;

const VALUE_SIZE: usize = 32;

pub fn run(programs: &[Program], generator: &Generator) -> Vec<Vec<Figure>> {
    let mut contest = Contest::new(generator);
    alone(programs, &mut contest);
    replicated(programs, &mut contest);
    contest.figures
}

fn alone(programs: &[Program], contest: &mut Contest) {
    let servers = load::lone_nodes(&Cluster::with_shards(1), programs);
    servers.iter().for_each(|server| load::fill(server, "key:", 0..KEYS, VALUE_SIZE));
    let value = format!("${VALUE_SIZE}\r\n{}\r\n", "x".repeat(VALUE_SIZE));
    for (name, reply) in [("SET", "+OK\r\n".into()), ("GET", value)] {
        let (what, limit) = (format!("-t {name}"), FixedReply(reply));
        let all = [contestants(&servers), vec![&limit]].concat();
        contest.measure(&format!("{name}, pipelined"), &all, 4, Traffic::of(&what, 160_000));
        let single = Traffic { pipeline: 1, is_timed: true, ..Traffic::of(&what, 10_000) };
        contest.measure(&format!("{name}, one at a time"), &all, 9, single);
    }
}

/// Only the primary's CPU time counts, so rewrites of the AOF are off: a stock server would make
/// them in another process.
fn replicated(programs: &[Program], contest: &mut Contest) {
    let builder = Cluster::with_shards(1).set("appendonly", "yes").set("appendfsync", "everysec");
    let primaries = load::lone_nodes(&builder.set("auto-aof-rewrite-percentage", 0), programs);
    let shards: Vec<_> = primaries.into_iter().map(Shard::of).collect();
    let all: Vec<_> = shards.iter().map(|shard| shard as &dyn Contestant).collect();
    for name in ["SET", "GET"] {
        let (label, what) = (format!("{name}, pipelined, replica and AOF"), format!("-t {name}"));
        contest.measure(&label, &all, 3, Traffic::of(&what, 160_000));
    }
}

struct Shard {
    primary: Server,
    /// It shares the second core with the load.
    _replica: Server,
}

impl Shard {
    fn of(primary: Server) -> Shard {
        let replica = on_core(1, || Server::of(&primary.program).clustered().start());
        replica.meet(&primary);
        wait_until("the replica knows its primary", || {
            replica.client().call(&["CLUSTER", "REPLICATE", &primary.id()]).as_str() == Some("OK")
        });
        wait_until("the replica follows", || replica.follows(&primary));
        load::fill(&primary, "key:", 0..KEYS, VALUE_SIZE);
        let shard = Shard { primary, _replica: replica };
        shard.wait_for_replica();
        shard
    }

    fn wait_for_replica(&self) {
        let mut client = self.primary.client();
        client.ok(&["SET", "last", "write"]);
        assert_eq!(client.int(&["WAIT", "1", "0"]), 1);
        assert_eq!(self.primary.info("sync_full"), "1", "the replica was dropped on the way");
    }
}

impl Contestant for Shard {
    /// A turn lasts until the replica has all of it.
    fn serve(&self, generator: &Generator, traffic: Traffic) -> (f64, f64) {
        let before = cpu_seconds(self.primary.pid());
        let p99 = generator.run(self.primary.port(), traffic);
        self.wait_for_replica();
        (cpu_seconds(self.primary.pid()) - before, p99)
    }
}
