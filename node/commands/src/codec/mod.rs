//! Entries to and from the RDB format.

mod stream;

use std::io::{self, Write};

use slotwise_keyspace::value::stream::StreamId;
use slotwise_keyspace::value::{End, Hash, List, Set, SortedSet, Stream, Text, Typed};
use slotwise_keyspace::{Entry, Millis};
use slotwise_rdb::{self as rdb, Value, ValueWriter};
pub use stream::{ACTIVE_TIMES, active_times, restore_active_times};
use stream::{fill_stream, loaded, stored, stream_state, write_stream};

pub fn write<W: Write>(entry: &Entry, out: ValueWriter<W>) -> io::Result<()> {
    if let Some(string) = Text::of(entry) {
        out.string(string.bytes())
    } else if let Some(list) = List::of(entry) {
        out.list(list.count(), list.iter_from(0))
    } else if let Some(set) = Set::of(entry) {
        out.set(set.count(), set.iter())
    } else if let Some(hash) = Hash::of(entry) {
        out.hash(hash.count(), hash.iter())
    } else if let Some(set) = SortedSet::of(entry) {
        out.sorted_set(set.count(), set.iter())
    } else {
        let stream = Stream::of(entry).expect("there are six types");
        write_stream(stream, &stream_state(stream), out)
    }
}

/// The payload of DUMP.
pub fn dump(entry: &Entry, compress: bool) -> io::Result<Vec<u8>> {
    rdb::dump(compress, |out| write(entry, out))
}

/// A payload that any replica or reader of the AOF takes, back to Redis 7.0. That has no place for
/// the times when consumers were last active, which are each node's own in any case.
pub(crate) fn dump_for_replay(entry: &Entry, compress: bool) -> io::Result<Vec<u8>> {
    let Some(stream) = Stream::of(entry) else { return dump(entry, compress) };
    let mut state = stream_state(stream);
    let consumers = state.groups.iter_mut().flat_map(|group| &mut group.consumers);
    consumers.for_each(|consumer| consumer.active_time = consumer.seen_time);
    rdb::dump(compress, |out| write_stream(stream, &state, out))
}

/// Writes one value, or one piece of it.
pub type Piece<'a> = &'a dyn Fn(ValueWriter<Vec<u8>>) -> io::Result<()>;

/// Gives a value to `take` in pieces of about `limit` bytes, each with its size. They make the
/// value again when the first is [`read`] and the others [`extend`] it.
pub fn in_pieces(
    entry: &Entry,
    limit: usize,
    mut take: impl FnMut(Piece, usize) -> io::Result<()>,
) -> io::Result<()> {
    if !entry.is_large() {
        take(&|out| write(entry, out), entry.inline_size())
    } else if let Some(string) = Text::of(entry).map(Text::bytes) {
        let mut starts = (0..string.len().max(1)).step_by(limit);
        starts.try_for_each(|at| {
            let piece = &string[at..string.len().min(at + limit)];
            take(&|out| out.string(piece), piece.len())
        })
    } else if let Some(list) = List::of(entry) {
        in_runs(
            list.iter_from(0),
            limit,
            |item| item.len(),
            |run, size| take(&|out| out.list(run.len(), run), size),
        )
    } else if let Some(set) = Set::of(entry) {
        in_runs(
            set.iter(),
            limit,
            |member| member.len(),
            |run, size| take(&|out| out.set(run.len(), run), size),
        )
    } else if let Some(hash) = Hash::of(entry) {
        let size = |(field, value): &(&[u8], &[u8])| field.len() + value.len();
        in_runs(hash.iter(), limit, size, |run, size| {
            take(&|out| out.hash(run.len(), run.iter().copied()), size)
        })
    } else if let Some(set) = SortedSet::of(entry) {
        in_runs(
            set.iter(),
            limit,
            |(member, _)| member.len(),
            |run, size| take(&|out| out.sorted_set(run.len(), run.iter().copied()), size),
        )
    } else {
        let stream = Stream::of(entry).expect("there are six types");
        let records = stream.range(StreamId::MIN, StreamId::MAX).map(|record| {
            (stored(record.id), record.fields().map(<[u8]>::to_vec).collect::<Vec<_>>())
        });
        let state = stream_state(stream);
        // The groups come last, once.
        let bare = rdb::StreamState { groups: Vec::new(), ..state };
        in_runs(
            records,
            limit,
            |(_, fields)| fields.iter().map(Vec::len).sum(),
            |run, size| {
                take(
                    &|out| {
                        out.stream(run.len(), run.iter().map(|(id, fields)| (*id, fields)), &bare)
                    },
                    size,
                )
            },
        )?;
        take(&|out| out.stream::<[&[u8]; 0]>(0, [], &state), 256)
    }
}

fn in_runs<T>(
    items: impl Iterator<Item = T>,
    limit: usize,
    size_of: impl Fn(&T) -> usize,
    mut take: impl FnMut(&[T], usize) -> io::Result<()>,
) -> io::Result<()> {
    let (mut items, mut run, mut size) = (items.peekable(), Vec::new(), 0);
    while let Some(item) = items.next() {
        // The toll keeps a run of tiny items from taking long to insert.
        size += size_of(&item) + 16;
        run.push(item);
        if size >= limit || items.peek().is_none() {
            take(&run, std::mem::take(&mut size))?;
            run.clear();
        }
    }
    Ok(())
}

#[inline]
pub fn read(key: &[u8], value: &Value, deadline: Option<Millis>) -> Entry {
    let mut entry = match value {
        Value::String(bytes) => return Entry::string(key, bytes, deadline),
        Value::List(_) => List::new(key).into_entry(),
        Value::Set(_) => Set::new(key).into_entry(),
        Value::Hash(_) => Hash::new(key).into_entry(),
        Value::SortedSet(..) => SortedSet::new(key).into_entry(),
        Value::Stream(_) => Stream::new(key).into_entry(),
    };
    extend(&mut entry, value).expect("the types agree");
    if deadline.is_some() { entry.copy_as(key, deadline) } else { entry }
}

/// Adds a value's content to the end of an entry's, unless it does not fit there.
pub fn extend(entry: &mut Entry, value: &Value) -> Option<()> {
    match value {
        Value::String(bytes) => {
            let string = Text::of_mut(entry)?;
            let end = string.bytes().len();
            string.padded(end + bytes.len())[end..].copy_from_slice(bytes);
        }
        Value::List(elements) => {
            let list = List::of_mut(entry)?;
            elements.iter().for_each(|element| list.push(End::Right, element));
        }
        Value::Set(members) => {
            let set = Set::of_mut(entry)?;
            members.iter().for_each(|member| _ = set.insert(member));
        }
        Value::Hash(fields) => {
            let hash = Hash::of_mut(entry)?;
            fields.pairs().for_each(|(field, value)| _ = hash.insert(field, value));
        }
        Value::SortedSet(members, scores) => {
            let set = SortedSet::of_mut(entry)?;
            members.iter().zip(*scores).for_each(|(member, &score)| set.insert(member, score));
        }
        Value::Stream(stored) => {
            let stream = Stream::of_mut(entry)?;
            let last =
                stream.range_reversed(StreamId::MIN, StreamId::MAX).next().map(|record| record.id);
            if stored.entries.first().is_some_and(|first| Some(loaded(first.id)) <= last) {
                return None;
            }
            fill_stream(stream, stored);
        }
    }
    Some(())
}
