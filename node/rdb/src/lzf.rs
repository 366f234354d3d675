//! LZF compression.
//!
//! A byte below 32 starts that many literal bytes plus one. Any other starts a copy: three bits of
//! length (all set if a further byte adds to it) and thirteen of distance.

use crate::error::{Cause, Result, ensure};

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_COPY: usize = 2 + 7 + 255;
const TABLE_BITS: u32 = 13;

/// Appends the `length` bytes that `input` stands for.
pub(crate) fn decompress(mut input: &[u8], length: u64, out: &mut Vec<u8>) -> Result<()> {
    const BAD: &str = "a compressed string is invalid";
    let byte = |input: &mut &[u8]| {
        input.split_off_first().map(|&byte| usize::from(byte)).ok_or(Cause::Damaged(BAD))
    };
    ensure(length <= (input.len() * (MAX_COPY / 3)) as u64, BAD)?;
    let (start, end) = (out.len(), out.len() + length as usize);
    out.reserve(length as usize);
    while !input.is_empty() && out.len() < end {
        let control = byte(&mut input)?;
        if control < MAX_LITERALS {
            out.extend_from_slice(input.split_off(..control + 1).ok_or(Cause::Damaged(BAD))?);
            continue;
        }
        let mut count = 2 + (control >> 5) + if control >> 5 == 7 { byte(&mut input)? } else { 0 };
        let distance = ((control & 31) << 8 | byte(&mut input)?) + 1;
        ensure(distance <= out.len() - start, BAD)?;
        let from = out.len() - distance;
        // A copy may overlap itself, and then repeats a pattern that doubles with each round.
        while count > 0 {
            let piece = count.min(out.len() - from);
            out.extend_from_within(from..from + piece);
            count -= piece;
        }
    }
    ensure(input.is_empty() && out.len() == end, BAD)
}

#[derive(Default)]
pub(crate) struct Compressor {
    /// Where three bytes with this hash were last seen. It is never cleared: a stale position only
    /// fails the comparison.
    seen: Vec<u32>,
}

impl Compressor {
    /// Replaces the content of `out`.
    pub(crate) fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        self.seen.resize(1 << TABLE_BITS, 0);
        out.clear();
        let (mut at, mut written) = (0, 0);
        while let Some(&[a, b, c]) = input[at.min(input.len())..].first_chunk() {
            let hash =
                u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let from = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            if from >= at || at - from > MAX_DISTANCE || input[from..from + 3] != [a, b, c] {
                // The longer nothing has matched, the less likely it is to, so stride faster.
                at += 1 + (at - written) / 64;
                continue;
            }
            let count = common_prefix(&input[from..], &input[at..input.len().min(at + MAX_COPY)]);
            literals(&input[written..at], out);
            let (extra, distance) = (count - 2, at - from - 1);
            out.push((extra.min(7) << 5 | distance >> 8) as u8);
            out.extend(extra.checked_sub(7).map(|rest| rest as u8));
            out.push(distance as u8);
            at += count;
            written = at;
        }
        literals(&input[written..], out);
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn literals(bytes: &[u8], out: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn anything_reads_back(runs: Vec<(u8, u16)>, noise: Vec<u8>) {
            let runs = runs.iter().flat_map(|&(byte, count)| vec![byte % 4; usize::from(count) % 600]);
            let repetitive: Vec<u8> = runs.chain(noise.repeat(3)).collect();
            let (mut compressor, mut packed) = (Compressor::default(), Vec::new());
            for input in [repetitive, noise] {
                compressor.compress(&input, &mut packed);
                let mut out = vec![1];
                decompress(&packed, input.len() as u64, &mut out).unwrap();
                assert_eq!(out[1..], input);
            }
        }
    }
}
