//! Why some input could not be read.

use std::io;

#[derive(Debug, thiserror::Error)]
#[error("{cause} (at byte {offset})")]
pub struct Error {
    pub offset: u64,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("RDB version {0} is not supported; versions 1 to 13 and Valkey's 80 are")]
    Version(u16),
    #[error("the checksum does not match, so the data is damaged")]
    Checksum,
    #[error("the data is damaged: {0}")]
    Damaged(&'static str),
    #[error("the data is damaged or too new: {0} is not a known type of value")]
    UnknownType(u8),
    #[error("{what} are not supported{}", in_key(.key.as_deref()))]
    Unsupported { what: &'static str, key: Option<Vec<u8>> },
}

fn in_key(key: Option<&[u8]>) -> String {
    key.map(|key| format!(", and the key '{}' needs them", key.escape_ascii())).unwrap_or_default()
}

pub(crate) type Result<T> = std::result::Result<T, Cause>;

pub(crate) fn unsupported(what: &'static str) -> Cause {
    Cause::Unsupported { what, key: None }
}

#[inline]
pub(crate) fn ensure(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Cause::Damaged(otherwise)) }
}
