//! The ways of spelling a stream id.

use slotwise_keyspace::value::stream::StreamId;

use crate::family::prelude::*;

pub const INVALID: Stop = Stop::fixed("ERR Invalid stream ID specified as stream command argument");

/// Reads `ms-seq`, or `ms` alone with a sequence number supplied.
fn parse(argument: &[u8], missing_seq: u64) -> Outcome<StreamId> {
    let argument = str::from_utf8(argument).or(Err(INVALID))?;
    let number = |digits: &str| digits.parse().or(Err(INVALID));
    match argument.split_once('-') {
        Some((ms, seq)) => Ok(StreamId { ms: number(ms)?, seq: number(seq)? }),
        None => Ok(StreamId { ms: number(argument)?, seq: missing_seq }),
    }
}

pub fn exact(argument: &[u8]) -> Outcome<StreamId> {
    parse(argument, 0)
}

/// Also takes `-` and `+`.
pub fn loose(argument: &[u8], missing_seq: u64) -> Outcome<StreamId> {
    match argument {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse(argument, missing_seq),
    }
}

pub fn range_start(argument: &[u8]) -> Outcome<StreamId> {
    let Some(open) = argument.strip_prefix(b"(") else { return loose(argument, 0) };
    exact(open)?.next().ok_or(Stop::fixed("ERR invalid start ID for the interval"))
}

pub fn range_end(argument: &[u8]) -> Outcome<StreamId> {
    let Some(open) = argument.strip_prefix(b"(") else { return loose(argument, u64::MAX) };
    parse(open, u64::MAX)?.previous().ok_or(Stop::fixed("ERR invalid end ID for the interval"))
}
