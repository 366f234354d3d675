//! Pipelined commands of every type. Where the stock tool has a test for one, this has its shape:
//! a single collection, with names drawn from a million. Each read follows the write of its data.

use slotwise_e2e::{Cluster, Program};

use crate::contest::{Contest, contestants};
use crate::load::{self, Generator, KEYS, Traffic};
use crate::report::Figure;

const SCRIPT: &str = "return redis.call('GET', KEYS[1])";
const TURNS: usize = 4;

pub fn run(programs: &[Program], generator: &Generator) -> Vec<Vec<Figure>> {
    let servers = load::lone_nodes(&Cluster::with_shards(1), programs);
    let (value, mut digest) = ("x".repeat(32), String::new());
    for server in &servers {
        // MGET needs its keys in one slot.
        load::fill(server, "{k}:", 0..KEYS, value.len());
        digest = server.client().text(&["SCRIPT", "LOAD", SCRIPT]);
    }
    let mix = [
        ("INCR", 96_000, "INCR counter:__rand_int__".into()),
        ("HSET", 96_000, format!("HSET hash element:__rand_int__ {value}")),
        ("HGET", 96_000, "HGET hash element:__rand_int__".into()),
        ("LPUSH", 128_000, format!("LPUSH list {value}")),
        ("LRANGE of 100", 6400, "LRANGE list 0 99".into()),
        ("LPOP", 120_000, "LPOP list".into()),
        ("SADD", 96_000, "SADD set element:__rand_int__".into()),
        ("ZADD", 48_000, "ZADD zset __rand_int__ element:__rand_int__".into()),
        ("ZRANGE of 100", 6400, "ZRANGE zset 0 99".into()),
        ("XADD", 80_000, format!("XADD stream * field {value}")),
        ("MGET of 10", 16_000, format!("MGET{}", " {k}:__rand_int__".repeat(10))),
        ("EVALSHA of a GET", 48_000, format!("EVALSHA {digest} 1 {{k}}:__rand_int__")),
    ];
    let mut contest = Contest::new(generator);
    for (name, requests, what) in mix {
        contest.measure(name, &contestants(&servers), TURNS, Traffic::of(&what, requests));
    }
    contest.figures
}
