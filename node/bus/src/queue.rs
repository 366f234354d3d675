//! What waits to be written to each link. Heartbeats overtake publications, and both are bounded.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use slotwise_cluster::LinkId;
use tokio::sync::{Notify, mpsc};

use crate::Effect;
use crate::driver::lock;

/// Publishers are asked to wait while a link holds more than this.
const HIGH_WATER: usize = 4 << 20;
/// Scripts publish without waiting. A link that holds this much is closed before it takes more.
const DEFAULT_LIMIT: usize = 256 << 20;
/// The protocol's own messages pile up only on a link that is dead.
const CONTROL_LIMIT: usize = 16 << 20;
const BATCH: usize = 64 << 10;

/// A publication's frame is shared by all the links that it goes to.
pub(crate) type Frame = Arc<Vec<u8>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    Control,
    Publications,
}

pub(crate) struct Queues {
    by_link: Mutex<HashMap<LinkId, Arc<Queue>>>,
    gauge: Arc<Gauge>,
}

/// What all the queues share.
struct Gauge {
    /// `cluster-link-sendbuf-limit`, or zero.
    limit: AtomicUsize,
    overflows: AtomicU64,
    congested_links: AtomicUsize,
    effects: mpsc::UnboundedSender<Effect>,
}

pub(crate) struct Queue {
    state: Mutex<State>,
    filled: Notify,
    closed: Notify,
    gauge: Arc<Gauge>,
}

#[derive(Default)]
struct State {
    lanes: [VecDeque<Frame>; 2],
    bytes: [usize; 2],
    congested: bool,
    closed: bool,
}

impl Queues {
    pub fn new(effects: mpsc::UnboundedSender<Effect>) -> Queues {
        let gauge =
            Gauge { limit: 0.into(), overflows: 0.into(), congested_links: 0.into(), effects };
        Queues { by_link: Mutex::default(), gauge: Arc::new(gauge) }
    }

    pub fn set_limit(&self, bytes: usize) {
        self.gauge.limit.store(bytes, Relaxed);
    }

    pub fn open(&self, link: LinkId) -> Arc<Queue> {
        let queue = Arc::new(Queue::new(self.gauge.clone()));
        lock(&self.by_link).insert(link, queue.clone());
        queue
    }

    pub fn close(&self, link: LinkId) {
        if let Some(queue) = lock(&self.by_link).remove(&link) {
            queue.close(&mut lock(&queue.state));
        }
    }

    pub fn push(&self, link: LinkId, lane: Lane, frame: Frame) {
        if let Some(queue) = lock(&self.by_link).get(&link) {
            queue.push(lane, frame);
        }
    }

    pub fn bytes(&self, link: LinkId) -> usize {
        lock(&self.by_link).get(&link).map_or(0, |queue| lock(&queue.state).total())
    }

    #[inline]
    pub fn congested(&self) -> bool {
        self.gauge.congested_links.load(SeqCst) > 0
    }

    /// How many links have been closed for holding too much.
    pub fn overflows(&self) -> u64 {
        self.gauge.overflows.load(Relaxed)
    }
}

impl Queue {
    fn new(gauge: Arc<Gauge>) -> Queue {
        Queue { state: Mutex::default(), filled: Notify::new(), closed: Notify::new(), gauge }
    }

    fn push(&self, lane: Lane, frame: Frame) {
        let mut state = lock(&self.state);
        if state.closed {
            return;
        }
        if state.total() > self.limit() || state.bytes[Lane::Control as usize] > CONTROL_LIMIT {
            tracing::warn!("Closing a link of the cluster bus with {} bytes unsent", state.total());
            self.gauge.overflows.fetch_add(1, Relaxed);
            return self.close(&mut state);
        }
        state.bytes[lane as usize] += frame.len();
        state.lanes[lane as usize].push_back(frame);
        self.measure(&mut state);
        self.filled.notify_one();
    }

    pub async fn next_batch(&self) -> Frame {
        loop {
            if let Some(batch) = self.take_batch() {
                return batch;
            }
            self.filled.notified().await;
        }
    }

    /// Joins small frames into one write, and passes a large one on without a copy.
    fn take_batch(&self) -> Option<Frame> {
        let mut state = lock(&self.state);
        let mut batch = state.pop(usize::MAX)?;
        while let Some(next) = state.pop(BATCH.saturating_sub(batch.len())) {
            Arc::make_mut(&mut batch).extend_from_slice(&next);
        }
        self.measure(&mut state);
        Some(batch)
    }

    pub async fn closed(&self) {
        self.closed.notified().await;
    }

    fn close(&self, state: &mut State) {
        *state = State { closed: true, congested: state.congested, ..State::default() };
        self.measure(state);
        self.closed.notify_one();
    }

    fn limit(&self) -> usize {
        Some(self.gauge.limit.load(Relaxed)).filter(|&limit| limit > 0).unwrap_or(DEFAULT_LIMIT)
    }

    fn measure(&self, state: &mut State) {
        // Congestion ends well below where it starts, so that publishers do not wake for one frame.
        let level = HIGH_WATER.min(self.limit() / 2) / if state.congested { 2 } else { 1 };
        let congested = state.bytes[Lane::Publications as usize] > level;
        if std::mem::replace(&mut state.congested, congested) == congested {
            return;
        }
        if congested {
            self.gauge.congested_links.fetch_add(1, SeqCst);
        } else if self.gauge.congested_links.fetch_sub(1, SeqCst) == 1 {
            let _ = self.gauge.effects.send(Effect::Decongested);
        }
    }
}

impl State {
    fn total(&self) -> usize {
        self.bytes.iter().sum()
    }

    /// The most urgent frame, if it is no longer than `room`.
    fn pop(&mut self, room: usize) -> Option<Frame> {
        let lane = self.lanes.iter().position(|lane| !lane.is_empty())?;
        let frame = self.lanes[lane].pop_front_if(|frame| frame.len() <= room)?;
        self.bytes[lane] -= frame.len();
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue() -> (Queues, Queue, mpsc::UnboundedReceiver<Effect>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let queues = Queues::new(sender);
        let queue = Queue::new(queues.gauge.clone());
        (queues, queue, receiver)
    }

    #[test]
    fn heartbeats_overtake_publications() {
        let (_, queue, _) = queue();
        queue.push(Lane::Publications, Arc::new(b"news ".to_vec()));
        queue.push(Lane::Control, Arc::new(b"ping ".to_vec()));
        assert_eq!(*queue.take_batch().unwrap(), b"ping news ");
        assert!(queue.take_batch().is_none());
    }

    #[test]
    fn congestion_lasts_until_half_has_been_written() {
        let (queues, queue, mut effects) = queue();
        for _ in 0..5 {
            assert!(!queues.congested());
            queue.push(Lane::Publications, Arc::new(vec![0; HIGH_WATER / 4]));
        }
        for _ in 0..3 {
            assert!(queues.congested() && effects.is_empty());
            queue.take_batch();
        }
        assert!(!queues.congested());
        assert!(matches!(effects.try_recv(), Ok(Effect::Decongested)));
    }

    #[test]
    fn a_link_over_its_limit_is_closed_and_frees_the_publishers() {
        let (queues, queue, mut effects) = queue();
        queues.set_limit(100);
        for _ in 0..4 {
            queue.push(Lane::Publications, Arc::new(vec![0; 60]));
        }
        assert_eq!(queues.overflows(), 1);
        assert!(queue.take_batch().is_none());
        assert!(matches!(effects.try_recv(), Ok(Effect::Decongested)));
    }
}
