//! Reads a snapshot, record by record.

use std::io::BufRead;

use crate::decode::{Decoder, Shape};
use crate::error::{Cause, Error, Result, unsupported};
use crate::format::{FIRST_WITH_CHECKSUM, NEWEST_REDIS, VALKEY, opcode};
use crate::source::Source;
use crate::{KeyInfo, Value};

#[derive(Clone, Debug, PartialEq)]
pub enum Record<'a> {
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    SelectDb(u64),
    /// The source of a function library.
    Function(&'a [u8]),
    Key {
        key: &'a [u8],
        info: KeyInfo,
        value: Value<'a>,
    },
}

/// A record whose strings are in the reader's buffers.
enum Found {
    Aux,
    SelectDb(u64),
    Function,
    Key(KeyInfo, Shape),
    End,
}

/// It consumes nothing after the snapshot's end, so a replication stream or an AOF may follow.
///
/// The checksum comes last: records are only known to be sound once the end has been reached.
pub struct Reader<R> {
    source: Source<R>,
    version: u16,
    verifies: bool,
    has_ended: bool,
    name: Vec<u8>,
    text: Vec<u8>,
    decoder: Decoder,
}

impl<R: BufRead> Reader<R> {
    /// Reads and checks the header.
    pub fn new(input: R) -> std::result::Result<Reader<R>, Error> {
        let mut source = Source::new(input);
        let version = header(&mut source).map_err(|cause| Error { offset: 0, cause })?;
        let (name, text, decoder) = Default::default();
        Ok(Reader { source, version, verifies: true, has_ended: false, name, text, decoder })
    }

    /// For `rdbchecksum no`.
    pub fn ignore_checksum(&mut self) {
        self.verifies = false;
    }

    pub fn version(&self) -> u16 {
        self.version
    }

    /// The number of bytes read.
    pub fn offset(&self) -> u64 {
        self.source.offset()
    }

    /// After the last record, the input stands at the first byte that follows the snapshot.
    pub fn into_inner(self) -> R {
        self.source.into_inner()
    }

    /// The next record, or `None` once the end has been reached and the checksum matched.
    #[inline]
    pub fn next_record(&mut self) -> std::result::Result<Option<Record<'_>>, Error> {
        Ok(Some(match self.advance().map_err(|cause| self.source.locate(cause))? {
            Found::Aux => Record::Aux { name: &self.name, value: &self.text },
            Found::SelectDb(index) => Record::SelectDb(index),
            Found::Function => Record::Function(&self.text),
            Found::Key(info, shape) => {
                Record::Key { key: &self.name, info, value: self.decoder.value(shape) }
            }
            Found::End => return Ok(None),
        }))
    }

    #[inline]
    fn advance(&mut self) -> Result<Found> {
        let mut info = KeyInfo::default();
        while !self.has_ended {
            let source = &mut self.source;
            match source.byte()? {
                kind @ ..opcode::BY_FAMILY => match self.key(kind)? {
                    Some(shape) => return Ok(Found::Key(info, shape)),
                    None => info = KeyInfo::default(),
                },
                opcode::DEADLINE_MS => info.deadline = Some(source.milliseconds()?),
                opcode::DEADLINE_SECONDS => {
                    info.deadline = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
                }
                opcode::IDLE => info.idle_seconds = Some(source.length()?),
                opcode::FREQUENCY => info.frequency = Some(source.byte()?),
                opcode::SELECT_DB => return source.length().map(Found::SelectDb),
                opcode::AUX => {
                    source.string(&mut self.name)?;
                    return source.string(&mut self.text).map(|_| Found::Aux);
                }
                opcode::FUNCTION => return source.string(&mut self.text).map(|_| Found::Function),
                // Hints for sizing tables. A damaged one would ask for any amount of memory.
                opcode::RESIZE_DB => (0..2).try_for_each(|_| source.length().map(drop))?,
                opcode::SLOT_INFO => (0..3).try_for_each(|_| source.length().map(drop))?,
                opcode::BY_FAMILY if self.version == VALKEY => {
                    return Err(unsupported("Valkey's unfinished slot imports"));
                }
                opcode::BY_FAMILY | opcode::MODULE_AUX => return Err(unsupported("module data")),
                opcode::PRERELEASE_FUNCTION => {
                    return Err(unsupported("functions from release candidates of Redis 7.0"));
                }
                opcode::END => self.end()?,
            }
        }
        Ok(Found::End)
    }

    #[inline]
    fn key(&mut self, kind: u8) -> Result<Option<Shape>> {
        self.source.string(&mut self.name)?;
        self.decoder.decode(kind, &mut self.source).map_err(|cause| match cause {
            Cause::Unsupported { what, .. } => {
                Cause::Unsupported { what, key: Some(self.name.clone()) }
            }
            cause => cause,
        })
    }

    fn end(&mut self) -> Result<()> {
        let computed = self.source.settle()?;
        if self.version >= FIRST_WITH_CHECKSUM {
            let stated = u64::from_le_bytes(self.source.array()?);
            self.source.settle()?;
            // A writer that computed no checksum leaves zero.
            if self.verifies && stated != 0 && stated != computed {
                return Err(Cause::Checksum);
            }
        }
        self.has_ended = true;
        Ok(())
    }
}

fn header(source: &mut Source<impl BufRead>) -> Result<u16> {
    let magic: [u8; 9] = source.array()?;
    let (digits, known) = match (magic.strip_prefix(b"REDIS"), magic.strip_prefix(b"VALKEY")) {
        (Some(digits), _) => (digits, 1..=NEWEST_REDIS),
        (_, Some(digits)) => (digits, VALKEY..=VALKEY),
        _ => return Err(Cause::NotRdb),
    };
    let version = String::from_utf8_lossy(digits).parse().map_err(|_| Cause::NotRdb)?;
    if known.contains(&version) { Ok(version) } else { Err(Cause::Version(version)) }
}
