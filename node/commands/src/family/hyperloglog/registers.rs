//! The bytes of a HyperLogLog, which are the same as Redis's.
//!
//! The header is `HYLL`, the encoding, three unused bytes, and a cached count whose top bit means
//! stale. A dense body has six bits for each register. A sparse body has runs: `00llllll` and
//! `01llllll llllllll` of zeros, and `1vvvvvll` of a value, with each number stored less one.

use std::borrow::Cow;

use crate::{Outcome, Stop, fail};

pub const COUNT: usize = 16384;
const HEADER: usize = 16;
const DENSE_LENGTH: usize = HEADER + COUNT * 6 / 8;
const MAX_SPARSE_RANK: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const CORRUPT: Stop = Stop::fixed("INVALIDOBJ Corrupted HLL object detected");

pub type Registers = Box<[u8; COUNT]>;

pub fn zeros() -> Registers {
    Box::new([0; COUNT])
}

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    length: usize,
    /// Where its bytes are, and how many.
    at: usize,
    size: usize,
}

fn encode(out: &mut Vec<u8>, rank: u8, length: usize) {
    match (rank, length.checked_sub(1)) {
        (_, None) => {}
        (0, Some(stored @ 0..64)) => out.push(stored as u8),
        (0, Some(stored)) => out.extend((stored as u16 | 0x4000).to_be_bytes()),
        (_, Some(stored)) => out.push(0x80 | (rank - 1) << 2 | stored as u8),
    }
}

/// Most elements change nothing, so its bytes are copied only when one does.
pub struct Sketch<'a>(Cow<'a, [u8]>);

impl Default for Sketch<'_> {
    fn default() -> Self {
        let mut bytes = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0".to_vec();
        encode(&mut bytes, 0, COUNT);
        Sketch(bytes.into())
    }
}

impl From<Vec<u8>> for Sketch<'_> {
    /// From what `into_bytes` gave.
    fn from(bytes: Vec<u8>) -> Self {
        Sketch(bytes.into())
    }
}

