//! Feeds the protocol with events and the time, and carries out what it asks, in a safe order.
//!
//! Either thread may update the protocol or flush it. The protocol's lock is never held across
//! I/O, so a command that only reads does not wait for the disk.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use slotwise_cluster::wire::{Message, Publication};
use slotwise_cluster::{
    self as cluster, Action, Cluster, HandoverOutcome, LinkId, Random, ReplicationStatus, Routing,
    Time, View,
};
use slotwise_host::{Instant, process, task, thread, time};
use slotwise_settings::Settings;
use slotwise_tls::Tls;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use crate::admission::Admission;
use crate::queue::{Lane, Queue, Queues};
use crate::store::Store;
use crate::{Delivery, Effect, Lease, config, link};

/// The most bytes of publications that may wait for the data side.
const UNDELIVERED: usize = 16 << 20;

/// A link, its queue, and the host and port to connect it to.
type Dial = (LinkId, Arc<Queue>, String, u16);

pub(crate) struct Driver {
    cluster: Mutex<Cluster>,
    /// Held for the whole of a flush, so that outputs are carried out in order.
    disk: tokio::sync::Mutex<Disk>,
    status: Mutex<Status>,
    routing: Mutex<Arc<Routing>>,
    routing_version: AtomicU64,
    effects: mpsc::UnboundedSender<Effect>,
    delivery_room: Arc<Semaphore>,
    handover_timeout: AtomicU64,
    handover_waiters: Mutex<Vec<oneshot::Sender<HandoverOutcome>>>,
    wake: Notify,
    clock: Clock,
    /// The connections that the bus's thread has yet to open.
    dials: Mutex<Vec<Dial>>,
    pub beats: AtomicU64,
    pub queues: Queues,
    pub admission: Admission,
    pub source: Option<IpAddr>,
    /// `cluster-identity` as it was given. The protocol keeps only a digest.
    pub identity: String,
}

struct Disk {
    store: Store,
    /// The newest text, until it is on disk.
    unsaved: Option<String>,
    /// Whether that text holds a promise.
    binding: bool,
    failing: bool,
    /// The links whose messages were dropped meanwhile.
    muted: BTreeSet<LinkId>,
}

/// The data side's last report, which the protocol picks up whenever it is touched.
#[derive(Default)]
struct Status {
    latest: ReplicationStatus,
    unread: bool,
    offset_awaited: bool,
}

/// Unix time as of the start, advanced by a clock that nobody can set.
struct Clock {
    started: Instant,
    unix_millis: u64,
}

impl Clock {
    fn start() -> Clock {
        let unix = time::unix_time();
        Clock { started: Instant::now(), unix_millis: unix.as_millis() as u64 }
    }

    fn instant(&self, time: Time) -> Instant {
        const CENTURY: u64 = 100 * 365 * 86_400_000;
        self.started + Duration::from_millis(time.since(Time(self.unix_millis)).min(CENTURY))
    }

    fn now(&self) -> Time {
        Time(self.unix_millis + self.started.elapsed().as_millis() as u64)
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("the cluster bus has panicked")
}

impl Driver {
    pub fn new(
        settings: &Settings,
        tls: &Tls,
        store: Store,
        view: Option<View>,
        effects: mpsc::UnboundedSender<Effect>,
    ) -> Arc<Driver> {
        let clock = Clock::start();
        let mut entropy = [[0; 8]; 4];
        process::fill_random(entropy.as_flattened_mut());
        let random = Random::from_entropy(entropy.map(u64::from_le_bytes));
        let cluster = Cluster::new(config::protocol_config(settings), view, random, clock.now());
        tracing::info!("This is cluster node {}", cluster.view().my_id());
        let queues = Queues::new(effects.clone());
        queues.set_limit(settings.cluster_link_sendbuf_limit);
        Arc::new(Driver {
            routing: Mutex::new(Arc::new(cluster.routing())),
            routing_version: AtomicU64::new(0),
            cluster: Mutex::new(cluster),
            disk: Disk {
                store,
                unsaved: None,
                binding: false,
                failing: false,
                muted: BTreeSet::new(),
            }
            .into(),
            status: Mutex::default(),
            effects,
            delivery_room: Arc::new(Semaphore::new(UNDELIVERED)),
            handover_timeout: AtomicU64::new(settings.shutdown_handover_timeout),
            handover_waiters: Mutex::default(),
            wake: Notify::new(),
            clock,
            dials: Mutex::default(),
            beats: AtomicU64::new(0),
            queues,
            admission: Admission::new(settings, tls),
            identity: settings.cluster_identity.clone(),
            source: config::source_address(settings),
        })
    }

