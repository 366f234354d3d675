//! `cmsgpack`: Lua values to and from MessagePack.

use super::{bad_argument, measure, number, number_or, string};
use crate::stack::{Index, Native, Outcome, Stack, Value};

/// A table deeper than this is packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;
const NIL: u8 = 0xc0;

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, None)),
    ("unpack_one", |stack| unpack(stack, Some((1.0, number_or(stack, 2, "unpack_one", 0.0)?)))),
    ("unpack_limit", |stack| {
        unpack(
            stack,
            Some((number(stack, 2, "unpack_limit")?, number_or(stack, 3, "unpack_limit", 0.0)?)),
        )
    }),
];

fn pack(stack: &mut Stack) -> Outcome<usize> {
    if stack.top() == 0 {
        return bad_argument(0, "pack", "MessagePack pack needs input.");
    }
    let mut out = Vec::new();
    (1..=stack.top()).try_for_each(|index| write(stack, index, 0, &mut out))?;
    stack.give(Value::String(&out))
}

/// Writes the first of the forms, each a marker and a width in bytes, that holds a number.
fn write_sized(out: &mut Vec<u8>, number: i64, forms: &[(u8, usize)]) {
    let fits = |width: usize| {
        width == 8
            || if number < 0 { number >= -1 << (8 * width - 1) } else { number < 1 << (8 * width) }
    };
    let &(marker, width) =
        forms.iter().find(|(_, width)| fits(*width)).expect("the widest form holds any length");
    out.push(marker);
    out.extend(&number.to_be_bytes()[8 - width..]);
}

fn write_length(
    out: &mut Vec<u8>,
    length: usize,
    (short, short_limit): (u8, usize),
    forms: &[(u8, usize)],
) {
    if length < short_limit {
        out.push(short | length as u8)
    } else {
        write_sized(out, length.min(u32::MAX as usize) as i64, forms)
    }
}

fn write_number(out: &mut Vec<u8>, number: f64) {
    let is_integer = number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number);
    match number as i64 {
        small @ -32..128 if is_integer => out.push(small as u8),
        positive @ 0.. if is_integer => {
            write_sized(out, positive, &[(0xcc, 1), (0xcd, 2), (0xce, 4), (0xcf, 8)])
        }
        negative if is_integer => {
            write_sized(out, negative, &[(0xd0, 1), (0xd1, 2), (0xd2, 4), (0xd3, 8)])
        }
        _ if f64::from(number as f32) == number => {
            out.extend([0xca].into_iter().chain((number as f32).to_be_bytes()))
        }
        _ => out.extend([0xcb].into_iter().chain(number.to_be_bytes())),
    }
}

fn write(stack: &mut Stack, index: Index, depth: usize, out: &mut Vec<u8>) -> Outcome {
    stack.reserve(out.len())?;
    match stack.get(index) {
        Value::Boolean(value) => out.push(0xc2 + u8::from(value)),
        Value::Number(number) => write_number(out, number),
        Value::String(text) => {
            write_length(out, text.len(), (0xa0, 32), &[(0xd9, 1), (0xda, 2), (0xdb, 4)]);
            out.extend(text);
        }
        Value::Table if depth < MAX_PACKED_DEPTH => match measure(stack, index)? {
            (count, highest) if highest == Some(count) => {
                write_length(out, count, (0x90, 16), &[(0xdc, 2), (0xdd, 4)]);
                for position in 1..=count {
                    stack.with(index, Value::Number(position as f64), |stack, item| {
                        write(stack, item, depth + 1, out)
                    })?;
                }
            }
            (count, _) => {
                write_length(out, count, (0x80, 16), &[(0xde, 2), (0xdf, 4)]);
                stack.each(index, |stack, key, value| {
                    [key, value].into_iter().try_for_each(|part| write(stack, part, depth + 1, out))
                })?;
            }
        },
        _ => out.push(NIL),
    }
    Ok(())
}

/// With a limit and an offset, the first result is the next offset, or -1 at the end.
fn unpack(stack: &mut Stack, window: Option<(f64, f64)>) -> Outcome<usize> {
    let (input, (limit, offset)) =
        (string(stack, 1, "unpack")?.into_owned(), window.unwrap_or_default());
    if limit < 0.0 || offset < 0.0 {
        return Err(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )
        .into());
    }
    let mut rest = input.get(offset as usize..).ok_or_else(|| {
        format!("Start offset {offset} greater than input length {}.", input.len())
    })?;
    let (everything, base) = (limit == 0.0 && offset == 0.0, stack.top());
    while !rest.is_empty() && (everything || f64::from(stack.top() - base) < limit) {
        read(stack, &mut rest, 0)?;
    }
    let end = stack.top();
    if everything {
        return Ok((end - base) as usize);
    }
    stack.reserve(0)?;
    stack.push(Value::Number(if rest.is_empty() {
        -1.0
    } else {
        (input.len() - rest.len()) as f64
    }));
    (base + 1..=end).try_for_each(|index| stack.reserve(0).map(|()| stack.push_copy(index)))?;
    Ok((end - base + 1) as usize)
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Outcome<&'a [u8]> {
    Ok(rest.split_off(..length).ok_or("Missing bytes in input.")?)
}

fn unsigned(rest: &mut &[u8], width: usize) -> Outcome<u64> {
    Ok(take(rest, width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn read(stack: &mut Stack, rest: &mut &[u8], depth: usize) -> Outcome {
    stack.reserve(0)?;
    if depth > MAX_UNPACKED_DEPTH {
        return Err("Too many nested data structures in input.".into());
    }
    let marker = take(rest, 1)?[0];
    let length = match marker {
        0x80..=0x9f => u64::from(marker & 0x0f),
        0xa0..=0xbf => u64::from(marker & 0x1f),
        0xc4..=0xc6 => unsigned(rest, 1 << (marker - 0xc4))?,
        0xd9..=0xdb => unsigned(rest, 1 << (marker - 0xd9))?,
        0xdc..=0xdf => unsigned(rest, 2 << (marker & 1))?,
        _ => 0,
    } as usize;
    stack.push(match marker {
        0x00..=0x7f | 0xe0..=0xff => Value::Number((marker as i8).into()),
        NIL => Value::Nil,
        0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
        0xca => Value::Number(f32::from_bits(unsigned(rest, 4)? as u32).into()),
        0xcb => Value::Number(f64::from_bits(unsigned(rest, 8)?)),
        0xcc..=0xcf => Value::Number(unsigned(rest, 1 << (marker - 0xcc))? as f64),
        0xd0..=0xd3 => {
            let unused = 64 - (8 << (marker - 0xd0));
            Value::Number(
                ((unsigned(rest, 1 << (marker - 0xd0))? << unused) as i64 >> unused) as f64,
            )
        }
        0xa0..=0xbf | 0xc4..=0xc6 | 0xd9..=0xdb => Value::String(take(rest, length)?),
        0x90..=0x9f | 0xdc | 0xdd => {
            return stack.list(length, |stack, _| read(stack, rest, depth + 1));
        }
        0x80..=0x8f | 0xde | 0xdf => {
            return stack
                .table(length, |stack, _| (0..2).try_for_each(|_| read(stack, rest, depth + 1)))
                .map(drop);
        }
        _ => return Err("Bad data format in input.".into()),
    });
    Ok(())
}
