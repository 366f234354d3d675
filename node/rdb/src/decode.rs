//! Decodes one value, of any encoding, into buffers that serve the next one too.

use std::io::BufRead;

use slotwise_resp::number::parse_double;

use crate::error::{Cause, Result, ensure, unsupported};
use crate::format::kind;
use crate::listpack::listpack;
use crate::packed::{Item, intset, ziplist, zipmap};
use crate::source::Source;
use crate::{Elements, Stream, Value, stream};

/// The kind of value that the decoder now holds.
pub(crate) enum Shape {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream(Box<Stream>),
}

#[derive(Default)]
pub(crate) struct Decoder {
    string: Vec<u8>,
    elements: Elements,
    scores: Vec<f64>,
}

const BAD_SCORE: Cause = Cause::Damaged("a score is not a number");

impl Decoder {
    /// Gives `None` for an empty collection, which old servers sometimes saved.
    #[inline]
    pub fn decode(&mut self, kind: u8, source: &mut Source<impl BufRead>) -> Result<Option<Shape>> {
        if kind == kind::STRING {
            source.string(&mut self.string)?;
            return Ok(Some(Shape::String));
        }
        self.elements.clear();
        self.scores.clear();
        let shape = self.collection(kind, source)?;
        match shape {
            Shape::Stream(_) => return Ok(Some(shape)),
            Shape::Hash => ensure(self.elements.len().is_multiple_of(2), "a field has no value")?,
            Shape::SortedSet => {
                ensure(self.elements.len() == self.scores.len(), "a member has no score")?;
            }
            _ => {}
        }
        Ok((!self.elements.is_empty()).then_some(shape))
    }

    #[inline]
    pub fn value(&self, shape: Shape) -> Value<'_> {
        match shape {
            Shape::String => Value::String(&self.string),
            Shape::List => Value::List(&self.elements),
            Shape::Set => Value::Set(&self.elements),
            Shape::Hash => Value::Hash(&self.elements),
            Shape::SortedSet => Value::SortedSet(&self.elements, &self.scores),
            Shape::Stream(stream) => Value::Stream(*stream),
        }
    }

    fn collection(&mut self, kind: u8, source: &mut Source<impl BufRead>) -> Result<Shape> {
        use kind::*;
        let Decoder { string, elements, scores } = self;
        Ok(match kind {
            LIST => plain(source, 1, elements).map(|()| Shape::List)?,
            SET => plain(source, 1, elements).map(|()| Shape::Set)?,
            HASH => plain(source, 2, elements).map(|()| Shape::Hash)?,
            ZSET | ZSET_TEXT_SCORES => self.plain_sorted_set(kind, source)?,
            LIST_QUICKLIST | LIST_QUICKLIST_2 => self.quicklist(kind, source)?,
            LIST_ZIPLIST => ziplist(source.string(string)?, add(elements)).map(|()| Shape::List)?,
            SET_INTSET => intset(source.string(string)?, add(elements)).map(|()| Shape::Set)?,
            SET_LISTPACK => listpack(source.string(string)?, add(elements)).map(|()| Shape::Set)?,
            HASH_ZIPMAP => zipmap(source.string(string)?, add(elements)).map(|()| Shape::Hash)?,
            HASH_ZIPLIST => ziplist(source.string(string)?, add(elements)).map(|()| Shape::Hash)?,
            HASH_LISTPACK => {
                listpack(source.string(string)?, add(elements)).map(|()| Shape::Hash)?
            }
            ZSET_ZIPLIST => {
                ziplist(source.string(string)?, add_scored(elements, scores))?;
                Shape::SortedSet
            }
            ZSET_LISTPACK => {
                listpack(source.string(string)?, add_scored(elements, scores))?;
                Shape::SortedSet
            }
            STREAM_1 | STREAM_2 | STREAM_3 => Shape::Stream(Box::new(stream::read(kind, source)?)),
            MODULE | PRERELEASE_MODULE => return Err(unsupported("module types")),
            FIRST_HASH_WITH_DEADLINES..=LAST_HASH_WITH_DEADLINES => {
                return Err(unsupported("hash field deadlines"));
            }
            STREAM_4 => return Err(unsupported("the idempotent streams of Redis 8.6")),
            _ => return Err(Cause::UnknownType(kind)),
        })
    }

    fn plain_sorted_set(&mut self, kind: u8, source: &mut Source<impl BufRead>) -> Result<Shape> {
        for _ in 0..source.length()? {
            self.elements.push_with(|out| source.append_string(out))?;
            let score = match kind {
                kind::ZSET => f64::from_le_bytes(source.array()?),
                _ => self.text_score(source)?,
            };
            if score.is_nan() {
                return Err(BAD_SCORE);
            }
            self.scores.push(score);
        }
        Ok(Shape::SortedSet)
    }

    fn text_score(&mut self, source: &mut Source<impl BufRead>) -> Result<f64> {
        match source.byte()? {
            253 => Ok(f64::NAN),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            length => {
                self.string.clear();
                source.append_raw(length.into(), &mut self.string)?;
                parse_double(&self.string).ok_or(BAD_SCORE)
            }
        }
    }

    fn quicklist(&mut self, kind: u8, source: &mut Source<impl BufRead>) -> Result<Shape> {
        const ONE_ELEMENT: u64 = 1;
        const LISTPACK: u64 = 2;
        for _ in 0..source.length()? {
            let container =
                if kind == kind::LIST_QUICKLIST_2 { Some(source.length()?) } else { None };
            match container {
                None => ziplist(source.string(&mut self.string)?, add(&mut self.elements))?,
                Some(LISTPACK) => {
                    listpack(source.string(&mut self.string)?, add(&mut self.elements))?
                }
                Some(ONE_ELEMENT) => self.elements.push_with(|out| source.append_string(out))?,
                Some(_) => return Err(Cause::Damaged("a block of a list has an unknown encoding")),
            }
        }
        Ok(Shape::List)
    }
}

fn plain(source: &mut Source<impl BufRead>, width: u64, elements: &mut Elements) -> Result<()> {
    (0..source.length()?.saturating_mul(width))
        .try_for_each(|_| elements.push_with(|out| source.append_string(out)))
}

fn add(elements: &mut Elements) -> impl FnMut(Item) -> Result<()> {
    |item| {
        elements.push_with(|out| item.append_to(out));
        Ok(())
    }
}

/// Takes members and their scores in turn.
fn add_scored(members: &mut Elements, scores: &mut Vec<f64>) -> impl FnMut(Item) -> Result<()> {
    |item| {
        match item {
            _ if members.len() == scores.len() => members.push_with(|out| item.append_to(out)),
            Item::Int(score) => scores.push(score as f64),
            Item::Bytes(text) => scores.push(parse_double(text).ok_or(BAD_SCORE)?),
        }
        Ok(())
    }
}
