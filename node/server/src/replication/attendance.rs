//! Which of the shard's replicas follow the stream right now. One that does not may be elected
//! without the node timeout, so the fence needs to know.

use std::time::Duration;

use slotwise_host::Instant;

use super::Replication;
use super::feed::Replica;

/// A replica acknowledges about every second.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Attendance {
    pub attached: usize,
    /// How often one has stopped being so.
    pub detachments: u64,
    /// None if something has happened since they were counted.
    valid_until: Option<Instant>,
}

impl Attendance {
    pub(super) fn note_departure(&mut self, replica: &Replica) {
        self.detachments += u64::from(replica.is_attached);
        self.attached -= usize::from(replica.is_attached);
        self.valid_until = None;
    }

    pub(super) fn note_ack(&mut self, replica: &Replica) {
        self.valid_until.take_if(|_| !replica.is_attached && replica.handshake.node.is_some());
    }
}

impl Replication {
    /// Brings the attendance up to date, and returns whether it may have changed.
    #[inline]
    pub fn take_attendance(&mut self, now: Instant) -> bool {
        let is_due = self.attendance.valid_until.is_none_or(|until| now >= until);
        if is_due {
            self.count_attached(now);
        }
        is_due
    }

    fn count_attached(&mut self, now: Instant) {
        let (mut attached, mut valid_until) = (0, now + FRESH);
        for replica in &mut self.replicas {
            let counts =
                replica.is_online() && replica.has_acked && replica.handshake.node.is_some();
            let is_attached = counts && now < replica.last_ack + FRESH;
            self.attendance.detachments += u64::from(replica.is_attached && !is_attached);
            replica.is_attached = is_attached;
            if is_attached {
                (attached, valid_until) = (attached + 1, valid_until.min(replica.last_ack + FRESH));
            }
        }
        (self.attendance.attached, self.attendance.valid_until) = (attached, Some(valid_until));
    }
}
