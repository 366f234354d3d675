//! `kubectl slotwise`: shows and steers Redis Clusters.

mod cli;
mod cluster;
mod kubectl;
mod report;
mod status;
mod steering;
mod tunnel;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use kubectl::Kubectl;

/// Shows and steers Redis Clusters.
#[derive(Parser)]
#[command(name = "kubectl-slotwise", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    kubectl: Kubectl,
}

#[derive(Subcommand)]
enum Command {
    /// Show the shards, the slot map, and what the operator is waiting for
    Status {
        name: String,
        /// Show it again whenever it changes
        #[arg(short, long)]
        watch: bool,
        #[arg(short, long, value_parser = ["json"])]
        output: Option<String>,
    },
    /// Run a command, or one for each line of input, following redirections
    Cli {
        name: String,
        /// The member to start at [default: a primary]
        #[arg(long)]
        member: Option<String>,
        /// Log in as the operator, who may do anything
        #[arg(long)]
        admin: bool,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
    /// Hand a shard over to a replica, with no write lost
    Failover {
        name: String,
        /// The replica to promote, or the primary that is to step down
        member: String,
    },
    /// Replace every member, one at a time
    Restart { name: String },
    /// Back a cluster up to its spec.backups.destination, and wait for it
    Backup {
        name: String,
        /// Return once it has been asked for
        #[arg(long)]
        no_wait: bool,
    },
    /// Write a support bundle, with secrets masked
    Report {
        name: String,
        /// The new file to write [default: standard output]
        #[arg(short, long)]
        file: Option<PathBuf>,
    },
    /// Print completions for a shell
    Completion { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(Arguments { command, kubectl }: Arguments) -> Result<()> {
    let read = |name: &str| cluster::Cluster::read(&kubectl, name);
    match command {
        Command::Status { name, watch, output } => {
            status::show(&kubectl, &name, watch, output.is_some())
        }
        Command::Cli { name, member, admin, command } => {
            cli::run(&read(&name)?, member, admin, command)
        }
        Command::Failover { name, member } => steering::fail_over(&read(&name)?, &member),
        Command::Restart { name } => steering::restart(&kubectl, &name),
        Command::Backup { name, no_wait } => steering::back_up(&read(&name)?, !no_wait),
        Command::Report { name, file } => report::write(&read(&name)?, file),
        Command::Completion { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                "kubectl-slotwise",
                &mut script,
            );
            print(&String::from_utf8(script)?)
        }
    }
}

/// Unlike `print!`, it gives an error and no panic when the reader has gone.
fn print(text: &str) -> Result<()> {
    use std::io::Write;
    let mut output = std::io::stdout();
    Ok(output.write_all(text.as_bytes()).and_then(|()| output.flush())?)
}
