//! Reads recorded commands back, to find the keys that each one uses.

use slotwise_commands::Args;
use slotwise_resp::{Limits, Requests};
use smallvec::SmallVec;

use crate::table::{Command, Table};

pub struct Change<'a> {
    pub command: &'a Command,
    pub args: Args<'a>,
    /// The command as it was recorded.
    pub raw: &'a [u8],
    pub keys: &'a [&'a [u8]],
}

pub fn empties_all(command: &Command) -> bool {
    matches!(command.spec.name, "flushall" | "flushdb")
}

/// Returns whether all the bytes were commands that are known, with their right number of arguments.
pub fn each(commands: &[u8], table: &Table, mut visit: impl FnMut(Change)) -> bool {
    let mut requests = Requests::default();
    requests.buffer_mut().extend_from_slice(commands);
    while requests.parse(32, Limits::NONE).is_ok() && requests.ready() > 0 {
        let request = requests.get(0);
        let args: SmallVec<[&[u8]; 16]> = request.arguments().collect();
        let command = args
            .first()
            .and_then(|name| table.find_below(table.by_recorded_name(name), &args).ok());
        let Some(command) = command.filter(|command| command.spec.accepts(args.len())) else {
            return false;
        };
        let mut keys = SmallVec::<[&[u8]; 4]>::new();
        command.spec.for_each_key(&args, |key, _| keys.push(key));
        visit(Change { command, args: &args, raw: request.raw(), keys: &keys });
        drop(keys);
        drop(args);
        requests.advance();
    }
    requests.buffered() == 0
}
