//! Listpacks: read for small collections and streams, and written for streams.

use std::io;

use slotwise_resp::number::parse_int;

use crate::error::{Cause, Result, ensure};
use crate::packed::{Cursor, END, Item, UNCOUNTED};

const HEADER: usize = 6;
const BAD: &str = "a listpack is invalid";

/// The bytes after an entry that repeat its size for those who walk backwards.
#[inline]
fn trailer_width(size: usize) -> usize {
    // Above the first, each bound is one lower than seven bits a byte would allow.
    match size {
        0..128 => 1,
        128..16383 => 2,
        16383..2097151 => 3,
        2097151..268435455 => 4,
        _ => 5,
    }
}

pub(crate) struct Listpack<'a> {
    rest: Cursor<'a>,
    count: usize,
    seen: usize,
}

impl<'a> Listpack<'a> {
    pub fn open(packed: &'a [u8]) -> Result<Listpack<'a>> {
        let mut rest = Cursor(packed);
        ensure(rest.unsigned(4)? == packed.len(), BAD)?;
        Ok(Listpack { count: rest.unsigned(2)?, rest, seen: 0 })
    }

    #[inline]
    pub fn item(&mut self) -> Result<Item<'a>> {
        let rest = &mut self.rest;
        let before = rest.0.len();
        let item = match rest.byte()? {
            small @ 0..0x80 => Item::Int(small.into()),
            first @ 0x80..0xc0 => Item::Bytes(rest.take(usize::from(first & 0x3f))?),
            first @ 0xc0..0xe0 => {
                Item::Int((i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3).into())
            }
            first @ 0xe0..=0xf0 => {
                let length = match first {
                    0xf0 => rest.unsigned(4)?,
                    _ => u16::from_be_bytes([first & 0x0f, rest.byte()?]).into(),
                };
                Item::Bytes(rest.take(length)?)
            }
            first @ 0xf1..=0xf3 => rest.signed(usize::from(first - 0xf1) + 2)?,
            0xf4 => rest.signed(8)?,
            _ => return Err(Cause::Damaged(BAD)),
        };
        let size = before - rest.0.len();
        // Valkey 9 has moved those bounds, and leaves out the zero that starts the older form.
        let is_short = matches!(size, 16383 | 2097151 | 268435455) && rest.0.first() != Some(&0);
        rest.take(trailer_width(size) - usize::from(is_short))?;
        self.seen += 1;
        Ok(item)
    }

    pub fn int(&mut self) -> Result<i64> {
        match self.item()? {
            Item::Int(number) => Ok(number),
            Item::Bytes(text) => parse_int(text).ok_or(Cause::Damaged(BAD)),
        }
    }

    pub fn close(self) -> Result<()> {
        ensure(self.rest.is_at_end() && (self.count == UNCOUNTED || self.count == self.seen), BAD)
    }
}

pub(crate) fn listpack<'a>(
    packed: &'a [u8],
    mut each: impl FnMut(Item<'a>) -> Result<()>,
) -> Result<()> {
    let mut listpack = Listpack::open(packed)?;
    while !listpack.rest.is_at_end() {
        each(listpack.item()?)?;
    }
    listpack.close()
}

#[derive(Default)]
pub(crate) struct Builder {
    bytes: Vec<u8>,
    count: usize,
}

impl Builder {
    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.resize(HEADER, 0);
        self.count = 0;
    }

    pub fn int(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0..128 => self.entry(&bytes[..1], &[]),
            -4096..4096 => self.entry(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000..0x8000 => self.entry(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.entry(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.entry(&[0xf3], &bytes[..4]),
            _ => self.entry(&[0xf4], &bytes),
        }
    }

    pub fn string(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match text.len() {
            0..64 => self.entry(&[0x80 | a], text),
            64..4096 => self.entry(&[0xe0 | b, a], text),
            _ => self.entry(&[0xf0, a, b, c, d], text),
        }
    }

    fn entry(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        let size = head.len() + body.len();
        let width = trailer_width(size);
        self.bytes.extend((0..width).rev().map(|place| {
            (size >> (7 * place)) as u8 & 0x7f | if place + 1 == width { 0 } else { 0x80 }
        }));
        self.count += 1;
    }

    pub fn finish(&mut self) -> io::Result<&[u8]> {
        self.bytes.push(END);
        let size = u32::try_from(self.bytes.len())
            .map_err(|_| io::Error::other("a block of a stream is larger than 4 GB"))?;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER].copy_from_slice(&(self.count.min(UNCOUNTED) as u16).to_le_bytes());
        Ok(&self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_at_a_bound_is_read_with_the_trailer_of_redis_and_of_valkey_9() {
        let (text, mut builder) = (vec![b'x'; 16378], Builder::default());
        builder.start();
        builder.string(&text);
        builder.int(7);
        let of_redis = builder.finish().unwrap().to_vec();
        let mut of_valkey = of_redis.clone();
        of_valkey.splice(HEADER + 16383..HEADER + 16385, [0x7f]);
        of_valkey[0] -= 1;
        for packed in [of_redis, of_valkey] {
            let mut items = Listpack::open(&packed).unwrap();
            assert_eq!((items.item().unwrap(), items.int().unwrap()), (Item::Bytes(&text), 7));
            items.close().unwrap();
        }
    }
}
