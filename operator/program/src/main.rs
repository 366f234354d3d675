//! The operator's command line.

mod cluster;
mod directives;
mod kubernetes;
mod local;
mod node;
mod reconcile;
mod resource;
mod tuning;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Runs Redis Clusters on Kubernetes, or as local processes.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Look after every RedisCluster in Kubernetes
    Run(kubernetes::Options),
    /// Print the CustomResourceDefinition
    Crd {
        /// Print its fields as a Markdown page instead
        #[arg(long)]
        reference: bool,
    },
    /// Run the RedisCluster in a file as local processes, until Ctrl-C
    Local(local::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => kubernetes::run(options).await,
        Command::Crd { reference } => print_definition(reference),
        Command::Local(options) => local::run(options).await,
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn print_definition(as_reference: bool) -> Result<()> {
    let text = if as_reference { resource::reference()? } else { resource::definition()? };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