    /// Flushes after every batch of events, and whenever the protocol has something due.
    pub async fn run(self: Arc<Self>) {
        loop {
            // A failure to save has been logged, and the next flush tries again.
            let _ = self.flush();
            for (link, queue, host, port) in std::mem::take(&mut *lock(&self.dials)) {
                task::spawn(link::dial(self.clone(), link, queue, host, port));
            }
            let pause = self.with(|cluster, now| cluster.next_poll().since(now));
            time::timeout(Duration::from_millis(pause), self.wake.notified()).await;
            // Timers must not judge a peer silent while its answer lies in a socket.
            task::yield_now().await;
        }
    }

    /// Looks at the protocol without causing a flush.
    pub fn with<T>(&self, action: impl FnOnce(&mut Cluster, Time) -> T) -> T {
        let mut cluster = lock(&self.cluster);
        let now = self.clock.now();
        let mut status = lock(&self.status);
        if std::mem::take(&mut status.unread) {
            cluster.report(status.latest, now);
        }
        drop(status);
        action(&mut cluster, now)
    }

    pub fn update<T>(&self, action: impl FnOnce(&mut Cluster, Time) -> T) -> T {
        let result = self.with(action);
        self.wake.notify_one();
        result
    }

    pub fn report(&self, latest: ReplicationStatus) {
        let mut status = lock(&self.status);
        let earlier = std::mem::replace(&mut status.latest, latest);
        status.unread |= latest != earlier;
        let only_offset = latest == ReplicationStatus { offset: latest.offset, ..earlier };
        if latest != earlier && (status.offset_awaited || !only_offset) {
            self.wake.notify_one();
        }
    }

    pub fn reconfigure(self: &Arc<Self>, settings: &Settings) {
        self.queues.set_limit(settings.cluster_link_sendbuf_limit);
        self.admission.reconfigure(settings);
        self.handover_timeout.store(settings.shutdown_handover_timeout, Relaxed);
        let config = config::protocol_config(settings);
        if self.with(|cluster, _| *cluster.config() != config) {
            self.update(|cluster, _| cluster.reconfigure(config));
            let _ = self.flush();
        }
    }

    pub fn hand_over(&self) -> oneshot::Receiver<HandoverOutcome> {
        let (sender, receiver) = oneshot::channel();
        lock(&self.handover_waiters).push(sender);
        self.update(|cluster, now| cluster.hand_over(self.handover_timeout.load(Relaxed), now));
        receiver
    }

    pub fn publish(&self, publication: Publication) {
        let (message, links) = self.with(|cluster, _| cluster.publish(publication));
        if !links.is_empty() {
            let frame = Arc::new(message.encode());
            for link in links {
                self.queues.push(link, Lane::Publications, frame.clone());
            }
        }
    }

    /// Waits while the data side is behind with publications, which in turn slows their sender.
    pub async fn receive(&self, link: LinkId, message: Message) {
        let publication = self.update(|cluster, now| cluster.receive(link, message, now));
        let Some(Publication { channel, message, sharded }) = publication else { return };
        let size = (size_of::<Effect>() + channel.len() + message.len()).min(UNDELIVERED);
        if let Ok(_room) = self.delivery_room.clone().acquire_many_owned(size as u32).await {
            self.tell(Effect::Published(Delivery { channel, message, sharded, _room }));
        }
    }

    pub fn routing(&self) -> Arc<Routing> {
        lock(&self.routing).clone()
    }

    #[inline]
    pub fn routing_version(&self) -> u64 {
        self.routing_version.load(Acquire)
    }

