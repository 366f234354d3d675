//! Writes a snapshot.

use std::io::{self, Write};

use crate::encode::{Encoder, Place};
use crate::format::opcode;
use crate::{KeyInfo, ValueWriter, Version};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub version: Version,
    pub compress: bool,
    pub checksum: bool,
}

/// It buffers its output, so `W` need not.
pub struct Writer<W> {
    encoder: Encoder<W>,
    options: Options,
}

impl<W: Write> Writer<W> {
    /// Starts with the header.
    pub fn new(out: W, options: Options) -> Writer<W> {
        let mut encoder = Encoder::new(out, options.compress);
        format!("REDIS{:04}", options.version as u8).bytes().for_each(|byte| encoder.byte(byte));
        Writer { encoder, options }
    }

    pub fn aux(&mut self, name: &str, value: impl AsRef<[u8]>) -> io::Result<()> {
        self.encoder.byte(opcode::AUX);
        self.encoder.string(name.as_bytes())?;
        self.encoder.string(value.as_ref())
    }

    pub fn select_db(&mut self, index: u64) {
        self.encoder.byte(opcode::SELECT_DB);
        self.encoder.length(index);
    }

    /// Lets the reader size its tables for the current database.
    pub fn resize_db(&mut self, keys: u64, deadlines: u64) {
        self.encoder.byte(opcode::RESIZE_DB);
        self.encoder.length(keys);
        self.encoder.length(deadlines);
    }

    /// The source of a function library. The version must be 10 or more.
    pub fn function(&mut self, code: &[u8]) -> io::Result<()> {
        assert!(self.options.version >= Version::V10, "version 9 has no functions");
        self.encoder.byte(opcode::FUNCTION);
        self.encoder.string(code)
    }

    #[inline]
    pub fn key<'a>(&'a mut self, key: &'a [u8], info: KeyInfo) -> ValueWriter<'a, W> {
        let encoder = &mut self.encoder;
        if let Some(deadline) = info.deadline {
            encoder.byte(opcode::DEADLINE_MS);
            deadline.to_le_bytes().into_iter().for_each(|byte| encoder.byte(byte));
        }
        if let Some(seconds) = info.idle_seconds {
            encoder.byte(opcode::IDLE);
            encoder.length(seconds);
        }
        if let Some(frequency) = info.frequency {
            encoder.byte(opcode::FREQUENCY);
            encoder.byte(frequency);
        }
        ValueWriter { encoder, place: Place::Snapshot { key, version: self.options.version } }
    }

    /// The next element, member, field or value after [`ValueWriter::begin`].
    #[inline]
    pub fn element(&mut self, element: &[u8]) -> io::Result<()> {
        self.encoder.string(element)
    }

    /// The score of the member just written.
    pub fn score(&mut self, score: f64) -> io::Result<()> {
        self.encoder.raw(&score.to_le_bytes())
    }

    /// Passes on everything so far, and lends the output so that the caller can take it from there.
    pub fn drain(&mut self) -> io::Result<&mut W> {
        self.encoder.drain()?;
        Ok(&mut self.encoder.out)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.encoder.byte(opcode::END);
        let checksum = self.encoder.drain()?;
        let checksum = if self.options.checksum { checksum } else { 0 };
        self.encoder.out.write_all(&checksum.to_le_bytes())?;
        Ok(self.encoder.out)
    }
}
