//! The recent part of the replication stream. All replicas read the one copy.

use std::collections::VecDeque;

const CHUNK: usize = 64 * 1024;

/// An offset is the number of bytes in the stream before some point.
#[derive(Default)]
pub struct Backlog {
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Backlog {
        Backlog { chunks: VecDeque::new(), start: offset, end: offset }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Returns whether it needed more memory.
    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) -> bool {
        let before = self.chunks.len();
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.chunks.back_mut().filter(|last| last.len() < CHUNK) {
                Some(last) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK - last.len()));
                    last.extend_from_slice(fitting);
                    bytes = rest;
                }
                None => self.chunks.push_back(Vec::with_capacity(CHUNK)),
            }
        }
        self.chunks.len() > before
    }

    /// Some bytes from an offset on, or none at the end.
    pub fn read(&self, offset: u64) -> &[u8] {
        let at = (offset - self.start) as usize;
        self.chunks.get(at / CHUNK).map_or(&[], |chunk| &chunk[at % CHUNK..])
    }

    /// Drops whole chunks that end at or before an offset.
    pub fn trim(&mut self, offset: u64) {
        while self.start + CHUNK as u64 <= offset {
            self.chunks.pop_front();
            self.start += CHUNK as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_kept_reads_back_from_any_offset() {
        let (stream, mut backlog) =
            (Vec::from_iter((0..300_000u32).map(|n| (n % 251) as u8)), Backlog::starting_at(7));
        stream.chunks(999).for_each(|piece| _ = backlog.append(piece));
        backlog.trim(150_000);
        assert!((100_000..=150_000).contains(&backlog.start()));
        let mut read = Vec::<u8>::new();
        while let piece @ [_, ..] = backlog.read(150_007 + read.len() as u64) {
            read.extend(piece);
        }
        assert_eq!(read, stream[150_000..]);
    }
}
