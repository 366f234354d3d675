//! The latest commands that took too long.

use std::collections::VecDeque;
use std::time::Duration;

use slotwise_commands::{Args, Flags, Outcome, Stop, arguments};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::Stats;
use super::monitor::without_secrets;
use crate::clients::Client;
use crate::table::Command;

const MAX_ARGUMENTS: usize = 32;
const MAX_LENGTH: usize = 128;

struct Record {
    id: u64,
    time: i64,
    duration: Duration,
    args: Vec<Vec<u8>>,
    client: [String; 2],
}

#[derive(Default)]
pub struct Slowlog {
    /// The newest first.
    records: VecDeque<Record>,
    next_id: u64,
}

#[cold]
pub fn note(
    stats: &mut Stats,
    settings: &Settings,
    now: i64,
    client: &Client,
    command: &Command,
    args: Args,
    duration: Duration,
) {
    stats.latency.note(
        if command.is(Flags::FAST) { "fast-command" } else { "command" },
        duration,
        settings,
    );
    let is_slow = u128::try_from(settings.slowlog_log_slower_than)
        .is_ok_and(|limit| duration.as_micros() >= limit);
    if !is_slow || command.is(Flags::SKIP_SLOWLOG) {
        return;
    }
    let shorten = |argument: &[u8]| match argument.len().checked_sub(MAX_LENGTH) {
        Some(more @ 1..) => {
            [&argument[..MAX_LENGTH], format!("... ({more} more bytes)").as_bytes()].concat()
        }
        _ => argument.to_vec(),
    };
    let mut kept: Vec<_> =
        without_secrets(command, args).take(MAX_ARGUMENTS).map(shorten).collect();
    if args.len() > MAX_ARGUMENTS {
        kept[MAX_ARGUMENTS - 1] =
            format!("... ({} more arguments)", args.len() - MAX_ARGUMENTS + 1).into();
    }
    let log = &mut stats.slowlog;
    log.records.push_front(Record {
        id: log.next_id,
        time: now / 1000,
        duration,
        args: kept,
        client: [client.peer.address.clone(), client.name.clone()],
    });
    log.records.truncate(settings.slowlog_max_len);
    log.next_id += 1;
}

pub fn get(stats: &Stats, args: Args, reply: &mut Reply) -> Outcome {
    let count = match args[2..] {
        [] => 10,
        [b"-1"] => usize::MAX,
        [count] => {
            arguments::at_least(count, 0, "ERR count should be greater than or equal to -1")?
        }
        _ => return Err(Stop::subcommand_syntax(args)),
    };
    let records = stats.slowlog.records.iter().take(count);
    reply.array(records.len());
    for record in records {
        reply.array(6);
        [record.id as i64, record.time, record.duration.as_micros() as i64]
            .into_iter()
            .for_each(|number| reply.int(number));
        reply.bulks(&record.args);
        record.client.iter().for_each(|detail| reply.bulk(detail));
    }
    Ok(())
}

pub fn len(stats: &Stats, reply: &mut Reply) -> Outcome {
    reply.count(stats.slowlog.records.len());
    Ok(())
}

pub fn reset(stats: &mut Stats, reply: &mut Reply) -> Outcome {
    stats.slowlog.records.clear();
    reply.ok();
    Ok(())
}
