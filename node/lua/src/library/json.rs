//! `cjson`: Lua values to and from JSON.

use super::{bad_argument, format_number, measure, number, string, type_name};
use crate::stack::{Index, Native, Outcome, Stack, Value};

/// The depth costs stack, so scripts can lower it and not raise it.
const MAX_DEPTH: usize = 1000;

#[derive(Clone, Copy)]
pub struct JsonOptions {
    encode_depth: usize,
    decode_depth: usize,
    precision: usize,
    /// Whether a very sparse array becomes an object, what ratio makes it so, and above what length.
    sparse: [usize; 3],
    /// 0 refuses them, 1 writes them as they are, and 2 as null.
    encode_invalid_numbers: usize,
    decode_invalid_numbers: usize,
    keep_buffer: usize,
}

impl Default for JsonOptions {
    fn default() -> JsonOptions {
        let (encode_depth, decode_depth) = (MAX_DEPTH, MAX_DEPTH);
        JsonOptions {
            encode_depth,
            decode_depth,
            precision: 14,
            sparse: [0, 2, 10],
            encode_invalid_numbers: 0,
            decode_invalid_numbers: 1,
            keep_buffer: 1,
        }
    }
}

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode),
    ("decode", decode),
    ("encode_max_depth", |stack| {
        configure(stack, 1, Some((1, MAX_DEPTH)), |options| &mut options.encode_depth)
    }),
    ("decode_max_depth", |stack| {
        configure(stack, 1, Some((1, MAX_DEPTH)), |options| &mut options.decode_depth)
    }),
    ("encode_number_precision", |stack| {
        configure(stack, 1, Some((1, 14)), |options| &mut options.precision)
    }),
    ("encode_invalid_numbers", |stack| {
        configure(stack, 1, None, |options| &mut options.encode_invalid_numbers)
    }),
    ("decode_invalid_numbers", |stack| {
        configure(stack, 1, None, |options| &mut options.decode_invalid_numbers)
    }),
    ("encode_keep_buffer", |stack| configure(stack, 1, None, |options| &mut options.keep_buffer)),
    ("encode_sparse_array", |stack| {
        (stack.top()..3).for_each(|_| _ = stack.push(Value::Nil));
        configure(stack, 1, None, |options| &mut options.sparse[0])?;
        configure(stack, 2, Some((0, i32::MAX as usize)), |options| &mut options.sparse[1])?;
        configure(stack, 3, Some((0, i32::MAX as usize)), |options| &mut options.sparse[2])
            .map(|_| 3)
    }),
];

/// Sets a number in a range, or else a switch, if the argument is there, and returns its value.
fn configure(
    stack: &mut Stack,
    index: Index,
    range: Option<(usize, usize)>,
    field: fn(&mut JsonOptions) -> &mut usize,
) -> Outcome<usize> {
    let mut options = stack.context.json.get();
    let setting = field(&mut options);
    *setting = match (stack.get(index), range) {
        (Value::Nil, _) => *setting,
        (_, Some((min, max))) => match number(stack, index, "?")? {
            value
                if value >= min as f64
                    && value <= i32::MAX.into()
                    && (max == MAX_DEPTH || value <= max as f64) =>
            {
                max.min(value as usize)
            }
            _ => {
                return bad_argument(
                    index,
                    "?",
                    &format!("expected integer between {min} and {max}"),
                );
            }
        },
        (Value::Boolean(false) | Value::String(b"off"), None) => 0,
        (Value::Boolean(true) | Value::String(b"on"), None) => 1,
        (Value::String(b"null"), None) => 2,
        _ => return bad_argument(index, "?", "invalid option"),
    };
    let shown = match (*setting, range) {
        (value, Some(_)) => Value::Number(value as f64),
        (2, None) => Value::String(b"null"),
        (value, None) => Value::Boolean(value == 1),
    };
    stack.context.json.set(options);
    stack.give(shown)
}

fn encode(stack: &mut Stack) -> Outcome<usize> {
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
            0 if !number.is_finite() => {
                return Err("Cannot serialise number: must not be NaN or Inf".into());
            }
            2 if !number.is_finite() => self.out.extend(b"null"),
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
        let ((count, highest), [converts, ratio, safe]) =
            (measure(stack, table)?, self.options.sparse);
        let too_sparse =
            highest.is_some_and(|highest| ratio > 0 && highest > count * ratio && highest > safe);
        if too_sparse && converts == 0 {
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

const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (b'b', 8),
    (b'f', 12),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
];

fn decode(stack: &mut Stack) -> Outcome<usize> {
    if stack.top() != 1 {
        return bad_argument(1, "decode", "expected 1 argument");
    }
    let text = string(stack, 1, "decode")?.into_owned();
    let mut decoder = Decoder { options: stack.context.json.get(), text: &text, at: 0 };
    decoder.value(stack, 1)?;
    if decoder.peek().is_some() { decoder.expected("the end") } else { Ok(1) }
}

struct Decoder<'a> {
    options: JsonOptions,
    text: &'a [u8],
    at: usize,
}

