//! The source's connection to a target. A thread of its own encodes the keys and sends them.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotwise_commands::{Usage, codec};
use slotwise_host::net::BlockingSocket;
use slotwise_host::{Instant, task, thread};
use slotwise_keyspace::Batch;
use slotwise_rdb::{self as rdb, Version};
use slotwise_resp::encode_command;
use slotwise_settings::Settings;
use slotwise_tls::{BlockingStream, Tls};
use tokio::sync::{Notify, mpsc};

use crate::moves::export::PARCEL;
use crate::persistence::snapshot::key_info;
use crate::replication;

/// How many parcels may be unanswered.
const WINDOW: usize = 4;

enum Order {
    /// Keys, and then changes that may depend on them.
    Carry(Batch, Vec<Vec<u8>>),
    Call(Vec<u8>),
    /// A command that may well be refused.
    Offer(Vec<u8>),
}

#[derive(Default)]
pub struct Status {
    /// The bytes of the orders that have not been sent.
    pub backlog: AtomicUsize,
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    /// Bytes a second, or zero.
    pub rate: AtomicUsize,
    stopped: AtomicBool,
    outcome: Mutex<Outcomes>,
}

#[derive(Default)]
struct Outcomes {
    answer: Option<String>,
    failure: Option<String>,
}

impl Status {
    fn outcomes(&self) -> MutexGuard<'_, Outcomes> {
        self.outcome.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it drops the keys that have not been sent, and closes the connection.
pub struct Courier {
    orders: mpsc::UnboundedSender<Order>,
    pub status: Arc<Status>,
}

fn encoded(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, words);
    bytes
}

fn weight(batch: &Batch, changes: &[Vec<u8>]) -> usize {
    1 + batch.bytes() + changes.iter().map(Vec::len).sum::<usize>()
}

impl Courier {
    /// `bell` is rung whenever there is news in the status.
    pub fn start(
        address: (String, u16),
        tls: Option<Tls>,
        settings: &Settings,
        usage: Option<Usage>,
        bell: Arc<Notify>,
    ) -> Courier {
        let ((orders, mut queue), status) = (mpsc::unbounded_channel(), Arc::<Status>::default());
        let courier = Courier { orders, status: Arc::clone(&status) };
        let login = replication::login(settings).map(|words| encoded(&words));
        let (timeout, shared, ring) =
            (Duration::from_secs(settings.repl_timeout), Arc::clone(&status), Arc::clone(&bell));
        let working = thread::run("slot-move", move || {
            let stream = BufReader::new(BlockingStream::open(
                BlockingSocket::connect(&address.0, address.1, timeout)?,
                tls.as_ref(),
            )?);
            let mut line = Line {
                stream,
                status: shared,
                bell: ring,
                usage,
                unanswered: VecDeque::new(),
                due: Instant::now(),
            };
            login.map(|login| line.call(&login).and_then(accepted)).transpose()?;
            std::iter::from_fn(|| thread::wait(queue.recv())).try_for_each(|order| line.obey(order))
        });
        task::spawn(async move {
            status.outcomes().failure = working.await.err().map(|error| error.to_string());
            bell.notify_one();
        });
        courier
    }

    pub fn carry(&self, batch: Batch, changes: Vec<Vec<u8>>) {
        if !batch.is_empty() || !changes.is_empty() {
            self.status.backlog.fetch_add(weight(&batch, &changes), Relaxed);
            self.send(Order::Carry(batch, changes));
        }
    }

    /// Its answer comes after all earlier orders have been confirmed. A refusal is a failure.
    pub fn call(&self, words: &[&str]) {
        self.send(Order::Call(encoded(words)));
    }

    pub fn offer(&self, words: &[&[u8]]) {
        self.send(Order::Offer(encoded(words)));
    }

    fn send(&self, order: Order) {
        if let Err(mpsc::error::SendError(unsent)) = self.orders.send(order) {
            slotwise_keyspace::reclaim::later(unsent);
        }
    }

    pub fn take_answer(&self) -> Option<String> {
        self.status.outcomes().answer.take()
    }

    pub fn failure(&self) -> Option<String> {
        self.status.outcomes().failure.clone()
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        self.status.stopped.store(true, Relaxed);
    }
}

