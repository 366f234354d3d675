//! The longest common subsequence of two strings.

use slotwise_keyspace::value::Text;

use super::prelude::*;

/// A run of common bytes: where it starts in each string, and its length.
struct Run(usize, usize, usize);

pub fn lcs(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let values = db
        .read_all::<Text>(&args[1..3])
        .or(fail("ERR The specified keys must contain string values"))?;
    let [first, second] = [0, 1].map(|index| values[index].as_ref().map_or(&[][..], Text::bytes));
    let (mut length_only, mut indexes, mut with_lengths, mut shortest) = (false, false, false, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(word) = options.keyword() {
        match &*word {
            "len" => length_only = true,
            "idx" => indexes = true,
            "withmatchlen" => with_lengths = true,
            "minmatchlen" => shortest = options.int()?.max(0) as usize,
            _ => return Err(Stop::SYNTAX),
        }
    }
    if length_only && indexes {
        return fail("ERR If you want both the length and indexes, please just use IDX.");
    }
    if (first.len() + 1).saturating_mul(second.len() + 1) > db.max_string() / size_of::<u32>() {
        return fail(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        );
    }
    let mut runs = common_runs(first, second);
    let length = runs.iter().map(|run| run.2).sum();
    if length_only {
        reply.count(length);
    } else if indexes {
        runs.retain(|run| run.2 >= shortest);
        reply.map(2);
        reply.field("matches").array(runs.len());
        for Run(in_first, in_second, length) in runs {
            reply.array(2 + usize::from(with_lengths));
            for start in [in_first, in_second] {
                reply.array(2);
                reply.count(start);
                reply.count(start + length - 1);
            }
            if with_lengths {
                reply.count(length);
            }
        }
        reply.field("len").count(length);
    } else {
        reply.bulk(
            runs.iter().rev().map(|run| &first[run.0..run.0 + run.2]).collect::<Vec<_>>().concat(),
        );
    }
    Ok(())
}

/// From the end of the strings to their start.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let width = second.len() + 1;
    let mut lengths = vec![0u32; (first.len() + 1) * width];
    for (row, a) in first.iter().enumerate() {
        for (column, b) in second.iter().enumerate() {
            let at = (row + 1) * width + column + 1;
            lengths[at] = if a == b {
                lengths[at - width - 1] + 1
            } else {
                lengths[at - width].max(lengths[at - 1])
            };
        }
    }
    let (mut row, mut column, mut runs) = (first.len(), second.len(), Vec::<Run>::new());
    while row > 0 && column > 0 {
        let at = row * width + column;
        if first[row - 1] == second[column - 1] {
            let continued =
                runs.pop_if(|run| (run.0, run.1) == (row, column)).map_or(0, |run| run.2);
            (row, column) = (row - 1, column - 1);
            runs.push(Run(row, column, continued + 1));
        } else if lengths[at - width] > lengths[at - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}
