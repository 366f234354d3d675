//! The payloads of DUMP and FUNCTION DUMP: a body, a version and a checksum.

use std::io;

use crate::decode::Decoder;
use crate::encode::{Encoder, Place};
use crate::error::{Cause, Error, Result, ensure, unsupported};
use crate::format::{NEWEST_REDIS, VALKEY, checksum, opcode};
use crate::source::Source;
use crate::{Value, ValueWriter, Version};

/// Displays as the error reply, without its `ERR`.
#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Damaged(#[source] Error),
    #[error("Bad data format: {0}")]
    Unsupported(Cause),
}

impl From<Error> for PayloadError {
    fn from(error: Error) -> PayloadError {
        match error.cause {
            Cause::Unsupported { .. } => PayloadError::Unsupported(error.cause),
            _ => PayloadError::Damaged(error),
        }
    }
}

/// The payload for the value that `write` gives, stamped with the lowest version that expresses it.
pub fn dump(
    compress: bool,
    write: impl FnOnce(ValueWriter<'_, Vec<u8>>) -> io::Result<()>,
) -> io::Result<Vec<u8>> {
    let (mut encoder, mut version) = (Encoder::new(Vec::new(), compress), Version::V9);
    write(ValueWriter { encoder: &mut encoder, place: Place::Payload { version: &mut version } })?;
    seal(encoder, version)
}

/// The payload for the sources of some function libraries.
pub fn dump_functions(libraries: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut encoder = Encoder::new(Vec::new(), true);
    let written = libraries.into_iter().try_for_each(|code| {
        encoder.byte(opcode::FUNCTION);
        encoder.string(code.as_ref())
    });
    written.and_then(|()| seal(encoder, Version::V10)).expect("a vector takes any bytes")
}

fn seal(mut encoder: Encoder<Vec<u8>>, version: Version) -> io::Result<Vec<u8>> {
    encoder.raw(&(version as u16).to_le_bytes())?;
    let checksum = encoder.drain()?;
    encoder.out.extend(checksum.to_le_bytes());
    Ok(encoder.out)
}

fn unseal(payload: &[u8]) -> Option<&[u8]> {
    let (summed, stated) = payload.split_last_chunk()?;
    let (body, version) = summed.split_last_chunk()?;
    let mut computed = checksum();
    computed.update(summed);
    let is_known = matches!(u16::from_le_bytes(*version), 0..=NEWEST_REDIS | VALKEY);
    (is_known && computed.finalize() == u64::from_le_bytes(*stated)).then_some(body)
}

/// The buffers that a restored value borrows from.
#[derive(Default)]
pub struct PayloadReader(Decoder);

impl PayloadReader {
    pub fn restore(&mut self, payload: &[u8]) -> std::result::Result<Value<'_>, PayloadError> {
        let body = unseal(payload).ok_or(PayloadError::Footer)?;
        let mut source = Source::new(body);
        let mut read = || {
            let shape = self.0.decode(source.byte()?, &mut source)?;
            ensure(source.offset() == body.len() as u64, "bytes follow the value")?;
            shape.ok_or(Cause::Damaged("a collection is empty"))
        };
        let shape = read().map_err(|cause| source.locate(cause))?;
        Ok(self.0.value(shape))
    }
}

/// The sources of the libraries in a payload of FUNCTION DUMP.
pub fn restore_functions(payload: &[u8]) -> std::result::Result<Vec<Vec<u8>>, PayloadError> {
    fn library(source: &mut Source<&[u8]>) -> Result<Vec<u8>> {
        match source.byte()? {
            opcode::FUNCTION => source.owned_string(),
            opcode::PRERELEASE_FUNCTION => {
                Err(unsupported("functions from release candidates of Redis 7.0"))
            }
            _ => Err(Cause::Damaged("the payload holds something other than functions")),
        }
    }

    let body = unseal(payload).ok_or(PayloadError::Footer)?;
    let (mut source, mut libraries) = (Source::new(body), Vec::new());
    while source.offset() < body.len() as u64 {
        libraries.push(library(&mut source).map_err(|cause| source.locate(cause))?);
    }
    Ok(libraries)
}
