//! Encodes lengths, strings and values, for snapshots and payloads alike.

use std::io::{self, Write};

use crc_fast::Digest;
use slotwise_resp::number::parse_int;

use crate::format::{checksum, kind, prefix};
use crate::lzf::Compressor;
use crate::{StreamId, StreamState, Value, Version, stream};

const BUFFER: usize = 64 << 10;
const SHORTEST_COMPRESSED: usize = 21;
const LONGEST_INT_32: usize = "-2147483648".len();

/// Gathers small pieces, so that the checksum and the output see long runs.
pub(crate) struct Encoder<W> {
    pub out: W,
    buffer: Vec<u8>,
    checksum: Digest,
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
}

impl<W: Write> Encoder<W> {
    pub fn new(out: W, compress: bool) -> Encoder<W> {
        let compressor = compress.then(Compressor::default);
        Encoder {
            out,
            buffer: Vec::new(),
            checksum: checksum(),
            compressor,
            compressed: Vec::new(),
        }
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER {
            self.drain()?;
            if bytes.len() > BUFFER {
                self.checksum.update(bytes);
                return self.out.write_all(bytes);
            }
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        match length {
            0..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.buffer.extend((length as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xffff_ffff => {
                self.byte(prefix::LENGTH_32);
                self.buffer.extend((length as u32).to_be_bytes());
            }
            _ => {
                self.byte(prefix::LENGTH_64);
                self.buffer.extend(length.to_be_bytes());
            }
        }
    }

    #[inline]
    pub fn string(&mut self, text: &[u8]) -> io::Result<()> {
        if text.len() <= LONGEST_INT_32
            && let Some(number) = parse_int(text).and_then(|number| i32::try_from(number).ok())
        {
            let (first, width) = match number {
                -0x80..0x80 => (prefix::INT_8, 1),
                -0x8000..0x8000 => (prefix::INT_16, 2),
                _ => (prefix::INT_32, 4),
            };
            self.byte(first);
            return self.raw(&number.to_le_bytes()[..width]);
        }
        if text.len() >= SHORTEST_COMPRESSED
            && let Some(compressor) = &mut self.compressor
        {
            compressor.compress(text, &mut self.compressed);
            if self.compressed.len() + 4 <= text.len() {
                let compressed = std::mem::take(&mut self.compressed);
                self.byte(prefix::LZF);
                self.length(compressed.len() as u64);
                self.length(text.len() as u64);
                self.raw(&compressed)?;
                self.compressed = compressed;
                return Ok(());
            }
        }
        self.length(text.len() as u64);
        self.raw(text)
    }

    /// Passes on what has gathered, and returns the checksum of everything so far.
    pub fn drain(&mut self) -> io::Result<u64> {
        self.out.write_all(&self.buffer)?;
        self.checksum.update(&self.buffer);
        self.buffer.clear();
        Ok(self.checksum.finalize())
    }
}

/// A collection in its plain encoding: a length, then the elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Collection {
    List = kind::LIST,
    Set = kind::SET,
    Hash = kind::HASH,
    SortedSet = kind::ZSET,
}

/// The place for one value, in a snapshot or a payload.
///
/// Each method takes the number of items that its iterator yields, and panics if that is wrong.
#[must_use = "a key needs its value"]
pub struct ValueWriter<'a, W> {
    pub(crate) encoder: &'a mut Encoder<W>,
    pub(crate) place: Place<'a>,
}

pub(crate) enum Place<'a> {
    Snapshot {
        key: &'a [u8],
        version: Version,
    },
    /// The version comes last in a payload, so the value can choose it.
    Payload {
        version: &'a mut Version,
    },
}

impl<W: Write> ValueWriter<'_, W> {
    #[inline]
    fn start(&mut self, kind: u8) -> io::Result<()> {
        self.encoder.byte(kind);
        match self.place {
            Place::Snapshot { key, .. } => self.encoder.string(key),
            Place::Payload { .. } => Ok(()),
        }
    }

    #[inline]
    pub fn string(mut self, text: &[u8]) -> io::Result<()> {
        self.start(kind::STRING)?;
        self.encoder.string(text)
    }

    /// Starts a collection that follows in pieces, through [`Writer::element`](crate::Writer::element)
    /// and [`Writer::score`](crate::Writer::score). A hash's length counts its fields.
    pub fn begin(self, collection: Collection, length: usize) -> io::Result<()> {
        self.begin_and(collection, length, |_| Ok(()))
    }

    fn begin_and(
        mut self,
        collection: Collection,
        length: usize,
        rest: impl FnOnce(&mut Encoder<W>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.start(collection as u8)?;
        self.encoder.length(length as u64);
        rest(self.encoder)
    }

    fn whole<T>(
        self,
        collection: Collection,
        length: usize,
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Encoder<W>, T) -> io::Result<()>,
    ) -> io::Result<()> {
        self.begin_and(collection, length, |encoder| {
            let count = items
                .into_iter()
                .try_fold(0, |count, item| write(encoder, item).map(|()| count + 1))?;
            assert_eq!(count, length, "a collection has as many elements as its length");
            Ok(())
        })
    }

    pub fn list(
        self,
        length: usize,
        elements: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> io::Result<()> {
        self.whole(Collection::List, length, elements, |out, element| out.string(element.as_ref()))
    }

    pub fn set(
        self,
        length: usize,
        members: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> io::Result<()> {
        self.whole(Collection::Set, length, members, |out, member| out.string(member.as_ref()))
    }

    pub fn hash(
        self,
        length: usize,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> io::Result<()> {
        self.whole(Collection::Hash, length, pairs, |out, (field, value)| {
            out.string(field.as_ref())?;
            out.string(value.as_ref())
        })
    }

    pub fn sorted_set(
        self,
        length: usize,
        members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
    ) -> io::Result<()> {
        self.whole(Collection::SortedSet, length, members, |out, (member, score)| {
            out.string(member.as_ref())?;
            out.raw(&score.to_le_bytes())
        })
    }

    /// Each entry is an id with its fields and values in turn. A snapshot whose version is below
    /// [`StreamState::lowest_version`] leaves out what that version lacks.
    pub fn stream<Fields: IntoIterator<Item: AsRef<[u8]>>>(
        mut self,
        length: usize,
        entries: impl IntoIterator<Item = (StreamId, Fields), IntoIter: Clone>,
        state: &StreamState,
    ) -> io::Result<()> {
        let version = match &mut self.place {
            Place::Snapshot { version, .. } => *version,
            Place::Payload { version } => {
                **version = state.lowest_version(length);
                **version
            }
        };
        self.start(match version {
            Version::V9 => kind::STREAM_1,
            Version::V10 => kind::STREAM_2,
            Version::V11 => kind::STREAM_3,
        })?;
        stream::write(self.encoder, version, length, entries.into_iter(), state)
    }

    /// Writes a value as it was read.
    pub fn value(self, value: &Value) -> io::Result<()> {
        match value {
            Value::String(text) => self.string(text),
            Value::List(elements) => self.list(elements.len(), elements.iter()),
            Value::Set(members) => self.set(members.len(), members.iter()),
            Value::Hash(pairs) => self.hash(pairs.len() / 2, pairs.pairs()),
            Value::SortedSet(members, scores) => {
                self.sorted_set(members.len(), members.iter().zip(scores.iter().copied()))
            }
            Value::Stream(stream) => {
                let entries = stream.entries.iter().map(|entry| (entry.id, &entry.fields));
                self.stream(stream.entries.len(), entries, &stream.state)
            }
        }
    }
}
