//! Replies as a client reads them.

use crate::number::parse_int;

const MAX_DEPTH: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null bulk string.
    Null,
    /// RESP2's null array.
    NullArray,
    Boolean(bool),
    Double(f64),
    BigNumber(String),
    Verbatim {
        format: [u8; 3],
        text: Vec<u8>,
    },
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP")]
pub struct MalformedReply;

enum Stop {
    Incomplete,
    Malformed,
}

impl Value {
    /// The first reply in `bytes` and its length, or `None` while it is incomplete.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Value, usize)>, MalformedReply> {
        let mut rest = bytes;
        match read(&mut rest, 0) {
            Ok(value) => Ok(Some((value, bytes.len() - rest.len()))),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Malformed) => Err(MalformedReply),
        }
    }

    /// The content of any kind of string but an error.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Value::Simple(text) => Some(text.as_bytes()),
            Value::Bulk(text) | Value::Verbatim { text, .. } => Some(text),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn as_int(&self) -> Option<i64> {
        if let Value::Int(value) = self { Some(*value) } else { None }
    }

    /// The elements of an array, a set or a push.
    pub fn as_items(&self) -> Option<&[Value]> {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => Some(items),
            _ => None,
        }
    }
}

fn read(rest: &mut &[u8], depth: usize) -> Result<Value, Stop> {
    let end = rest.windows(2).position(|pair| pair == b"\r\n").ok_or(Stop::Incomplete)?;
    let (&kind, line) =
        rest[..end].split_first().filter(|_| depth < MAX_DEPTH).ok_or(Stop::Malformed)?;
    *rest = &rest[end + 2..];
    let text = || String::from_utf8_lossy(line).into_owned();
    let length = || parse_int(line).and_then(|n| usize::try_from(n).ok()).ok_or(Stop::Malformed);
    let mut items = || (0..length()?).map(|_| read(rest, depth + 1)).collect::<Result<_, _>>();
    Ok(match (kind, line) {
        (b'$', b"-1") | (b'_', b"") => Value::Null,
        (b'*', b"-1") => Value::NullArray,
        (b'+', _) => Value::Simple(text()),
        (b'-', _) => Value::Error(text()),
        (b':', _) => Value::Int(parse_int(line).ok_or(Stop::Malformed)?),
        (b'#', b"t" | b"f") => Value::Boolean(line == b"t"),
        (b',', _) => Value::Double(text().parse().map_err(|_| Stop::Malformed)?),
        (b'(', _) => Value::BigNumber(text()),
        (b'*', _) => Value::Array(items()?),
        (b'~', _) => Value::Set(items()?),
        (b'>', _) => Value::Push(items()?),
        (b'$', _) => Value::Bulk(blob(rest, length()?)?.to_vec()),
        (b'=', _) => match blob(rest, length()?)? {
            [a, b, c, b':', text @ ..] => {
                Value::Verbatim { format: [*a, *b, *c], text: text.to_vec() }
            }
            _ => return Err(Stop::Malformed),
        },
        (b'%', _) => {
            let pair = |_| Ok((read(rest, depth + 1)?, read(rest, depth + 1)?));
            Value::Map((0..length()?).map(pair).collect::<Result<_, _>>()?)
        }
        // An attribute only remarks on the reply that follows it.
        (b'|', _) => {
            (0..length()? * 2).try_for_each(|_| read(rest, depth + 1).map(drop))?;
            read(rest, depth + 1)?
        }
        _ => return Err(Stop::Malformed),
    })
}

fn blob<'a>(rest: &mut &'a [u8], length: usize) -> Result<&'a [u8], Stop> {
    let with_ending = rest.split_off(..length + 2).ok_or(Stop::Incomplete)?;
    with_ending.strip_suffix(b"\r\n").ok_or(Stop::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte() {
        let bytes = b"%1\r\n+a\r\n*2\r\n$1\r\nb\r\n:-3\r\n";
        for cut in 0..bytes.len() {
            assert_eq!(Value::parse(&bytes[..cut]), Ok(None));
        }
        let items = Value::Array(vec![Value::Bulk(b"b".to_vec()), Value::Int(-3)]);
        let map = Value::Map(vec![(Value::Simple("a".into()), items)]);
        assert_eq!(Value::parse(bytes), Ok(Some((map, bytes.len()))));
    }

    #[test]
    fn endless_nesting_is_malformed() {
        assert_eq!(Value::parse(&b"*1\r\n".repeat(100_000)), Err(MalformedReply));
    }
}
