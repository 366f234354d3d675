//! Measures the node beside other servers, on the same machine and in the same run.

mod benchmarks;
mod chart;
mod contest;
mod fixed_reply;
mod load;
mod process;
mod report;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use slotwise_e2e::Program;

use crate::benchmarks::{ALL, Benchmark, Run};
use crate::load::Generator;
use crate::report::Report;

const USAGE: &str = "\
Usage: slotwise-bench [BENCHMARK...] [--runs N] [--against SERVER]... [--chart FILE.svg]

Runs each benchmark N times (5 by default), alternating between slotwise-node and each SERVER
binary. It prints the medians, their spread, and our ratio to the best of the others, and can
draw those ratios. It needs Linux, and redis-benchmark or valkey-benchmark beside the first
SERVER or on the PATH.
";

struct Options {
    benchmarks: Vec<&'static Benchmark>,
    runs: usize,
    against: Vec<PathBuf>,
    chart: Option<PathBuf>,
}

impl Options {
    fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Options, String> {
        let mut options =
            Options { benchmarks: Vec::new(), runs: 5, against: Vec::new(), chart: None };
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
                    options.against.push(found);
                }
                "--chart" => options.chart = Some(value()?.into()),
                name => match ALL.iter().find(|benchmark| benchmark.name == name) {
                    Some(benchmark) => options.benchmarks.push(benchmark),
                    None => return Err(format!("there is no benchmark or option {name}")),
                },
            }
        }
        if options.chart.is_some() && options.against.is_empty() {
            return Err("--chart draws ratios, so it needs --against".into());
        }
        if options.benchmarks.is_empty() {
            options.benchmarks = ALL.iter().collect();
        }
        Ok(options)
    }
}

fn main() -> ExitCode {
    if std::env::args().any(|argument| argument == "--help" || argument == "-h") {
        println!("{USAGE}");
        ALL.iter().for_each(|benchmark| println!("  {:12}{}", benchmark.name, benchmark.summary));
        return ExitCode::SUCCESS;
    }
    match Options::parse(std::env::args().skip(1)).and_then(measure_all) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("slotwise-bench: {error}. Try --help.");
            ExitCode::FAILURE
        }
    }
}

fn measure_all(options: Options) -> Result<(), String> {
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures say nothing: use `make bench`.");
    }
    let generator = Generator::find(options.against.first().map(PathBuf::as_path));
    let peers = options.against.into_iter().map(identify);
    let programs: Vec<_> = [Program::ours()].into_iter().chain(peers).collect();
    let mut reports = Vec::new();
    for benchmark in options.benchmarks {
        let report = measure(benchmark, &programs, generator.as_ref(), options.runs)?;
        println!("\n{}, median of {}\n\n{report}", benchmark.name, options.runs);
        reports.push(report);
    }
    let Some(path) = options.chart else { return Ok(()) };
    std::fs::write(&path, chart::draw(&reports))
        .map_err(|error| format!("cannot write {}: {error}", path.display()))
}

fn measure(
    benchmark: &Benchmark,
    programs: &[Program],
    generator: Option<&Generator>,
    runs: usize,
) -> Result<Report, String> {
    let name = benchmark.name;
    let generator = || generator.ok_or(format!("{name} needs redis-benchmark or valkey-benchmark"));
    let mut report = Report::new(programs);
    for round in 1..=runs {
        eprintln!("{name}: run {round} of {runs}");
        let figures = match benchmark.run {
            Run::Plain(run) => programs.iter().map(run).collect(),
            Run::UnderLoad(run) => {
                let generator = generator()?;
                programs.iter().map(|program| run(program, generator)).collect()
            }
            Run::InTurns(run) => run(programs, generator()?),
        };
        figures.into_iter().enumerate().for_each(|(column, figures)| report.add(column, figures));
    }
    Ok(report)
}

/// Names a server after what it says of itself, as in `Valkey server v=9.0.0 sha=...`.
fn identify(path: PathBuf) -> Program {
    let output = Command::new(&path).arg("--version").output().map(|output| output.stdout);
    let text = String::from_utf8_lossy(&output.unwrap_or_default()).into_owned();
    let name = text.split_once(" server v=").map(|(maker, rest)| {
        format!("{maker} {}", rest.split_whitespace().next().unwrap_or_default())
    });
    Program::at(name.as_deref().unwrap_or("other"), path)
}