impl Decoder<'_> {
    fn peek(&mut self) -> Option<u8> {
        self.at += self.text[self.at..]
            .iter()
            .take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'))
            .count();
        self.text.get(self.at).copied()
    }

    fn accept(&mut self, token: &str) -> bool {
        let found = self.peek().is_some() && self.text[self.at..].starts_with(token.as_bytes());
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn expected<T>(&mut self, what: &str) -> Outcome<T> {
        let found = match self.peek() {
            None => "T_END",
            Some(b'{') => "T_OBJ_BEGIN",
            Some(b'}') => "T_OBJ_END",
            Some(b'[') => "T_ARR_BEGIN",
            Some(b']') => "T_ARR_END",
            Some(b',') => "T_COMMA",
            Some(b':') => "T_COLON",
            Some(b'"') => "T_STRING",
            Some(b'-' | b'0'..=b'9') => "T_NUMBER",
            Some(_) => "invalid token",
        };
        self.found(what, found)
    }

    fn found<T>(&self, what: &str, found: &str) -> Outcome<T> {
        Err(format!("Expected {what} but found {found} at character {}", self.at + 1).into())
    }

    fn value(&mut self, stack: &mut Stack, depth: usize) -> Outcome {
        stack.reserve(0)?;
        match self.peek() {
            Some(b'{' | b'[') if depth > self.options.decode_depth => {
                return Err(format!(
                    "Found too many nested data structures ({depth}) at character {}",
                    self.at + 1
                )
                .into());
            }
            Some(b'{' | b'[') => return self.table(stack, depth),
            Some(b'"') => stack.push(Value::String(&self.string()?)),
            _ if self.accept("null") => stack.push(Value::Null),
            _ if self.accept("true") => stack.push(Value::Boolean(true)),
            _ if self.accept("false") => stack.push(Value::Boolean(false)),
            _ => stack.push(Value::Number(self.number()?)),
        };
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack, depth: usize) -> Outcome {
        let (is_object, table) = (self.accept("{") || !self.accept("["), stack.push(Value::Table));
        let (end, wanted) =
            if is_object { ("}", "comma or object end") } else { ("]", "comma or array end") };
        let mut count = 0;
        while !self.accept(end) {
            if count > 0 && !self.accept(",") {
                return self.expected(wanted);
            }
            stack.admit(count)?;
            count += 1;
            if !is_object {
                stack.push(Value::Number(count as f64));
            } else if self.peek() != Some(b'"') {
                return self.expected("object key string");
            } else if self.value(stack, depth).map(|()| !self.accept(":"))? {
                return self.expected("colon");
            }
            self.value(stack, depth + 1)?;
            stack.store(table)?;
        }
        Ok(())
    }

    fn number(&mut self) -> Outcome<f64> {
        let length = self.text[self.at..]
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
            .count();
        let word = str::from_utf8(&self.text[self.at..self.at + length]).unwrap_or_default();
        let is_standard = matches!(
            word.trim_start_matches('-').as_bytes(),
            [b'1'..=b'9', ..] | [b'0'] | [b'0', b'.' | b'e' | b'E', ..]
        );
        let hexadecimal = || Some(u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()? as f64);
        let allowed =
            (is_standard || self.options.decode_invalid_numbers == 1) && !word.starts_with('.');
        let Some(number) = word.parse().ok().or_else(hexadecimal).filter(|_| allowed) else {
            return self.expected("value");
        };
        self.at += length;
        Ok(number)
    }

    fn string(&mut self) -> Outcome<Vec<u8>> {
        let mut string = Vec::new();
        self.at += 1;
        loop {
            self.at += match self.text[self.at..] {
                [] | [0, ..] => return self.found("value", "unexpected end of string"),
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let Some((letter, length)) = self.unicode() else {
                        return self.found("value", "invalid unicode escape code");
                    };
                    string.extend(letter.encode_utf8(&mut [0; 4]).bytes());
                    length
                }
                [b'\\', letter, ..]
                    if let Some((_, meaning)) =
                        ESCAPES.iter().find(|(known, _)| *known == letter) =>
                {
                    string.push(*meaning);
                    2
                }
                [b'\\', ..] => return self.found("value", "invalid escape code"),
                [byte, ..] => {
                    string.push(byte);
                    1
                }
            };
        }
        self.at += 1;
        Ok(string)
    }

    /// The letter that one escape, or a pair of them, stands for, and their length.
    fn unicode(&self) -> Option<(char, usize)> {
        let unit = |escape: &[u8]| {
            u16::from_str_radix(str::from_utf8(escape.strip_prefix(b"\\u")?).ok()?, 16).ok()
        };
        let letter = char::decode_utf16(self.text[self.at..].chunks_exact(6).map_while(unit))
            .next()?
            .ok()?;
        Some((letter, 6 * letter.len_utf16()))
    }
}
