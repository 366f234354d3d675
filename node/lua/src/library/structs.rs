//! `struct`: Lua values to and from C structs, by a format such as `>HdI4c0`.

use super::{bad_argument, number, number_or, string};
use crate::stack::{Native, Outcome, Stack, Value};

const MAX_INTEGER_SIZE: usize = 32;

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer {
        signed: bool,
    },
    Float,
    Padding,
    /// With a size of zero, as long as the string or the number before it says.
    Characters,
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    big_endian: bool,
    alignment: usize,
}

impl Field {
    fn aligned(&self, offset: usize) -> usize {
        if self.kind == Kind::Characters {
            offset
        } else {
            offset.next_multiple_of(self.size.min(self.alignment).max(1))
        }
    }

    /// Between little-endian and the field's own order, either way.
    fn ordered(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn parse(stack: &Stack, function: &str) -> Outcome<Vec<Field>> {
    let format = string(stack, 1, function)?;
    let (mut rest, mut fields, mut big_endian, mut alignment) = (&format[..], Vec::new(), false, 1);
    while let Some(&letter) = rest.split_off_first().filter(|letter| **letter != 0) {
        stack.reserve(fields.len() * size_of::<Field>())?;
        let mut count =
            |default: usize| match rest.iter().take_while(|byte| byte.is_ascii_digit()).count() {
                0 => Ok(default),
                digits => String::from_utf8_lossy(rest.split_off(..digits).unwrap_or_default())
                    .parse::<i32>()
                    .map(|count| count as usize)
                    .or(Err("integral size overflow")),
            };
        let integer = Kind::Integer { signed: letter.is_ascii_lowercase() };
        let (kind, size) = match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match count(4)? {
                size @ ..=MAX_INTEGER_SIZE => (integer, size),
                size => {
                    return Err(format!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                    )
                    .into());
                }
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Characters, count(1)?),
            b's' => (Kind::Terminated, 0),
            _ => {
                match letter {
                    b' ' => {}
                    b'<' | b'>' => big_endian = letter == b'>',
                    b'!' => {
                        alignment = Some(count(8)?)
                            .filter(|count| count.is_power_of_two())
                            .ok_or("alignment is not a power of 2")?
                    }
                    _ => {
                        return bad_argument(
                            1,
                            function,
                            &format!("invalid format option '{}'", char::from(letter)),
                        );
                    }
                }
                continue;
            }
        };
        fields.push(Field { kind, size, big_endian, alignment });
    }
    Ok(fields)
}

fn size(stack: &mut Stack) -> Outcome<usize> {
    let mut total = 0;
    for field in parse(stack, "size")? {
        if field.size == 0 && !matches!(field.kind, Kind::Integer { .. }) {
            return bad_argument(
                1,
                "size",
                &format!(
                    "option '{}' has no fixed size",
                    if field.kind == Kind::Terminated { "s" } else { "c0" }
                ),
            );
        }
        total = field.aligned(total) + field.size;
    }
    stack.give(Value::Number(total as f64))
}

fn pack(stack: &mut Stack) -> Outcome<usize> {
    let (mut out, mut index) = (Vec::new(), 1);
    for field in parse(stack, "pack")? {
        stack.reserve(out.len())?;
        out.resize(field.aligned(out.len()), 0);
        index += i32::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Float if field.size == 4 => out
                .extend(field.ordered((number(stack, index, "pack")? as f32).to_le_bytes().into())),
            Kind::Float => {
                out.extend(field.ordered(number(stack, index, "pack")?.to_le_bytes().into()))
            }
            Kind::Integer { .. } => {
                let mut bytes =
                    (number(stack, index, "pack")? as i128 as u64).to_le_bytes().to_vec();
                bytes.resize(field.size, 0);
                out.extend(field.ordered(bytes));
            }
            Kind::Characters | Kind::Terminated => {
                let text = string(stack, index, "pack")?;
                let Some(text) =
                    (if field.size == 0 { Some(&*text) } else { text.get(..field.size) })
                else {
                    return bad_argument(index, "pack", "string too short");
                };
                out.extend(text.iter().chain((field.kind == Kind::Terminated).then_some(&0)));
            }
        }
    }
    stack.give(Value::String(&out))
}

fn unpack(stack: &mut Stack) -> Outcome<usize> {
    let (fields, data) = (parse(stack, "unpack")?, string(stack, 2, "unpack")?.into_owned());
    let Some(mut at) = (number_or(stack, 3, "unpack", 1.0)? as u32 as usize).checked_sub(1) else {
        return bad_argument(3, "unpack", "offset must be 1 or greater");
    };
    stack.truncate(0);
    for field in fields {
        stack.reserve(0)?;
        at = field.aligned(at);
        let rest = data.get(at..).unwrap_or_default();
        let size = match (field.kind, field.size, stack.get(stack.top())) {
            (Kind::Terminated, ..) => {
                rest.iter().position(|&byte| byte == 0).ok_or("unfinished string in data")?
            }
            (Kind::Characters, 0, Value::Number(size)) => {
                stack.pop();
                size as i64 as usize
            }
            (Kind::Characters, 0, _) => return Err("format 'c0' needs a previous size".into()),
            (_, size, _) => size,
        };
        let Some(bytes) = rest.get(..size) else {
            return bad_argument(2, "unpack", "data string too short");
        };
        let bits = || {
            field
                .ordered(bytes.to_vec())
                .iter()
                .take(8)
                .rev()
                .fold(0, |bits, &byte| bits << 8 | u64::from(byte))
        };
        let unused = 64 - 8 * size.clamp(1, 8);
        at += size + usize::from(field.kind == Kind::Terminated);
        stack.push(match field.kind {
            Kind::Padding => continue,
            Kind::Characters | Kind::Terminated => Value::String(bytes),
            Kind::Float if size == 4 => Value::Number(f32::from_bits(bits() as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(bits())),
            Kind::Integer { signed: true } => {
                Value::Number(((bits() << unused) as i64 >> unused) as f64)
            }
            Kind::Integer { signed: false } => Value::Number(bits() as f64),
        });
    }
    Ok(stack.push(Value::Number(at as f64 + 1.0)) as usize)
}
