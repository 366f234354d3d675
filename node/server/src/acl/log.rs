//! Recent denials, with repeats counted instead of listed.

use std::collections::{BTreeMap, VecDeque};

use slotwise_resp::Reply;

const REPEAT_WINDOW_MILLIS: i64 = 60_000;

#[derive(PartialEq)]
pub struct Incident {
    pub reason: &'static str,
    pub context: &'static str,
    pub object: Vec<u8>,
    pub user: String,
}

struct Record {
    incident: Incident,
    id: u64,
    count: usize,
    client: String,
    created: i64,
    updated: i64,
}

#[derive(Default)]
pub struct Log {
    /// The newest first.
    records: VecDeque<Record>,
    next_id: u64,
    pub totals: BTreeMap<&'static str, u64>,
}

impl Log {
    pub fn add(&mut self, incident: Incident, client: String, now: i64, max_length: usize) {
        *self.totals.entry(incident.reason).or_default() += 1;
        let repeats = |record: &Record| {
            record.incident == incident && now - record.updated <= REPEAT_WINDOW_MILLIS
        };
        let record = match self
            .records
            .iter()
            .take(10)
            .position(repeats)
            .and_then(|index| self.records.remove(index))
        {
            Some(earlier) => Record { count: earlier.count + 1, client, updated: now, ..earlier },
            None => {
                self.next_id += 1;
                Record {
                    incident,
                    id: self.next_id - 1,
                    count: 1,
                    client,
                    created: now,
                    updated: now,
                }
            }
        };
        self.records.push_front(record);
        self.records.truncate(max_length);
    }

    pub fn clear(&mut self) {
        self.records.clear();
    }

    pub fn write(&self, count: usize, now: i64, reply: &mut Reply) {
        reply.array(count.min(self.records.len()));
        for record in self.records.iter().take(count) {
            reply.map(10);
            reply.field("count").count(record.count);
            reply.field("reason").bulk(record.incident.reason);
            reply.field("context").bulk(record.incident.context);
            reply.field("object").bulk(&record.incident.object);
            reply.field("username").bulk(&record.incident.user);
            reply.field("age-seconds").double((now - record.updated) as f64 / 1000.0);
            reply.field("client-info").bulk(&record.client);
            reply.field("entry-id").int(record.id as i64);
            reply.field("timestamp-created").int(record.created);
            reply.field("timestamp-last-updated").int(record.updated);
        }
    }
}
