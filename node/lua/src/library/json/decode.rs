//! `cjson.decode`.

use super::ESCAPES;
use super::options::{JsonOptions, Switch};
use crate::library::{bad_argument, string};
use crate::stack::{Outcome, Stack, Value};

pub fn decode(stack: &mut Stack) -> Outcome<usize> {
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
        let allowed = (is_standard || self.options.decode_invalid_numbers == Switch::On)
            && !word.starts_with('.');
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
