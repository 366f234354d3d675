//! Measures the node beside another server, on the same machine and in the same run.

mod eviction;
mod failover;
mod joining;
mod load;
mod moves;
mod process;
mod report;
mod snapshot;
mod strings;

use std::path::PathBuf;
use std::process::ExitCode;

use slotwise_e2e::Program;

use crate::load::Generator;
use crate::report::{Figure, Report};

const USAGE: &str = "\
Usage: slotwise-bench [BENCHMARK...] [--runs N] [--against SERVER]

Runs each benchmark N times (5 by default), alternating between slotwise-node and the
SERVER binary, and prints the medians and their ratios. It reads /proc, so it needs Linux.

  strings   GET and SET per second of server CPU, and the memory of a million keys
  failover  how long a shard takes no writes after SIGKILL, SIGSTOP and SIGTERM
  joining   how long sixty nodes take to form a cluster
  snapshot  memory and latency during BGSAVE and a full sync, and the time to load
  moves     time, latency and memory of atomic slot moves
  eviction  memory and hit rate under maxmemory

strings and snapshot need redis-benchmark or valkey-benchmark, beside SERVER or on the PATH.";

/// One run of a benchmark on one server.
#[derive(Clone, Copy)]
enum Run {
    Plain(fn(&Program) -> Vec<Figure>),
    UnderLoad(fn(&Program, &Generator) -> Vec<Figure>),
}

const BENCHMARKS: [(&str, Run); 6] = [
    ("strings", Run::UnderLoad(strings::run)),
    ("failover", Run::Plain(failover::run)),
    ("joining", Run::Plain(joining::run)),
    ("snapshot", Run::UnderLoad(snapshot::run)),
    ("moves", Run::Plain(moves::run)),
    ("eviction", Run::Plain(eviction::run)),
];

struct Options {
    benchmarks: Vec<(&'static str, Run)>,
    runs: usize,
    against: Option<PathBuf>,
}

impl Options {
    fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Options, String> {
        let mut options = Options { benchmarks: Vec::new(), runs: 5, against: None };
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{argument} needs a value"));
            match argument.as_str() {
                "--runs" => {
                    let runs = value()?.parse().ok().filter(|&runs| runs > 0);
                    options.runs = runs.ok_or("--runs needs a number above zero")?;
                }
                "--against" => {
                    let path = value()?;
                    let found = load::find(&path).ok_or(format!("there is no program {path}"))?;
                    options.against = Some(found);
                }
                name => match BENCHMARKS.iter().find(|(known, _)| *known == name) {
                    Some(&benchmark) => options.benchmarks.push(benchmark),
                    None => return Err(format!("there is no benchmark or option {name}")),
                },
            }
        }
        if options.benchmarks.is_empty() {
            options.benchmarks = BENCHMARKS.into();
        }
        Ok(options)
    }
}

fn main() -> ExitCode {
    if std::env::args().any(|argument| argument == "--help" || argument == "-h") {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    match Options::parse(std::env::args().skip(1)).and_then(measure) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("slotwise-bench: {error}. Try --help.");
            ExitCode::FAILURE
        }
    }
}

fn measure(options: Options) -> Result<(), String> {
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures say nothing: use `make bench`.");
    }
    let generator = Generator::find(options.against.as_deref());
    let peer = options.against.map(|path| Program::at("other", path));
    let programs: Vec<_> = [Program::ours()].into_iter().chain(peer).collect();
    for (name, run) in options.benchmarks {
        let mut report = Report::new(&programs);
        for round in 1..=options.runs {
            for (column, program) in programs.iter().enumerate() {
                eprintln!("{name}: run {round} of {} on {}", options.runs, program.name());
                let figures = match (run, &generator) {
                    (Run::Plain(run), _) => run(program),
                    (Run::UnderLoad(run), Some(generator)) => run(program, generator),
                    (Run::UnderLoad(_), None) => {
                        return Err(format!("{name} needs redis-benchmark or valkey-benchmark"));
                    }
                };
                report.add(column, figures);
            }
        }
        println!("\n{name}, median of {}\n{report}", options.runs);
    }
    Ok(())
}
