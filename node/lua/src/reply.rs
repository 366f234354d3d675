//! Replies as Lua values, and Lua values as replies.

use slotwise_resp::{self as resp, Protocol, Reply};

use crate::stack::{Index, Outcome, Stack, Value};

const MAX_DEPTH: usize = 200;

pub fn push(stack: &mut Stack, reply: &resp::Value) -> Outcome {
    let wrap = |stack: &mut Stack, name, value: Value| {
        stack.record(name, |stack| stack.give(value).map(drop))
    };
    let resp3 = stack.context.protocol.get() == Protocol::Resp3;
    match reply {
        resp::Value::Int(number) => stack.push(Value::Number(*number as f64)),
        resp::Value::Bulk(bytes) => stack.push(Value::String(bytes)),
        resp::Value::Boolean(value) => stack.push(Value::Boolean(*value)),
        resp::Value::Null | resp::Value::NullArray => {
            stack.push(if resp3 { Value::Nil } else { Value::Boolean(false) })
        }
        resp::Value::Simple(text) => wrap(stack, "ok", Value::String(text.as_bytes()))?,
        resp::Value::Error(text) => wrap(stack, "err", Value::String(text.as_bytes()))?,
        resp::Value::Double(number) => wrap(stack, "double", Value::Number(*number))?,
        resp::Value::BigNumber(digits) => {
            wrap(stack, "big_number", Value::String(digits.as_bytes()))?
        }
        resp::Value::Verbatim { format, text } => stack.record("verbatim_string", |stack| {
            let table = wrap(stack, "format", Value::String(format))?;
            stack.set(table, "string", Value::String(text))
        })?,
        resp::Value::Array(items) | resp::Value::Push(items) => {
            return stack.list(items.len(), |stack, at| push(stack, &items[at]));
        }
        resp::Value::Set(items) => stack.record("set", |stack| {
            stack
                .table(items.len(), |stack, at| {
                    push(stack, &items[at]).and_then(|()| push(stack, &resp::Value::Boolean(true)))
                })
                .map(drop)
        })?,
        resp::Value::Map(pairs) => stack.record("map", |stack| {
            stack
                .table(pairs.len(), |stack, at| {
                    push(stack, &pairs[at].0).and_then(|()| push(stack, &pairs[at].1))
                })
                .map(drop)
        })?,
    };
    Ok(())
}

fn string_field(stack: &mut Stack, table: Index, name: &str) -> Option<Vec<u8>> {
    stack.with(table, Value::String(name.as_bytes()), |stack, field| {
        if let Value::String(text) = stack.get(field) { Some(text.to_vec()) } else { None }
    })
}

/// The text of `{err = text}`.
pub fn error_in(stack: &mut Stack, index: Index) -> Option<String> {
    (stack.get(index) == Value::Table)
        .then(|| string_field(stack, index, "err"))?
        .map(|text| String::from_utf8_lossy(&text).into())
}

pub fn write(stack: &mut Stack, index: Index, out: &mut Reply) -> Outcome {
    Writer { start: out.bytes().len(), out }.value(stack, index, 0)
}

struct Writer<'a> {
    out: &'a mut Reply,
    start: usize,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack, index: Index, depth: usize) -> Outcome {
        // Tables can share parts, so a small one can stand for a reply of any size.
        stack.reserve((self.out.bytes().len() - self.start) / 2)?;
        match stack.get(index) {
            Value::String(bytes) => self.out.bulk(bytes),
            Value::Number(number) => self.out.int(number as i64),
            Value::Boolean(value) if stack.context.protocol.get() == Protocol::Resp3 => {
                self.out.boolean(value)
            }
            Value::Boolean(true) => self.out.int(1),
            Value::Table if depth >= MAX_DEPTH => self.out.error("ERR reached lua stack limit"),
            Value::Table => return self.table(stack, index, depth),
            _ => self.out.null(),
        }
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack, table: Index, depth: usize) -> Outcome {
        for name in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            if stack.with(table, Value::String(name.as_bytes()), |stack, field| {
                self.special(stack, name, field, depth)
            })? {
                return Ok(());
            }
        }
        let (place, mut count) = (self.out.placeholder(), 0);
        let mut item = |stack: &mut Stack, item| {
            (stack.get(item) != Value::Nil).then(|| self.value(stack, item, depth + 1)).transpose()
        };
        while stack.with(table, Value::Number(count as f64 + 1.0), &mut item)?.is_some() {
            count += 1;
        }
        self.out.fill(place, Reply::array, count);
        Ok(())
    }

    /// Writes a table that has this field, if that makes it one of the special types.
    fn special(
        &mut self,
        stack: &mut Stack,
        name: &str,
        index: Index,
        depth: usize,
    ) -> Outcome<bool> {
        match (name, stack.get(index)) {
            ("err", Value::String(text)) => self.out.error(text),
            ("ok", Value::String(text)) => self.out.simple(text),
            ("double", Value::Number(number)) => self.out.double(number),
            ("big_number", Value::String(digits)) => {
                self.out.big_number(
                    &digits
                        .iter()
                        .map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte })
                        .collect::<Vec<_>>(),
                );
            }
            ("verbatim_string", Value::Table) => {
                let Some((format, text)) =
                    string_field(stack, index, "format").zip(string_field(stack, index, "string"))
                else {
                    return Ok(false);
                };
                self.out.verbatim(
                    std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')),
                    &text,
                );
            }
            ("map" | "set", Value::Table) => {
                let (place, mut count) = (self.out.placeholder(), 0);
                stack.each(index, |stack, key, value| {
                    count += 1;
                    [key, value][..1 + usize::from(name == "map")]
                        .iter()
                        .try_for_each(|&part| self.value(stack, part, depth + 1))
                })?;
                self.out.fill(place, if name == "map" { Reply::map } else { Reply::set }, count);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
