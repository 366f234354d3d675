//! The input: lengths and strings, with the offset and the checksum so far.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;

use crate::error::{Cause, Error, Result};
use crate::format::{checksum, prefix};
use crate::lzf;

pub(crate) struct Source<R> {
    input: R,
    /// How much of the input's buffer has been read. It is consumed and summed only once all of it
    /// has, because the checksum is far quicker over long runs.
    position: usize,
    consumed: u64,
    checksum: Digest,
    compressed: Vec<u8>,
}

impl<R: BufRead> Source<R> {
    pub fn new(input: R) -> Source<R> {
        Source { input, position: 0, consumed: 0, checksum: checksum(), compressed: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.position as u64
    }

    pub fn locate(&self, cause: Cause) -> Error {
        Error { offset: self.offset(), cause }
    }

    pub fn into_inner(self) -> R {
        self.input
    }

    /// Consumes what has been read, and returns the checksum of everything up to here.
    pub fn settle(&mut self) -> Result<u64> {
        if self.position > 0 {
            self.checksum.update(&self.input.fill_buf()?[..self.position]);
            self.input.consume(self.position);
            self.consumed += std::mem::take(&mut self.position) as u64;
        }
        Ok(self.checksum.finalize())
    }

    /// Passes on the next `count` bytes as they arrive, so that a false length reserves nothing.
    #[inline]
    fn take(&mut self, count: usize, mut sink: impl FnMut(&[u8])) -> Result<()> {
        if self.position > 0
            && let Some(bytes) = self.input.fill_buf()?[self.position..].get(..count)
        {
            sink(bytes);
            self.position += count;
            return Ok(());
        }
        self.take_across_buffers(count, &mut sink)
    }

    #[cold]
    fn take_across_buffers(&mut self, mut count: usize, sink: &mut dyn FnMut(&[u8])) -> Result<()> {
        while count > 0 {
            let available = match self.input.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(buffer) => &buffer[self.position..],
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let piece = available.len().min(count);
            sink(&available[..piece]);
            self.position += piece;
            count -= piece;
            if count > 0 {
                self.settle()?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        self.take(N, |bytes| {
            array[filled..filled + bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        })?;
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    pub fn milliseconds(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn append_raw(&mut self, count: u64, out: &mut Vec<u8>) -> Result<()> {
        let count = usize::try_from(count).map_err(|_| Cause::Truncated)?;
        self.take(count, |bytes| out.extend_from_slice(bytes))
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            0..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Cause::Damaged("a length has an unknown encoding")),
        })
    }

    #[inline]
    pub fn append_string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let number: i32 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.append_compressed(out),
            first => {
                let length = self.length_after(first)?;
                return self.append_raw(length, out);
            }
        };
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    fn append_compressed(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let (stored, length) = (self.length()?, self.length()?);
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        self.append_raw(stored, &mut compressed)?;
        lzf::decompress(&compressed, length, out)?;
        self.compressed = compressed;
        Ok(())
    }

    /// Reads a string into `buffer`, in place of what it held.
    #[inline]
    pub fn string<'a>(&mut self, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        buffer.clear();
        self.append_string(buffer)?;
        Ok(buffer)
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.append_string(&mut string)?;
        Ok(string)
    }
}
