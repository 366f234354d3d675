//! How much the resident memory of a new node grows for each key, and for each element of one
//! large collection. Keys, fields and elements have 16 bytes and values 32, unless a row differs.

use slotwise_e2e::{Program, command};

use crate::load::{self, KEYS, numbered};
use crate::process::resident;
use crate::report::Figure;

const VALUE: &str = "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx";

pub fn run(program: &Program) -> Vec<Figure> {
    let name = |number| numbered("key:", number);
    let bytes = |label: &str, count: usize, write: &dyn Fn(usize) -> Vec<u8>| {
        let server = load::lone_node(program);
        let empty = resident(server.pid());
        load::write_all(&server, (0..count).map(write));
        let growth = resident(server.pid()) - empty;
        Figure::cost(format!("bytes for {label}"), growth / count as f64)
    };
    let keys = |label, write: &dyn Fn(usize) -> Vec<u8>| bytes(label, KEYS, write);
    // A list is so small that a million elements would mostly show the process warming up.
    let list = |label, element: &dyn Fn(usize) -> String| {
        bytes(label, 2 * KEYS, &|n| command(&["RPUSH", "list", &element(n)]))
    };
    vec![
        keys("a string", &|n| command(&["SET", &name(n), VALUE])),
        keys("a string with a deadline", &|n| command(&["SET", &name(n), VALUE, "EX", "3600"])),
        bytes("a hash of ten short fields", KEYS / 2, &|n| small_hash(&name(n), n)),
        keys("a field of a large hash", &|n| command(&["HSET", "hash", &name(n), VALUE])),
        keys("a member of a large set", &|n| command(&["SADD", "set", &name(n)])),
        keys("a member of a large sorted set", &|n| {
            command(&["ZADD", "zset", &(scatter(n) % KEYS).to_string(), &name(n)])
        }),
        list("a list's element", &name),
        list("a list's element of 8 to 24 bytes", &|n| VALUE[..8 + scatter(n) % 17].into()),
        list("a list's element of seven digits", &|n| (KEYS + n).to_string()),
    ]
}

/// Six bytes for each name and eight for each value.
fn small_hash(key: &str, number: usize) -> Vec<u8> {
    let fields = (0..10).flat_map(|field| [format!("field{field}"), format!("v{number:07}")]);
    command(&["HSET".into(), key.into()].into_iter().chain(fields).collect::<Vec<String>>())
}

fn scatter(number: usize) -> usize {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}
