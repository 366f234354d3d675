//! `bit`: operations on signed 32-bit integers.

use super::number;
use crate::stack::{Index, Native, Outcome, Stack, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| give(stack, bits(stack, 1, "tobit")?)),
    ("bnot", |stack| give(stack, !bits(stack, 1, "bnot")?)),
    ("bswap", |stack| give(stack, bits(stack, 1, "bswap")?.swap_bytes())),
    ("band", |stack| fold(stack, "band", |a, b| a & b)),
    ("bor", |stack| fold(stack, "bor", |a, b| a | b)),
    ("bxor", |stack| fold(stack, "bxor", |a, b| a ^ b)),
    ("lshift", |stack| shift(stack, "lshift", u32::wrapping_shl)),
    ("rshift", |stack| shift(stack, "rshift", u32::wrapping_shr)),
    ("arshift", |stack| shift(stack, "arshift", |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |stack| shift(stack, "rol", u32::rotate_left)),
    ("ror", |stack| shift(stack, "ror", u32::rotate_right)),
    ("tohex", tohex),
];

fn bits(stack: &Stack, index: Index, function: &str) -> Outcome<u32> {
    Ok(number(stack, index, function)?.round_ties_even().rem_euclid(4_294_967_296.0) as u32)
}

fn give(stack: &Stack, bits: u32) -> Outcome<usize> {
    stack.give(Value::Number((bits as i32).into()))
}

fn fold(stack: &Stack, function: &str, combine: fn(u32, u32) -> u32) -> Outcome<usize> {
    let first = bits(stack, 1, function)?;
    give(
        stack,
        (2..=stack.top()).try_fold(first, |total, index| {
            bits(stack, index, function).map(|next| combine(total, next))
        })?,
    )
}

fn shift(stack: &Stack, function: &str, shift: fn(u32, u32) -> u32) -> Outcome<usize> {
    give(stack, shift(bits(stack, 1, function)?, bits(stack, 2, function)?))
}

fn tohex(stack: &mut Stack) -> Outcome<usize> {
    let (value, digits) = (
        bits(stack, 1, "tohex")?,
        if stack.top() > 1 { bits(stack, 2, "tohex")? as i32 } else { 8 },
    );
    let all = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.give(Value::String(&all.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..]))
}