impl Sketch<'_> {
    pub fn parse(bytes: &[u8]) -> Outcome<Sketch<'_>> {
        match bytes {
            [b'H', b'Y', b'L', b'L', 0, ..] if bytes.len() == DENSE_LENGTH => {
                Ok(Sketch(bytes.into()))
            }
            [b'H', b'Y', b'L', b'L', 1, ..] if bytes.len() >= HEADER => Ok(Sketch(bytes.into())),
            _ => fail("WRONGTYPE Key is not a valid HyperLogLog string value."),
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_owned()
    }

    pub fn is_dense(&self) -> bool {
        self.0[4] == 0
    }

    pub fn cached(&self) -> Option<u64> {
        self.0[8..]
            .first_chunk()
            .map(|&bytes| u64::from_le_bytes(bytes))
            .filter(|count| count >> 63 == 0)
    }

    pub fn set_cached(&mut self, count: Option<u64>) {
        match count {
            Some(count) => self.0.to_mut()[8..HEADER].copy_from_slice(&count.to_le_bytes()),
            None => self.0.to_mut()[HEADER - 1] |= 0x80,
        }
    }

    fn run_at(&self, at: usize) -> Option<Run> {
        let (rank, stored, size) = match *self.0.get(at..)? {
            [first @ ..0x40, ..] => (0, first.into(), 1),
            [first @ ..0x80, second, ..] => {
                (0, usize::from(first & 0x3f) << 8 | usize::from(second), 2)
            }
            [first @ 0x80..=0xff, ..] => ((first >> 2 & 0x1f) + 1, (first & 3).into(), 1),
            _ => return None,
        };
        Some(Run { rank, length: stored + 1, at, size })
    }

    fn runs(&self) -> impl Iterator<Item = Run> {
        std::iter::successors(self.run_at(HEADER), |run| self.run_at(run.at + run.size))
    }

    pub fn describe_runs(&self) -> String {
        let describe = |run: Run| match (run.rank, run.size) {
            (0, 1) => format!("z:{}", run.length),
            (0, _) => format!("Z:{}", run.length),
            (rank, _) => format!("v:{rank},{}", run.length),
        };
        self.runs().map(describe).collect::<Vec<_>>().join(" ")
    }

    /// Four registers share three bytes: where those start, their bits, and this register's shift.
    fn dense_group(&self, register: usize) -> (usize, u32, usize) {
        let at = HEADER + register / 4 * 3;
        (at, u32::from_le_bytes([self.0[at], self.0[at + 1], self.0[at + 2], 0]), register % 4 * 6)
    }

    fn dense_rank(&self, register: usize) -> u8 {
        let (_, bits, shift) = self.dense_group(register);
        (bits >> shift) as u8 & 63
    }

    fn set_dense_rank(&mut self, register: usize, rank: u8) {
        let (at, bits, shift) = self.dense_group(register);
        let bits = bits & !(63 << shift) | u32::from(rank) << shift;
        self.0.to_mut()[at..at + 3].copy_from_slice(&bits.to_le_bytes()[..3]);
    }

    pub fn registers(&self) -> Outcome<Registers> {
        if self.is_dense() {
            return Ok(Box::new(std::array::from_fn(|register| self.dense_rank(register))));
        }
        let (mut registers, mut next, mut end) = (zeros(), 0, HEADER);
        for run in self.runs() {
            registers.get_mut(next..next + run.length).ok_or(CORRUPT)?.fill(run.rank);
            (next, end) = (next + run.length, run.at + run.size);
        }
        if next == COUNT && end == self.0.len() { Ok(registers) } else { Err(CORRUPT) }
    }

    pub fn make_dense(&mut self) -> Outcome {
        let registers = self.registers()?;
        self.0.to_mut().resize(DENSE_LENGTH, 0);
        self.0.to_mut()[4] = 0;
        registers
            .iter()
            .enumerate()
            .for_each(|(register, &rank)| self.set_dense_rank(register, rank));
        Ok(())
    }

    /// Raises a register to a rank, and returns whether it was lower.
    pub fn raise(&mut self, register: usize, rank: u8, max_sparse: usize) -> Outcome<bool> {
        if !self.is_dense() {
            if let Some(raised) = self.raise_sparse(register, rank, max_sparse)? {
                return Ok(raised);
            }
            self.make_dense()?;
        }
        let lower = self.dense_rank(register) < rank;
        if lower {
            self.set_dense_rank(register, rank);
        }
        Ok(lower)
    }

    /// Returns nothing if the sparse encoding cannot take it.
    fn raise_sparse(
        &mut self,
        register: usize,
        rank: u8,
        max_sparse: usize,
    ) -> Outcome<Option<bool>> {
        if rank > MAX_SPARSE_RANK {
            return Ok(None);
        }
        let (mut before, mut previous) = (register, HEADER);
        let holds_register = |run: &Run| {
            let passed =
                before.checked_sub(run.length).map(|rest| (before, previous) = (rest, run.at));
            passed.is_none()
        };
        let run = self.runs().find(holds_register).ok_or(CORRUPT)?;
        if run.rank >= rank {
            return Ok(Some(false));
        }
        let mut pieces = Vec::new();
        for (rank, length) in [(run.rank, before), (rank, 1), (run.rank, run.length - before - 1)] {
            encode(&mut pieces, rank, length);
        }
        if pieces.len() > run.size && self.0.len() + pieces.len() - run.size > max_sparse {
            return Ok(None);
        }
        self.0.to_mut().splice(run.at..run.at + run.size, pieces);
        self.join_runs(previous);
        Ok(Some(true))
    }

    /// Joins equal neighbours in the five steps from `at`, which is as far as Redis looks.
    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..5 {
            let Some(run) = self.run_at(at) else { return };
            let joinable = |next: &Run| {
                run.rank > 0 && next.rank == run.rank && run.length + next.length <= MAX_VALUE_RUN
            };
            match self.run_at(at + run.size).filter(joinable) {
                Some(next) => {
                    self.0.to_mut().remove(next.at);
                    self.0.to_mut()[at] += next.length as u8;
                }
                None => at += run.size,
            }
        }
    }
}
