//! The commands `backup` and `restore`, which carry data between a cluster and object storage.

mod load;
mod manifest;
mod members;
mod pipe;
mod requests;
pub mod restore;
mod retention;
mod snapshot;
mod source;
mod store;
pub mod take;

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use members::Members;
use store::Folder;
pub use store::{Address, check_endpoint};

/// The exit code of a failure that another try would only repeat.
pub const REFUSED: u8 = 3;

#[derive(clap::Args)]
pub struct Ends {
    #[command(flatten)]
    storage: store::Options,
    #[command(flatten)]
    cluster: members::Options,
    /// Also write the last line, which tells the outcome, to this file
    #[arg(long, value_name = "FILE")]
    outcome_file: Option<PathBuf>,
}

impl Ends {
    fn open(&self) -> Result<(Folder, Members)> {
        Ok((Folder::open(&self.storage)?, Members::new(&self.cluster)?))
    }

    fn report(&self, outcome: Result<String>) -> ExitCode {
        let (line, code) = match &outcome {
            Ok(summary) => (store::without_secrets(summary), 0),
            Err(error) => (describe(error), if error.is::<Refusal>() { REFUSED } else { 1 }),
        };
        match outcome {
            Ok(_) => println!("{line}"),
            Err(_) => eprintln!("error: {line}"),
        }
        if let Some(path) = &self.outcome_file
            && let Err(error) = std::fs::write(path, line)
        {
            eprintln!("cannot write {}: {error}", path.display());
        }
        code.into()
    }
}

/// One line that is safe to show. The storage's errors repeat their causes, which are left out.
fn describe(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    store::without_secrets(&line)
}

/// What is wrong with the request or the stored data, and not with the moment.
#[derive(Debug)]
struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Refusal {}

fn refuse<T>(why: impl Into<String>) -> Result<T> {
    Err(Refusal(why.into()).into())
}

/// The auxiliary field in which a node notes, before a stream, when its consumers were last active.
const ACTIVE_TIMES: &str = "slotwise-active-times";
/// The auxiliary field that marks a file as one part of a backup.
const PART_OF_BACKUP: &str = "slotwise-backup-slots";
