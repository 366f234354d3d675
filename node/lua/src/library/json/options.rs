//! What scripts can set in `cjson`. Each function takes a new value or none, and gives the present one.

use std::ops::RangeInclusive;

use crate::library::{bad_argument, number};
use crate::stack::{Index, Outcome, Stack, Value};

/// The depth costs stack, so scripts can lower it and not raise it.
const MAX_DEPTH: usize = 1000;

#[derive(Clone, Copy)]
pub struct JsonOptions {
    pub(super) encode_depth: usize,
    pub(super) decode_depth: usize,
    pub(super) precision: usize,
    pub(super) sparse: Sparse,
    pub(super) encode_invalid_numbers: Switch,
    pub(super) decode_invalid_numbers: Switch,
    pub(super) keep_buffer: Switch,
}

/// An array is too sparse if it is longer than `safe`, and than `ratio` times its count.
#[derive(Clone, Copy)]
pub struct Sparse {
    /// Whether it then becomes an object.
    pub converts: Switch,
    pub ratio: usize,
    pub safe: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    Off,
    On,
    /// Numbers that JSON lacks are written as null.
    Null,
}

impl Default for JsonOptions {
    fn default() -> JsonOptions {
        JsonOptions {
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            precision: 14,
            sparse: Sparse { converts: Switch::Off, ratio: 2, safe: 10 },
            encode_invalid_numbers: Switch::Off,
            decode_invalid_numbers: Switch::On,
            keep_buffer: Switch::On,
        }
    }
}

type Field<T> = fn(&mut JsonOptions) -> &mut T;

fn update<T: Copy>(stack: &Stack, field: Field<T>, new: Option<T>) -> T {
    let mut options = stack.context.json.get();
    let value = new.unwrap_or(*field(&mut options));
    *field(&mut options) = value;
    stack.context.json.set(options);
    value
}

fn argument_in(
    stack: &Stack,
    index: Index,
    range: RangeInclusive<usize>,
) -> Outcome<Option<usize>> {
    if matches!(stack.get(index), Value::Nil) {
        return Ok(None);
    }
    let ((min, max), value) = (range.into_inner(), number(stack, index, "?")?);
    if !(min as f64..=max as f64).contains(&value) {
        return bad_argument(index, "?", &format!("expected integer between {min} and {max}"));
    }
    Ok(Some(value as usize))
}

pub fn number_in(
    stack: &Stack,
    index: Index,
    range: RangeInclusive<usize>,
    field: Field<usize>,
) -> Outcome<usize> {
    let new = argument_in(stack, index, range)?;
    stack.give(Value::Number(update(stack, field, new) as f64))
}

pub fn depth(stack: &Stack, field: Field<usize>) -> Outcome<usize> {
    let new = argument_in(stack, 1, 1..=i32::MAX as usize)?.map(|depth| depth.min(MAX_DEPTH));
    stack.give(Value::Number(update(stack, field, new) as f64))
}

pub fn switch(stack: &Stack, field: Field<Switch>) -> Outcome<usize> {
    let new = match stack.get(1) {
        Value::Nil => None,
        Value::Boolean(false) | Value::String(b"off") => Some(Switch::Off),
        Value::Boolean(true) | Value::String(b"on") => Some(Switch::On),
        Value::String(b"null") => Some(Switch::Null),
        _ => return bad_argument(1, "?", "invalid option"),
    };
    stack.give(match update(stack, field, new) {
        Switch::Null => Value::String(b"null"),
        switch => Value::Boolean(switch == Switch::On),
    })
}