fn accepted(reply: String) -> io::Result<String> {
    match reply.strip_prefix('+') {
        Some(answer) => Ok(answer.into()),
        None => Err(io::Error::other(format!("it answered {}", reply.trim_start_matches('-')))),
    }
}

/// The thread's end.
struct Line {
    stream: BufReader<BlockingStream>,
    status: Arc<Status>,
    bell: Arc<Notify>,
    usage: Option<Usage>,
    /// The keys and bytes of each parcel on its way.
    unanswered: VecDeque<(u64, u64)>,
    /// When the rate limit allows the next parcel.
    due: Instant,
}

impl Line {
    fn obey(&mut self, order: Order) -> io::Result<()> {
        match order {
            Order::Carry(batch, changes) => {
                self.send_keys(&batch)?;
                changes.iter().try_for_each(|parcel| self.post("APPLY", parcel, 0))?;
                self.status.backlog.fetch_sub(weight(&batch, &changes), Relaxed);
            }
            Order::Call(command) => {
                let answer = self.call(&command).and_then(accepted)?;
                self.status.outcomes().answer = Some(answer);
            }
            Order::Offer(command) if self.call(&command)?.starts_with('$') => drop(self.reply()?),
            Order::Offer(_) => {}
        }
        self.bell.notify_one();
        Ok(())
    }

    fn send_keys(&mut self, batch: &Batch) -> io::Result<()> {
        let options = rdb::Options { version: Version::V11, compress: false, checksum: true };
        let open = || rdb::Writer::new(Vec::with_capacity(PARCEL), options);
        let (mut writer, mut size, mut keys) = (open(), 0, 0);
        for (_, entry) in batch.entries() {
            let info = key_info(entry, self.usage);
            keys += 1;
            codec::in_pieces(entry, PARCEL, |piece, bytes| {
                piece(writer.key(entry.key(), info))?;
                size += bytes + 16;
                if size >= PARCEL {
                    size = 0;
                    self.post_keys(
                        std::mem::replace(&mut writer, open()),
                        std::mem::take(&mut keys),
                    )?;
                }
                Ok(())
            })?;
        }
        if size > 0 { self.post_keys(writer, keys) } else { Ok(()) }
    }

    fn post_keys(&mut self, writer: rdb::Writer<Vec<u8>>, keys: u64) -> io::Result<()> {
        let parcel = writer.finish()?;
        let is_limited =
            |status: &Status| status.rate.load(Relaxed) > 0 && !status.stopped.load(Relaxed);
        while Instant::now() < self.due && is_limited(&self.status) {
            thread::sleep((self.due - Instant::now()).min(Duration::from_millis(10)));
        }
        let seconds = match self.status.rate.load(Relaxed) {
            0 => 0.0,
            rate => parcel.len() as f64 / rate as f64,
        };
        self.due = Instant::now() + Duration::from_secs_f64(seconds);
        self.post("LOAD", &parcel, keys)
    }

    fn post(&mut self, verb: &str, parcel: &[u8], keys: u64) -> io::Result<()> {
        if self.status.stopped.load(Relaxed) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        self.confirm(WINDOW - 1)?;
        self.unanswered.push_back((keys, parcel.len() as u64));
        self.stream.get_mut().write_all(&encoded(&[
            b"CLUSTER",
            &b"IMPORTSLOTS"[..],
            verb.as_bytes(),
            parcel,
        ]))
    }

    /// Reads answers until no more than `left` are due.
    fn confirm(&mut self, left: usize) -> io::Result<()> {
        while self.unanswered.len() > left
            && let Some((keys, bytes)) = self.unanswered.pop_front()
        {
            accepted(self.reply()?)?;
            self.status.keys.fetch_add(keys, Relaxed);
            self.status.bytes.fetch_add(bytes, Relaxed);
        }
        Ok(())
    }

    fn call(&mut self, command: &[u8]) -> io::Result<String> {
        self.stream.get_mut().write_all(command)?;
        self.confirm(0)?;
        self.reply()
    }

    fn reply(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match (&mut self.stream).take(4096).read_line(&mut line) {
            Ok(0) => Err(io::Error::other("it has closed the connection")),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::other("it is silent"))
            }
            outcome => outcome.map(|_| line.trim_end().into()),
        }
    }
}
