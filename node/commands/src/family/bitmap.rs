//! Strings as arrays of bits, with the highest bit of each byte first.

use std::ops::Range;

use slotwise_keyspace::Entry;
use slotwise_keyspace::value::Text;
use slotwise_resp::number::parse_int;

use super::bitfield::bitfield;
use super::prelude::*;
use super::string::string_range;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("setbit", 4, "write denyoom @bitmap", "1 RW access update", "Sets a bit, and returns the old one.", setbit),
    Row("getbit", 3, "readonly fast @bitmap", "1 RO access", "Returns a bit.", getbit),
    Row("bitcount", -2, "readonly @bitmap", "1 RO access", "Counts the bits that are set.", bitcount),
    Row("bitpos", -3, "readonly @bitmap", "1 RO access", "Finds the first bit that is set or clear.", bitpos),
    Row("bitop", -4, "write denyoom @bitmap", "2 OW update; 3..-1 RO access", "Combines strings bit by bit.", bitop),
    Row("bitfield", -2, "write denyoom @bitmap", "1 RW update access variable_flags", "Reads and changes integers of any width in a string.", |db, args, reply| bitfield(db, args, reply, true)),
    Row("bitfield_ro", -2, "readonly fast @bitmap", "1 RO access", "Reads integers of any width in a string.", |db, args, reply| bitfield(db, args, reply, false)),
];

/// Reads a bit's offset, given in units of `scale` bits.
pub fn offset(db: &Store, argument: &[u8], scale: usize) -> Outcome<usize> {
    let offset =
        parse_int(argument).and_then(|offset| usize::try_from(offset).ok()?.checked_mul(scale));
    offset
        .filter(|offset| offset / 8 < db.max_string())
        .ok_or(Stop::fixed("ERR bit offset is not an integer or out of range"))
}

pub fn bit(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

pub fn set_bit(bytes: &mut [u8], offset: usize, value: bool) {
    let mask = 0x80 >> (offset % 8);
    bytes[offset / 8] = bytes[offset / 8] & !mask | if value { mask } else { 0 };
}

fn setbit(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let offset = offset(db, args[2], 1)?;
    let value = match args[3] {
        b"0" => false,
        b"1" => true,
        _ => return fail("ERR bit is not an integer or out of range"),
    };
    let string = db.write_or_create::<Text>(args[1])?;
    let (old, grows) = (bit(string.bytes(), offset), offset / 8 >= string.bytes().len());
    if grows || old != value {
        set_bit(string.padded(offset / 8 + 1), offset, value);
        db.changed(args[1], Class::STRING, "setbit");
    }
    reply.int(old.into());
    Ok(())
}

fn getbit(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let offset = offset(db, args[2], 1)?;
    db.read::<Text>(args[1])
        .map(|string| reply.int(string.is_some_and(|string| bit(string.bytes(), offset)).into()))
}

/// A range given as `[first [last [BYTE|BIT]]]`.
struct Span {
    first: i64,
    last: i64,
    unit: usize,
}

impl Span {
    fn parse(args: Args) -> Outcome<Span> {
        if args.len() > 3 {
            return Err(Stop::SYNTAX);
        }
        let first = args.first().map_or(Ok(0), |first| int(first))?;
        let last = args.get(1).map_or(Ok(-1), |last| int(last))?;
        match args.get(2).map(|unit| keyword(unit)).as_deref() {
            None | Some("byte") => Ok(Span { first, last, unit: 8 }),
            Some("bit") => Ok(Span { first, last, unit: 1 }),
            Some(_) => Err(Stop::SYNTAX),
        }
    }

    /// The bits before the first whole byte, the whole bytes, and the bits after them.
    fn parts(&self, length: usize) -> (Range<usize>, Range<usize>, Range<usize>) {
        let units = string_range(self.first, self.last, length * 8 / self.unit);
        let (start, end) = (units.start * self.unit, units.end * self.unit);
        let head_end = start.next_multiple_of(8).min(end);
        let tail_start = (end / 8 * 8).max(head_end);
        (start..head_end, head_end / 8..tail_start / 8, tail_start..end)
    }
}

fn bitcount(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let span = Span::parse(&args[2..])?;
    let backwards = span.first < 0 && span.first > span.last;
    let bytes = db.read(args[1])?.filter(|_| !backwards).map_or(&[][..], Text::bytes);
    let (head, whole, tail) = span.parts(bytes.len());
    let (words, rest) = bytes[whole].as_chunks();
    let ones = words
        .iter()
        .map(|&word| u64::from_ne_bytes(word).count_ones())
        .chain(rest.iter().map(|byte| byte.count_ones()));
    reply.count(
        ones.map(|ones| ones as usize).sum::<usize>()
            + head.chain(tail).filter(|&at| bit(bytes, at)).count(),
    );
    Ok(())
}

fn bitpos(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let wanted = match int(args[2])? {
        0 => false,
        1 => true,
        _ => return fail("ERR The bit argument must be 1 or 0."),
    };
    // Unlike BITCOUNT, this finds fault with the unit before the end.
    if let [_, _, _, first, _, unit] = args {
        Span::parse(&[first, b"0", unit])?;
    }
    let span = Span::parse(&args[3..])?;
    let Some(bytes) = db.read(args[1])?.map(Text::bytes) else {
        reply.int(-i64::from(wanted));
        return Ok(());
    };
    let (head, mut whole, tail) = span.parts(bytes.len());
    let (empty, end) = (head.start == tail.end, tail.end);
    let byte = whole
        .find(|&at| bytes[at] != if wanted { 0 } else { 0xff })
        .map_or(0..0, |at| at * 8..at * 8 + 8);
    let found = head.chain(byte).chain(tail).find(|&at| bit(bytes, at) == wanted);
    // Without an explicit end, the string counts as followed by zeros.
    let beyond = (!wanted && args.len() < 5 && !empty).then_some(end);
    reply.int(found.or(beyond).map_or(-1, |at| at as i64));
    Ok(())
}

fn bitop(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let operation = keyword(args[1]);
    match &*operation {
        "not" if args.len() != 4 => {
            return fail("ERR BITOP NOT must be called with a single source key.");
        }
        "and" | "or" | "xor" | "not" => {}
        _ => return Err(Stop::SYNTAX),
    }
    let sources = db.read_all::<Text>(&args[3..])?;
    let sources: Vec<_> =
        sources.iter().map(|source| source.as_ref().map_or(&[][..], Text::bytes)).collect();
    let length = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut result = vec![if matches!(&*operation, "and" | "not") { 0xff } else { 0 }; length];
    for source in sources {
        let (overlap, beyond) = result.split_at_mut(source.len());
        let pairs = overlap.iter_mut().zip(source);
        match &*operation {
            "and" => {
                pairs.for_each(|(ours, theirs)| *ours &= theirs);
                beyond.fill(0);
            }
            "or" => pairs.for_each(|(ours, theirs)| *ours |= theirs),
            _ => pairs.for_each(|(ours, theirs)| *ours ^= theirs),
        }
    }
    if result.is_empty() {
        db.delete(args[2]);
    } else {
        db.put(args[2], Entry::string(args[2], &result, None));
        db.changed(args[2], Class::STRING, "set");
    }
    reply.count(length);
    Ok(())
}
