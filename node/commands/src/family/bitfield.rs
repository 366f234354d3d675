//! Integers of any width at any offset of a string.

use slotwise_keyspace::value::Text;
use slotwise_resp::number::parse_int;

use super::bitmap::{bit, offset, set_bit};
use super::prelude::*;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Field {
    signed: bool,
    width: usize,
    offset: usize,
    overflow: Overflow,
    action: Action,
}

impl Field {
    fn parse(db: &Store, verb: &str, options: &mut Options, overflow: Overflow) -> Outcome<Field> {
        let (signed, width) = match options
            .value()?
            .split_first()
            .map(|(sign, width)| (sign, parse_int(width)))
        {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return fail(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                );
            }
        };
        let offset = match options.value()? {
            [b'#', index @ ..] => offset(db, index, width)?,
            bits => offset(db, bits, 1)?,
        };
        let action = match verb {
            "get" => Action::Get,
            "set" => Action::Set(options.int()?),
            _ => Action::Add(options.int()?),
        };
        Ok(Field { signed, width, offset, overflow, action })
    }

    fn lowest(&self) -> i128 {
        if self.signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(&self, value: i128) -> i128 {
        (value - self.lowest()).rem_euclid(1 << self.width) + self.lowest()
    }

    fn read(&self, bytes: &[u8]) -> i128 {
        self.wrap(
            (0..self.width)
                .fold(0, |value, index| value << 1 | i128::from(bit(bytes, self.offset + index))),
        )
    }

    /// Returns the reply, if the value fits, and whether the bytes changed.
    fn apply(&self, bytes: &mut [u8]) -> (Option<i128>, bool) {
        let old = self.read(bytes);
        let wanted = match self.action {
            Action::Get => return (Some(old), false),
            Action::Set(value) if self.signed => value.into(),
            Action::Set(value) => (value as u64).into(),
            Action::Add(increment) => old + i128::from(increment),
        };
        let new = match self.overflow {
            Overflow::Saturate => {
                wanted.clamp(self.lowest(), self.lowest() + (1 << self.width) - 1)
            }
            Overflow::Fail if self.wrap(wanted) != wanted => return (None, false),
            Overflow::Wrap | Overflow::Fail => self.wrap(wanted),
        };
        (0..self.width).for_each(|index| {
            set_bit(bytes, self.offset + index, new >> (self.width - 1 - index) & 1 == 1)
        });
        (Some(if matches!(self.action, Action::Set(_)) { old } else { new }), new != old)
    }
}

pub fn bitfield(db: &mut Store, args: Args, reply: &mut Reply, may_write: bool) -> Outcome {
    let (mut options, mut overflow, mut fields) =
        (Options::new(&args[2..]), Overflow::Wrap, Vec::new());
    while let Some(verb) = options.keyword() {
        match &*verb {
            "overflow" => {
                overflow = match &*keyword(options.value()?) {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return fail("ERR Invalid OVERFLOW type specified"),
                }
            }
            "get" if options.has(2) => {
                fields.push(Field::parse(db, &verb, &mut options, overflow)?)
            }
            "set" | "incrby" if options.has(3) => {
                fields.push(Field::parse(db, &verb, &mut options, overflow)?)
            }
            _ => return Err(Stop::SYNTAX),
        }
    }
    reply.array(fields.len());
    let written = fields.iter().filter(|field| !matches!(field.action, Action::Get));
    let Some(length) = written.map(|field| (field.offset + field.width).div_ceil(8)).max() else {
        let bytes = db.read(args[1])?.map_or(&[][..], Text::bytes);
        fields.iter().for_each(|field| reply.int(field.read(bytes) as i64));
        return Ok(());
    };
    if !may_write {
        return fail("ERR BITFIELD_RO only supports the GET subcommand");
    }
    let string = db.write_or_create::<Text>(args[1])?;
    let mut changed = length > string.bytes().len();
    let bytes = string.padded(length);
    for field in fields {
        let (result, differs) = field.apply(bytes);
        changed |= differs;
        match result {
            Some(value) => reply.int(value as i64),
            None => reply.null(),
        }
    }
    if changed {
        db.changed(args[1], Class::STRING, "setbit");
    }
    Ok(())
}
