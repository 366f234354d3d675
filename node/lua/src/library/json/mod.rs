//! `cjson`: Lua values to and from JSON.

mod decode;
mod encode;
mod options;

pub use options::JsonOptions;
use options::{depth, number_in, switch};

use crate::stack::{Native, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_max_depth", |stack| depth(stack, |all| &mut all.encode_depth)),
    ("decode_max_depth", |stack| depth(stack, |all| &mut all.decode_depth)),
    ("encode_number_precision", |stack| number_in(stack, 1, 1..=14, |all| &mut all.precision)),
    ("encode_invalid_numbers", |stack| switch(stack, |all| &mut all.encode_invalid_numbers)),
    ("decode_invalid_numbers", |stack| switch(stack, |all| &mut all.decode_invalid_numbers)),
    ("encode_keep_buffer", |stack| switch(stack, |all| &mut all.keep_buffer)),
    ("encode_sparse_array", |stack| {
        (stack.top()..3).for_each(|_| _ = stack.push(Value::Nil));
        switch(stack, |all| &mut all.sparse.converts)?;
        number_in(stack, 2, 0..=i32::MAX as usize, |all| &mut all.sparse.ratio)?;
        number_in(stack, 3, 0..=i32::MAX as usize, |all| &mut all.sparse.safe).map(|_| 3)
    }),
];

/// Each letter that may follow a backslash, and what the two stand for.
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
