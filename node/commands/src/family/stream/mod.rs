//! Streams.

mod claim;
mod group;
mod id;
mod info;
mod log;
mod progress;
mod read;

use slotwise_keyspace::value::stream::{Record, StreamId};

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("xadd", -5, "write denyoom fast @stream !nondeterministic_output", "1 RW update", "Appends a record, and may trim.", log::xadd),
    Row("xtrim", -4, "write @stream !nondeterministic_output", "1 RW delete", "Drops old records.", log::xtrim),
    Row("xdel", -3, "write fast @stream", "1 RW delete", "Deletes records.", log::xdel),
    Row("xsetid", -3, "write denyoom fast @stream", "1 RW update", "Sets a stream's last id and counters.", log::xsetid),
    Row("xlen", 2, "readonly fast @stream", "1 RO", "Counts the records.", log::xlen),
    Row("xrange", -4, "readonly @stream", "1 RO access", "Returns a range of records.", |db, args, reply| log::xrange(db, args, reply, false)),
    Row("xrevrange", -4, "readonly @stream", "1 RO access", "Returns a range of records, newest first.", |db, args, reply| log::xrange(db, args, reply, true)),
    Row("xread", -4, "readonly blocking @stream", "STREAMS@1..-1%2 RO access", "Returns newer records, or waits for them.", read::xread),
    Row("xreadgroup", -7, "write blocking @stream", "STREAMS@4..-1%2 RO access", "Gives records to a consumer, or waits for them.", read::xreadgroup),
    Row("xack", -4, "write fast @stream", "1 RW update", "Acknowledges records.", group::xack),
    Row("xpending", -3, "readonly @stream !nondeterministic_output", "1 RO access", "Shows the records that await acknowledgement.", info::xpending),
    Row("xclaim", -6, "write fast @stream !nondeterministic_output", "1 RW update", "Gives pending records to another consumer.", claim::xclaim),
    Row("xautoclaim", -6, "write fast @stream !nondeterministic_output", "1 RW delete", "Finds idle pending records and claims them.", claim::xautoclaim),
    Row("xgroup|create", -5, "write denyoom @stream", "2 RW insert", "Creates a consumer group.", group::create),
    Row("xgroup|setid", -5, "write @stream", "2 RW update", "Moves a group to another id.", group::setid),
    Row("xgroup|destroy", 4, "write @stream", "2 RW delete", "Deletes a group.", group::destroy),
    Row("xgroup|createconsumer", 5, "write denyoom @stream", "2 RW insert", "Adds a consumer to a group.", group::create_consumer),
    Row("xgroup|delconsumer", 5, "write @stream", "2 RW delete", "Removes a consumer and its pending records.", group::delete_consumer),
    Row("xinfo|stream", -3, "readonly @stream", "2 RO access", "Describes a stream.", info::stream),
    Row("xinfo|groups", 3, "readonly @stream", "2 RO access", "Describes a stream's groups.", info::groups),
    Row("xinfo|consumers", 4, "readonly @stream !nondeterministic_output", "2 RO access", "Describes a group's consumers.", info::consumers),
];

fn write_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(id.to_string());
}

fn write_record(reply: &mut Reply, record: Record) {
    reply.array(2);
    write_id(reply, record.id);
    reply.array(record.fields().count());
    record.fields().for_each(|field| reply.bulk(field));
}

fn write_records<'a>(reply: &mut Reply, records: impl Iterator<Item = Record<'a>>) {
    let place = reply.placeholder();
    let count = records.map(|record| write_record(reply, record)).count();
    reply.fill(place, Reply::array, count);
}

fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Stop {
    Stop::error(format!(
        "NOGROUP No such key '{}' or consumer group '{}'{ending}",
        text(key),
        text(group)
    ))
}

fn no_group(key: &[u8], group: &[u8]) -> Stop {
    Stop::error(format!(
        "NOGROUP No such consumer group '{}' for key name '{}'",
        text(group),
        text(key)
    ))
}
