//! What CLUSTER GETSLOTMIGRATIONS says of a move.

use slotwise_bus::NodeId;
use slotwise_host::time;
use slotwise_resp::Reply;
use slotwise_slot::SlotSet;
use tracing::{info, warn};

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Export,
    Import,
}

#[derive(Clone, Debug)]
pub enum Ending {
    Success,
    Failed(String),
    Cancelled,
}

pub struct Record {
    pub name: String,
    pub slots: SlotSet,
    pub source: NodeId,
    pub target: NodeId,
    /// What the target has confirmed so far, and what waits to be sent.
    pub keys: u64,
    pub bytes: u64,
    pub backlog: usize,
    direction: Direction,
    state: &'static str,
    message: String,
    created: i64,
    updated: i64,
    acknowledged: i64,
}

impl Record {
    pub fn new(
        direction: Direction,
        name: String,
        slots: SlotSet,
        source: NodeId,
        target: NodeId,
    ) -> Record {
        let now = time::unix_seconds();
        Record {
            name,
            slots,
            source,
            target,
            keys: 0,
            bytes: 0,
            backlog: 0,
            direction,
            state: if direction == Direction::Export { "connecting" } else { "receiving" },
            message: String::new(),
            created: now,
            updated: now,
            acknowledged: now,
        }
    }

    pub fn enter(&mut self, state: &'static str) {
        (self.state, self.updated) = (state, time::unix_seconds());
    }

    pub fn advance_to(&mut self, keys: u64, bytes: u64) {
        if bytes != self.bytes {
            (self.keys, self.bytes, self.acknowledged) = (keys, bytes, time::unix_seconds());
        }
    }

    pub fn end(&mut self, ending: Ending) {
        let what = format!(
            "The move of {} slots from {} to {}",
            self.slots.len(),
            self.source,
            self.target
        );
        self.backlog = 0;
        match ending {
            Ending::Success => {
                info!("{what} is done, with {} keys", self.keys);
                self.enter("success");
            }
            Ending::Cancelled => {
                info!("{what} was cancelled");
                self.enter("cancelled");
            }
            Ending::Failed(cause) => {
                warn!("{what} has failed: {cause}");
                self.message = cause;
                self.enter("failed");
            }
        }
    }

    pub fn report(&self, reply: &mut Reply) {
        let ranges: Vec<_> =
            self.slots.ranges().map(|(first, last)| format!("{first}-{last}")).collect();
        let operation = if self.direction == Direction::Export { "EXPORT" } else { "IMPORT" };
        reply.map(14);
        reply.field("name").bulk(&self.name);
        reply.field("operation").bulk(operation);
        reply.field("slot_ranges").bulk(ranges.join(" "));
        reply.field("target_node").bulk(self.target.as_str());
        reply.field("source_node").bulk(self.source.as_str());
        reply.field("create_time").int(self.created);
        reply.field("last_update_time").int(self.updated);
        reply.field("last_ack_time").int(self.acknowledged);
        reply.field("state").bulk(self.state);
        reply.field("message").bulk(&self.message);
        reply.field("cow_size").int(0);
        reply.field("remaining_repl_size").count(self.backlog);
        reply.field("keys_moved").int(self.keys as i64);
        reply.field("bytes_moved").int(self.bytes as i64);
    }
}
