//! GET and SET of large values, and over TLS.

use slotwise_e2e::{Authority, Program, Server};

use crate::load::{self, Generator, Traffic};
use crate::report::Figure;

const SMALL: Traffic = Traffic { keys: 100_000, ..Traffic::of("", 800_000) };
const MEDIUM: Traffic =
    Traffic { pipeline: 1, keys: 5000, value_size: 16 << 10, ..Traffic::of("", 40_000) };
const LARGE: Traffic =
    Traffic { pipeline: 1, keys: 100, value_size: 1 << 20, ..Traffic::of("", 1500) };

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    let mut figures = Vec::new();
    let mut measure = |server: &Server, options: &str, label: &str, traffic: Traffic| {
        load::fill(server, "key:", 0..traffic.keys, traffic.value_size);
        for name in ["SET", "GET"] {
            let what = &format!("{options}-t {name}");
            let rate = generator.measure(server, Traffic { what, ..traffic }).per_cpu_second;
            figures.push(Figure::gain(format!("{name} of {label}"), rate));
        }
    };
    let plain = load::lone_node(program);
    measure(&plain[0], "", "16 KB", MEDIUM);
    measure(&plain[0], "", "1 MB", LARGE);
    drop(plain);

    let authority = Authority::generate();
    let secure = load::start_pinned(authority.cluster(1).set("tls-auth-clients", "no"), program);
    let options = format!("--tls --cacert {} ", authority.path("ca.crt").display());
    measure(&secure[0], &options, "32 bytes over TLS, pipelined", SMALL);
    measure(&secure[0], &options, "16 KB over TLS", MEDIUM);
    figures
}
