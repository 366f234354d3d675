//! Pipelined commands of every type. Where the stock tool has a test for one, this has its shape:
//! a single collection of up to a million elements. Each read finds what an earlier write left.

use slotwise_e2e::Program;

use crate::load::{self, Generator, KEYS, Traffic};
use crate::report::Figure;

const SCRIPT: &str = "return redis.call('GET', KEYS[1])";

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    let cluster = load::lone_node(program);
    let server = &cluster[0];
    // MGET needs its keys in one slot.
    load::fill(server, "{k}:", 0..KEYS, 32);
    let (value, digest) = ("x".repeat(32), server.client().text(&["SCRIPT", "LOAD", SCRIPT]));
    let mix = [
        ("INCR", 1_000_000, "INCR counter:__rand_int__".into()),
        ("HSET", 1_000_000, format!("HSET hash element:__rand_int__ {value}")),
        ("HGET", 1_000_000, "HGET hash element:__rand_int__".into()),
        ("LPUSH", 1_000_000, format!("LPUSH list {value}")),
        ("LRANGE of 100", 50_000, "LRANGE list 0 99".into()),
        ("LPOP", 990_000, "LPOP list".into()),
        ("SADD", 1_000_000, "SADD set element:__rand_int__".into()),
        ("ZADD", 400_000, "ZADD zset __rand_int__ element:__rand_int__".into()),
        ("ZRANGE of 100", 50_000, "ZRANGE zset 0 99".into()),
        ("XADD", 600_000, format!("XADD stream * field {value}")),
        ("MGET of 10", 200_000, format!("MGET{}", " {k}:__rand_int__".repeat(10))),
        ("EVALSHA of a GET", 300_000, format!("EVALSHA {digest} 1 {{k}}:__rand_int__")),
    ];
    let figure = |(name, requests, what): (&str, usize, String)| {
        Figure::gain(name, generator.measure(server, Traffic::of(&what, requests)).per_cpu_second)
    };
    mix.map(figure).into()
}
