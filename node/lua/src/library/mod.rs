//! The libraries that scripts get beyond Lua's own, and the reading of their arguments.

mod bit;
mod json;
mod msgpack;
mod redis;
mod structs;

use std::borrow::Cow;

pub use json::JsonOptions;

use crate::stack::{Index, Native, Outcome, Stack, Value};

/// A name, functions and constants.
type Library = (
    &'static str,
    &'static [&'static [(&'static str, Native)]],
    &'static [(&'static str, Value<'static>)],
);

const LIBRARIES: &[Library] = &[
    ("redis", &[redis::ANY_TIME, redis::RUNNING], redis::CONSTANTS),
    ("loading", &[redis::ANY_TIME, redis::LOADING], redis::CONSTANTS),
    ("cjson", &[json::FUNCTIONS], &[("null", Value::Null)]),
    ("cmsgpack", &[msgpack::FUNCTIONS], &[]),
    ("struct", &[structs::FUNCTIONS], &[]),
    ("bit", &[bit::FUNCTIONS], &[]),
    ("os", &[&[("clock", clock)]], &[]),
];

/// Pushes a table of all the libraries.
pub fn push_all(stack: &mut Stack) -> Outcome<Index> {
    stack.table(LIBRARIES.len(), |stack, position| {
        let (name, functions, constants) = LIBRARIES[position];
        let functions = functions.concat();
        stack.push(Value::String(name.as_bytes()));
        let library = stack.table(functions.len(), |stack, position| {
            stack.push(Value::String(functions[position].0.as_bytes()));
            stack.push_native(functions[position].1);
            Ok(())
        })?;
        constants.iter().try_for_each(|&(name, value)| stack.set(library, name, value))
    })
}

fn clock(stack: &mut Stack) -> Outcome<usize> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call gets a valid pointer.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    stack.give(Value::Number(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9))
}

/// As C's `%.*g`.
fn format_number(number: f64, precision: usize) -> Vec<u8> {
    let mut text = vec![0u8; 40];
    // SAFETY: the buffer has the size given, and the arguments are those of the format.
    let length = unsafe {
        libc::snprintf(
            text.as_mut_ptr().cast(),
            text.len(),
            c"%.*g".as_ptr(),
            precision as libc::c_int,
            number,
        )
    };
    text.truncate(length as usize);
    text
}

/// A string, or a number as Lua would turn it into one.
pub fn text(value: Value<'_>) -> Option<Cow<'_, [u8]>> {
    match value {
        Value::String(bytes) => Some(bytes.into()),
        Value::Number(number) => Some(format_number(number, 14).into()),
        _ => None,
    }
}

fn type_name(value: Value) -> &'static str {
    match value {
        Value::Nil => "nil",
        Value::Boolean(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Table => "table",
        Value::Function => "function",
        Value::Null => "userdata",
        Value::Other => "thread",
    }
}

fn bad_argument<T>(index: Index, function: &str, problem: &str) -> Outcome<T> {
    Err(format!("bad argument #{index} to '{function}' ({problem})").into())
}

fn wrong_type<T>(stack: &Stack, index: Index, function: &str, wanted: &str) -> Outcome<T> {
    let given = if index > stack.top() { "no value" } else { type_name(stack.get(index)) };
    bad_argument(index, function, &format!("{wanted} expected, got {given}"))
}

fn string<'a>(stack: &'a Stack, index: Index, function: &str) -> Outcome<Cow<'a, [u8]>> {
    text(stack.get(index)).map_or_else(|| wrong_type(stack, index, function, "string"), Ok)
}

fn number(stack: &Stack, index: Index, function: &str) -> Outcome<f64> {
    let parse = |text: &[u8]| {
        let text = str::from_utf8(text).ok()?.trim();
        text.strip_prefix("0x").map_or_else(
            || text.parse().ok(),
            |hex| u64::from_str_radix(hex, 16).ok().map(|number| number as f64),
        )
    };
    match stack.get(index) {
        Value::Number(number) => Ok(number),
        Value::String(text) if let Some(number) = parse(text) => Ok(number),
        _ => wrong_type(stack, index, function, "number"),
    }
}

fn number_or(stack: &Stack, index: Index, function: &str, default: f64) -> Outcome<f64> {
    if stack.get(index) == Value::Nil { Ok(default) } else { number(stack, index, function) }
}

/// How many entries a table has, and its highest key if all its keys are positive integers.
fn measure(stack: &mut Stack, table: Index) -> Outcome<(usize, Option<usize>)> {
    let (mut count, mut highest) = (0, Some(0));
    stack.each(table, |stack, key, _| {
        count += 1;
        highest = match stack.get(key) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                highest.map(|highest: usize| highest.max(key as usize))
            }
            _ => None,
        };
        Ok(())
    })?;
    Ok((count, highest))
}
