//! GET and SET of large values, one at a time, and over TLS.

use slotwise_e2e::{Authority, Cluster, Program, Server};

use crate::contest::{Contest, contestants};
use crate::load::{self, Generator, Traffic};
use crate::report::Figure;

const SMALL: Traffic = Traffic { keys: 100_000, ..Traffic::of("", 160_000) };
const MEDIUM: Traffic =
    Traffic { pipeline: 1, keys: 5000, value_size: 16 << 10, ..Traffic::of("", 6000) };
const LARGE: Traffic =
    Traffic { pipeline: 1, keys: 100, value_size: 1 << 20, ..Traffic::of("", 500) };

pub fn run(programs: &[Program], generator: &Generator) -> Vec<Vec<Figure>> {
    let mut contest = Contest::new(generator);
    let mut measure = |servers: &[Server], options: &str, label: &str, turns, turn: Traffic| {
        servers.iter().for_each(|server| load::fill(server, "key:", 0..turn.keys, turn.value_size));
        for name in ["SET", "GET"] {
            let (label, what) = (format!("{name} of {label}"), &format!("{options}-t {name}"));
            contest.measure(&label, &contestants(servers), turns, Traffic { what, ..turn });
        }
    };
    let plain = load::lone_nodes(&Cluster::with_shards(1), programs);
    measure(&plain, "", "16 KB", 6, MEDIUM);
    measure(&plain, "", "1 MB", 2, LARGE);
    drop(plain);

    let authority = Authority::generate();
    let secure = load::lone_nodes(&authority.cluster(1).set("tls-auth-clients", "no"), programs);
    let options = format!("--tls --cacert {} ", authority.path("ca.crt").display());
    measure(&secure, &options, "32 bytes over TLS, pipelined", 2, SMALL);
    measure(&secure, &options, "16 KB over TLS", 2, MEDIUM);
    contest.figures
}
