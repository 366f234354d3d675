//! CRC-16/XMODEM, eight bytes at a time.
//!
//! Byte by byte, each step must wait for the one before. The checksum is linear, so each of eight
//! bytes can be looked up by itself, and the results combined.

use std::sync::LazyLock;

use crc16::{State, XMODEM};

/// For each of eight places, the checksum of a byte there with zeros in all others.
static TABLES: LazyLock<[[u16; 256]; 8]> = LazyLock::new(|| {
    let alone = |place: usize, byte: usize| {
        State::<XMODEM>::calculate(&((byte as u64) << (8 * place)).to_le_bytes())
    };
    std::array::from_fn(|place| std::array::from_fn(|byte| alone(place, byte)))
});

#[inline]
pub fn checksum(bytes: &[u8]) -> u16 {
    let (tables, (head, words)) = (&*TABLES, bytes.as_rchunks::<8>());
    let look_up = |bytes: &[u8]| {
        let places = bytes.iter().zip(&tables[8 - bytes.len()..]);
        places.fold(0, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
    };
    words.iter().fold(look_up(head), |so_far: u16, word| {
        look_up(&(u64::from_le_bytes(*word) ^ u64::from(so_far.swap_bytes())).to_le_bytes())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_the_checksum_of_single_bytes_at_every_length() {
        let bytes = Vec::from_iter((0..600u32).map(|n| (n * n / 7 + n) as u8));
        for part in (0..40).flat_map(|length| bytes.windows(length + 1)).chain([&[][..], &bytes]) {
            assert_eq!(checksum(part), State::<XMODEM>::calculate(part));
        }
    }
}
