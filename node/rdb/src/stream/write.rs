//! Writes a stream one block at a time.

use std::io::{self, Write};

use super::*;
use crate::encode::Encoder;
use crate::listpack::Builder;

const BLOCK_ENTRIES: usize = 100;
/// A block ends early with the entry that takes it past this, because its size has only 32 bits.
const BLOCK_BYTES: usize = 1 << 20;

pub(crate) fn write<Fields: IntoIterator<Item: AsRef<[u8]>>>(
    out: &mut Encoder<impl Write>,
    version: Version,
    length: usize,
    mut entries: impl Iterator<Item = (StreamId, Fields)> + Clone,
    state: &StreamState,
) -> io::Result<()> {
    let counts = block_counts(entries.clone().map(|(_, fields)| fields));
    assert_eq!(counts.iter().sum::<usize>(), length, "a stream has as many entries as its length");
    out.length(counts.len() as u64);
    let mut builder = Builder::default();
    let mut first_id = None;
    for count in counts {
        let base = block(&mut builder, count, &mut entries);
        first_id.get_or_insert(base);
        out.string(&base.to_bytes())?;
        out.string(builder.finish()?)?;
    }

    out.length(length as u64);
    id(out, state.last_id);
    if version >= Version::V10 {
        id(out, first_id.unwrap_or_default());
        id(out, state.max_deleted_id);
        out.length(state.entries_added);
    }
    out.length(state.groups.len() as u64);
    state.groups.iter().try_for_each(|each| group(out, version, each))
}

fn id(out: &mut Encoder<impl Write>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

/// How many entries go into each block. The number of blocks is written before any of them.
fn block_counts(entries: impl Iterator<Item: IntoIterator<Item: AsRef<[u8]>>>) -> Vec<usize> {
    let (mut counts, mut bytes) = (Vec::new(), 0);
    for fields in entries {
        match counts.last_mut() {
            Some(count) if *count < BLOCK_ENTRIES && bytes < BLOCK_BYTES => *count += 1,
            _ => {
                counts.push(1);
                bytes = 0;
            }
        }
        bytes += fields.into_iter().map(|field| field.as_ref().len() + 2).sum::<usize>();
    }
    counts
}

/// Packs the next `count` entries and returns the id of the first.
fn block<Fields: IntoIterator<Item: AsRef<[u8]>>>(
    builder: &mut Builder,
    count: usize,
    entries: &mut impl Iterator<Item = (StreamId, Fields)>,
) -> StreamId {
    let (mut base, mut shared, mut fields) = (StreamId::default(), Vec::new(), Vec::new());
    for index in 0..count {
        let (id, items) = entries.next().expect("a stream has as many entries as its length");
        fields.clear();
        fields.extend(items);
        let names = || fields.iter().step_by(2).map(AsRef::as_ref);
        if index == 0 {
            base = id;
            shared = names().map(<[u8]>::to_vec).collect();
            builder.start();
            [count, 0, shared.len()].into_iter().for_each(|number| builder.int(number as i64));
            shared.iter().for_each(|name| builder.string(name));
            builder.int(0);
        }

        let shares = names().eq(shared.iter().map(Vec::as_slice));
        builder.int(if shares { SHARES_FIELDS } else { 0 });
        builder.int(id.ms.wrapping_sub(base.ms) as i64);
        builder.int(id.seq.wrapping_sub(base.seq) as i64);
        if shares {
            fields.iter().skip(1).step_by(2).for_each(|value| builder.string(value.as_ref()));
            builder.int(3 + shared.len() as i64);
        } else {
            builder.int(fields.len() as i64 / 2);
            fields.iter().for_each(|item| builder.string(item.as_ref()));
            builder.int(4 + fields.len() as i64);
        }
    }
    base
}

fn group(out: &mut Encoder<impl Write>, version: Version, group: &Group) -> io::Result<()> {
    out.string(&group.name)?;
    id(out, group.last_delivered_id);
    if version >= Version::V10 {
        out.length(group.entries_read.unwrap_or(u64::MAX));
    }

    let mut owned = vec![Vec::new(); group.consumers.len()];
    out.length(group.pending.len() as u64);
    for entry in &group.pending {
        out.raw(&entry.id.to_bytes())?;
        out.raw(&entry.delivery_time.to_le_bytes())?;
        out.length(entry.delivery_count);
        owned[entry.consumer].push(entry.id);
    }

    out.length(group.consumers.len() as u64);
    for (consumer, ids) in group.consumers.iter().zip(owned) {
        out.string(&consumer.name)?;
        out.raw(&consumer.seen_time.to_le_bytes())?;
        if version >= Version::V11 {
            out.raw(&consumer.active_time.to_le_bytes())?;
        }
        out.length(ids.len() as u64);
        ids.iter().try_for_each(|id| out.raw(&id.to_bytes()))?;
    }
    Ok(())
}
