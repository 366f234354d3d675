//! `cjson.encode`.

use super::ESCAPES;
use super::options::{JsonOptions, Sparse, Switch};
use crate::library::{bad_argument, format_number, measure, type_name};
use crate::stack::{Index, Outcome, Stack, Value};

pub fn encode(stack: &mut Stack) -> Outcome<usize> {
    if stack.top() != 1 {
        return bad_argument(1, "encode", "expected 1 argument");
    }
    let mut encoder = Encoder { options: stack.context.json.get(), out: Vec::new() };
    encoder.value(stack, 1, 1)?;
    stack.give(Value::String(&encoder.out))
}

struct Encoder {
    options: JsonOptions,
    out: Vec<u8>,
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, index: Index, depth: usize) -> Outcome {
        stack.reserve(self.out.len())?;
        match stack.get(index) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(value) => self.out.extend(value.to_string().bytes()),
            Value::Number(number) => self.number(number)?,
            Value::String(text) => self.string(text),
            Value::Table if depth > self.options.encode_depth => {
                return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
            }
            Value::Table => self.table(stack, index, depth)?,
            other => {
                return Err(
                    format!("Cannot serialise {}: type not supported", type_name(other)).into()
                );
            }
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> Outcome {
        match self.options.encode_invalid_numbers {
            Switch::Off if !number.is_finite() => {
                return Err("Cannot serialise number: must not be NaN or Inf".into());
            }
            Switch::Null if !number.is_finite() => self.out.extend(b"null"),
            _ if number.is_nan() => self.out.extend(b"nan"),
            _ => self.out.extend(format_number(number, self.options.precision)),
        }
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match ESCAPES.iter().find(|(_, meaning)| *meaning == byte) {
                Some(&(letter, _)) => self.out.extend([b'\\', letter]),
                None if byte < 0x20 || byte == 0x7f => {
                    self.out.extend(format!("\\u{byte:04x}").bytes())
                }
                None => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn table(&mut self, stack: &mut Stack, table: Index, depth: usize) -> Outcome {
        let (count, highest) = measure(stack, table)?;
        let Sparse { converts, ratio, safe } = self.options.sparse;
        let too_sparse =
            highest.is_some_and(|highest| ratio > 0 && highest > count * ratio && highest > safe);
        if too_sparse && converts == Switch::Off {
            return Err("Cannot serialise table: excessively sparse array".into());
        }
        if let Some(length @ 1..) = highest.filter(|_| !too_sparse) {
            for position in 1..=length {
                self.out.push(if position == 1 { b'[' } else { b',' });
                stack.with(table, Value::Number(position as f64), |stack, item| {
                    self.value(stack, item, depth + 1)
                })?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        stack.each(table, |stack, key, value| {
            match stack.get(key) {
                Value::String(name) => self.string(name),
                Value::Number(number) => {
                    self.string(&format_number(number, self.options.precision))
                }
                other => {
                    return Err(format!(
                        "Cannot serialise {}: table key must be a number or string",
                        type_name(other)
                    )
                    .into());
                }
            }
            self.out.push(b':');
            self.value(stack, value, depth + 1).map(|()| self.out.push(b','))
        })?;
        self.out.pop_if(|last| *last == b',');
        self.out.push(b'}');
        Ok(())
    }
}