    pub fn is_unable_to_save(&self) -> bool {
        thread::wait(self.disk.lock()).failing
    }

    /// Saves, then tells the data side, then sends. Fails if a promise could not be saved.
    pub fn flush(self: &Arc<Self>) -> io::Result<()> {
        let mut disk = thread::wait(self.disk.lock());
        let (output, routing) = self.with(|cluster, now| {
            cluster.feel_pulse(self.beats.load(Relaxed));
            let output = cluster.poll(now);
            let routing = output.routing_changed.then(|| cluster.routing());
            let mut status = lock(&self.status);
            status.offset_awaited = cluster.awaits_offset();
            if status.unread && status.offset_awaited {
                self.wake.notify_one();
            }
            (output, routing)
        });
        let saved = disk.save(output.save, output.binding);
        self.apply(routing, output.effects, output.lease);
        if saved.is_ok() {
            // Each pong is matched with its ping by their order, so a link with a gap is of no use.
            std::mem::take(&mut disk.muted).into_iter().for_each(|link| self.queues.close(link));
        }
        for action in output.actions {
            match action {
                Action::Connect { link, host, port } => {
                    let queue = self.queues.open(link);
                    lock(&self.dials).push((link, queue, host, port));
                    self.wake.notify_one();
                }
                Action::Send { link, message } if saved.is_ok() => {
                    self.queues.push(link, Lane::Control, Arc::new(message.encode()));
                }
                // A node that cannot keep its word falls silent, and so gets replaced.
                Action::Send { link, .. } => _ = disk.muted.insert(link),
                Action::Close(link) => self.queues.close(link),
            }
        }
        saved
    }

    /// The lock is held throughout, so nobody gets the new routing before its effects are queued.
    fn apply(
        &self,
        routing: Option<Routing>,
        effects: Vec<cluster::Effect>,
        lease: Option<cluster::Lease>,
    ) {
        let mut current = lock(&self.routing);
        let changed = routing.is_some();
        if let Some(routing) = routing {
            *current = Arc::new(routing);
        }
        if changed || lease.is_some() {
            self.routing_version.fetch_add(1, Release);
        }
        for effect in effects {
            match effect {
                cluster::Effect::Follow { primary, shard_changed } => {
                    self.tell(Effect::Follow { primary, shard_changed });
                }
                cluster::Effect::Lead(term) => self.tell(Effect::Lead(term)),
                cluster::Effect::DropSlots(slots) => self.tell(Effect::DropSlots(slots)),
                cluster::Effect::PauseWrites(span) => {
                    let until = Instant::now() + Duration::from_millis(span);
                    self.tell(Effect::PauseWrites { until });
                }
                cluster::Effect::Unpause => self.tell(Effect::Unpause),
                cluster::Effect::HandoverEnded(outcome) => {
                    for waiter in lock(&self.handover_waiters).drain(..) {
                        let _ = waiter.send(outcome);
                    }
                }
            }
        }
        if let Some(terms) = lease {
            let ends = [terms.until, terms.exposed_until].map(|end| self.clock.instant(end));
            self.tell(Effect::Lease(Lease { terms, ends: Some(ends) }));
        }
        if changed {
            self.tell(Effect::RoutingChanged);
        }
    }

    fn tell(&self, effect: Effect) {
        // The receiver is gone only when the server is stopping.
        let _ = self.effects.send(effect);
    }
}

impl Disk {
    fn save(&mut self, text: Option<String>, binding: bool) -> io::Result<()> {
        self.binding |= binding;
        let Some(text) = text.or(self.unsaved.take()) else { return Ok(()) };
        let result = self.store.replace(&text);
        let path = self.store.path().display();
        match (&result, std::mem::replace(&mut self.failing, result.is_err())) {
            (Err(error), false) => tracing::error!(
                "Cannot save {path}: {error}. Until it can, this node takes no part in elections"
            ),
            (Ok(()), true) => tracing::info!("{path} is being saved again"),
            _ => {}
        }
        self.binding &= result.is_err();
        self.unsaved = result.is_err().then_some(text);
        if self.binding { result } else { Ok(()) }
    }
}
