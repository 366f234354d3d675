//! Reads a stream and checks that its parts agree.

use std::collections::HashSet;
use std::io::BufRead;

use super::*;
use crate::error::{Cause, Result, ensure};
use crate::format::kind;
use crate::listpack::Listpack;
use crate::source::Source;

const UNOWNED: usize = usize::MAX;
/// Commands spell counts as signed, but servers have let them rise past this and saved them so.
const MAX_COUNT: u64 = i64::MAX as u64;

pub(crate) fn read(kind: u8, source: &mut Source<impl BufRead>) -> Result<Stream> {
    let mut stream = Stream::default();
    let mut buffer = Vec::new();
    for _ in 0..source.length()? {
        let base = source.string(&mut buffer)?.try_into();
        let base = base.map_err(|_| Cause::Damaged("a block of a stream has no id"))?;
        block(StreamId::from_bytes(base), source.string(&mut buffer)?, &mut stream.entries)?;
    }
    let Stream { entries, state } = &mut stream;
    ensure(entries.is_sorted_by(|a, b| a.id < b.id), "a stream's entries are out of order")?;

    let length = source.length()?;
    // Early servers left the length too high after a trim, and later ones carry that along.
    let is_plausible = (entries.len() as u64..=MAX_COUNT).contains(&length);
    ensure(is_plausible, "a stream's length differs from its entries")?;
    state.last_id = id(source)?;
    let ends_in_time = entries.last().is_none_or(|entry| entry.id <= state.last_id);
    ensure(ends_in_time, "a stream has an entry above its last id")?;
    state.entries_added = length;
    if kind >= kind::STREAM_2 {
        let _first_id = id(source)?;
        state.max_deleted_id = id(source)?;
        state.entries_added = source.length()?.min(MAX_COUNT);
        ensure(state.entries_added >= length, "a stream's count of added entries is impossible")?;
    }

    for _ in 0..source.length()? {
        let group = group(kind, source, &stream)?;
        stream.state.groups.push(group);
    }
    let names = stream.state.groups.iter().map(|group| &group.name);
    ensure(are_distinct(names), "a stream has two groups of one name")?;
    Ok(stream)
}

fn id(source: &mut Source<impl BufRead>) -> Result<StreamId> {
    Ok(StreamId { ms: source.length()?, seq: source.length()? })
}

fn are_distinct<'a>(mut names: impl Iterator<Item = &'a Vec<u8>>) -> bool {
    let mut seen = HashSet::new();
    names.all(|name| seen.insert(name))
}

fn block(base: StreamId, packed: &[u8], entries: &mut Vec<StreamEntry>) -> Result<()> {
    const BAD: &str = "a block of a stream is invalid";
    let count = |items: &mut Listpack| u32::try_from(items.int()?).map_err(|_| Cause::Damaged(BAD));
    let mut items = Listpack::open(packed)?;
    let (live, deleted) = (count(&mut items)?, count(&mut items)?);
    let shared = (0..count(&mut items)?).map(|_| items.item()).collect::<Result<Vec<_>>>()?;
    ensure(items.int()? == 0, BAD)?;

    let (before, mut fields) = (entries.len(), Vec::new());
    for _ in 0..u64::from(live) + u64::from(deleted) {
        let flags = items.int()?;
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(items.int()?),
            seq: base.seq.wrapping_add_signed(items.int()?),
        };
        fields.clear();
        let item_count = if flags & SHARES_FIELDS != 0 {
            for &field in &shared {
                fields.extend([field, items.item()?]);
            }
            3 + shared.len()
        } else {
            for _ in 0..count(&mut items)? {
                fields.extend([items.item()?, items.item()?]);
            }
            4 + fields.len()
        };
        ensure(count(&mut items)? as usize == item_count && !fields.is_empty(), BAD)?;
        if flags & DELETED == 0 {
            let fields = fields.iter().map(|item| item.to_vec()).collect();
            entries.push(StreamEntry { id, fields });
        }
    }
    ensure(entries.len() - before == live as usize, BAD)?;
    items.close()
}

fn group(kind: u8, source: &mut Source<impl BufRead>, stream: &Stream) -> Result<Group> {
    const BAD: &str = "a group's pending entries differ from those of its consumers";
    let (name, last_delivered_id) = (source.owned_string()?, id(source)?);
    let entries_read = match kind {
        kind::STREAM_1 => entries_up_to(last_delivered_id, stream),
        _ => Some(source.length()?).filter(|&count| count <= MAX_COUNT),
    };

    let mut pending = Vec::new();
    for _ in 0..source.length()? {
        pending.push(Pending {
            id: StreamId::from_bytes(source.array()?),
            consumer: UNOWNED,
            delivery_time: source.milliseconds()?,
            delivery_count: source.length()?.min(MAX_COUNT),
        });
    }
    ensure(pending.is_sorted_by(|a, b| a.id < b.id), "a group's pending entries are out of order")?;

    let mut consumers = Vec::new();
    for _ in 0..source.length()? {
        let (name, seen_time) = (source.owned_string()?, source.milliseconds()?);
        let active_time = if kind >= kind::STREAM_3 { source.milliseconds()? } else { seen_time };
        for _ in 0..source.length()? {
            let id = StreamId::from_bytes(source.array()?);
            let index = pending.binary_search_by_key(&id, |entry| entry.id);
            let entry = &mut pending[index.map_err(|_| Cause::Damaged(BAD))?];
            ensure(entry.consumer == UNOWNED, BAD)?;
            entry.consumer = consumers.len();
        }
        consumers.push(Consumer { name, seen_time, active_time });
    }
    ensure(pending.iter().all(|entry| entry.consumer != UNOWNED), BAD)?;
    let names = consumers.iter().map(|consumer| &consumer.name);
    ensure(are_distinct(names), "a group has two consumers of one name")?;
    Ok(Group { name, last_delivered_id, entries_read, consumers, pending })
}

/// The oldest format does not say how much a group has read. As in Redis, it is known at the ends.
fn entries_up_to(id: StreamId, stream: &Stream) -> Option<u64> {
    match stream.entries.first() {
        None => Some(0),
        Some(_) if id == stream.state.last_id => Some(stream.state.entries_added),
        Some(first) => (id <= first.id).then_some(u64::from(id == first.id)),
    }
}
