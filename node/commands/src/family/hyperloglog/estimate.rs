//! From elements to registers, and from registers to a count.

use super::registers::{COUNT, Registers};

const INDEX_BITS: u32 = COUNT.trailing_zeros();
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// The register that an element belongs to, and the rank that it offers it.
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element, 0xadc8_3b19);
    (hash as usize % COUNT, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = seed ^ multiply(bytes.len() as u64);
    for &word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash =
            multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// Ertl's improved raw estimator, which corrects for empty and for saturated registers.
pub fn cardinality(registers: &Registers) -> u64 {
    let mut histogram = [0.0; 64];
    registers.iter().for_each(|&rank| histogram[usize::from(rank)] += 1.0);
    let m = COUNT as f64;
    let saturated = m * tau((m - histogram[RANK_BITS + 1]) / m);
    let sum =
        histogram[1..=RANK_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
    (0.5 / std::f64::consts::LN_2 * m * m / (sum + m * sigma(histogram[0] / m))).round() as u64
}

fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut weight, mut sum) = (1.0, x);
    loop {
        x *= x;
        if sum + x * weight == sum {
            return sum;
        }
        (sum, weight) = (sum + x * weight, weight * 2.0);
    }
}

fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut weight, mut sum) = (1.0, 1.0 - x);
    loop {
        (x, weight) = (x.sqrt(), weight * 0.5);
        let next = sum - (1.0 - x).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}
