//! Clients. Each owns the keys of one hash tag, and appends the name of every write to a log there.
//!
//! The log comes back with each write, so a loss is seen by the very next one. The tag's other keys
//! follow from the log, which shows a torn transaction or a deleted key that has returned.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use slotwise_host::task;
use slotwise_host::time::{sleep, timeout};
use slotwise_machines::{Client, Host, chance, now};
use slotwise_resp::Value;
use slotwise_slot::Slot;

use crate::ledger::{Ledger, Write};
use crate::moments::Moments;
use crate::{Operator, Shared};

pub(crate) const TAGS: [&str; 4] = ["b", "c", "d", "a"];
/// How many keys take turns at being set and deleted.
const RING: usize = 4;
const SCRIPT: &str = "redis.call('APPEND', KEYS[1], ARGV[1]) redis.call('INCR', KEYS[2]) \
    redis.call('SET', KEYS[3], ARGV[1]) redis.call('DEL', KEYS[4]) return {redis.call('GET', KEYS[1])}";

pub(crate) fn slot_of(tag: usize) -> Slot {
    Slot::of(TAGS[tag].as_bytes())
}

pub(crate) fn key(tag: usize, name: &str) -> String {
    format!("{{{}}}{name}", TAGS[tag])
}

/// Some tags have only their log, and so can be written while their slot moves key by key.
fn has_many_keys(tag: usize) -> bool {
    tag.is_multiple_of(2)
}

fn ring_keys(Write { tag, number }: Write) -> [String; 2] {
    [number, number + RING / 2].map(|turn| key(tag, &format!("ring{}", turn % RING)))
}

pub(crate) fn string_keys(tag: usize) -> Vec<String> {
    let ring = (0..RING).map(|turn| key(tag, &format!("ring{turn}")));
    ring.chain([key(tag, "log"), key(tag, "count")]).collect()
}

/// The keys that go with a log, besides the log itself.
pub(crate) fn expected(tag: usize, log: &[Write]) -> BTreeMap<String, String> {
    let mut keys = BTreeMap::new();
    for (count, &write) in (1..).zip(log).filter(|_| has_many_keys(tag)) {
        let [set, deleted] = ring_keys(write);
        keys.extend([(key(tag, "count"), count.to_string()), (set, write.to_string())]);
        keys.remove(&deleted);
    }
    keys
}

fn commands(write: Write) -> Vec<Vec<String>> {
    let (name, log, count) = (write.to_string(), key(write.tag, "log"), key(write.tag, "count"));
    let [set, deleted] = ring_keys(write);
    let words = |words: &[&str]| words.iter().map(|&word| word.into()).collect::<Vec<String>>();
    let mut commands = vec![words(&["MULTI"]), words(&["APPEND", &log, &name])];
    if has_many_keys(write.tag) {
        if chance::one_in(8) {
            return vec![words(&["EVAL", SCRIPT, "4", &log, &count, &set, &deleted, &name])];
        }
        commands
            .extend([&["INCR", &count][..], &["SET", &set, &name], &["DEL", &deleted]].map(words));
    }
    commands.extend([words(&["GET", &log]), words(&["EXEC"])]);
    commands
}

#[derive(Clone)]
pub(crate) struct Clients {
    operator: Operator,
    ledger: Shared<Ledger>,
    moments: Rc<Moments>,
    is_paused: Rc<Cell<bool>>,
    /// How many are in the middle of a write.
    busy: Rc<Cell<usize>>,
}

impl Clients {
    pub async fn start(
        operator: &Operator,
        ledger: &Shared<Ledger>,
        moments: &Rc<Moments>,
    ) -> Clients {
        let (is_paused, busy) = Default::default();
        let (operator, ledger, moments) = (operator.clone(), ledger.clone(), moments.clone());
        let clients = Clients { operator, ledger, moments, is_paused, busy };
        for tag in 0..TAGS.len() {
            // Ballast makes a full sync or a move take several steps.
            let (mut session, ballast) = (Session::new(&clients), "x".repeat(300));
            let mut words = vec!["RPUSH".into(), key(tag, "ballast")];
            words.extend((0..chance::within(1..=30)).map(|_| ballast.clone()));
            while session.call(&[words.clone()]).await.is_none_or(|reply| reply.as_int().is_none())
            {
            }
            task::spawn(clients.clone().write(tag, session));
        }
        task::spawn(clients.clone().read());
        clients
    }

    /// Returns once no write is under way.
    pub async fn pause(&self) {
        self.is_paused.set(true);
        while self.busy.get() > 0 {
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn resume(&self) {
        self.is_paused.set(false);
    }

    /// Clients hurry just after a rare moment, when a window may be open for a millisecond.
    /// Those of the shards that are left in peace take their time.
    async fn think(&self, tag: usize) {
        let is_hot = self.moments.time_since_last() < Duration::from_millis(20);
        let usual = if tag == self.moments.focus.get() { 160 } else { 600 };
        let pause = chance::up_to(Duration::from_millis(if is_hot { 6 } else { usual }));
        match tag == self.moments.focus.get() {
            true => _ = timeout(pause, self.moments.any()).await,
            false => sleep(pause).await,
        }
    }

    async fn write(self, tag: usize, mut session: Session) {
        loop {
            self.think(tag).await;
            if !self.is_paused.get() {
                self.busy.set(self.busy.get() + 1);
                self.write_once(tag, &mut session).await;
                self.busy.set(self.busy.get() - 1);
            }
        }
    }

    async fn write_once(&self, tag: usize, session: &mut Session) {
        let Some(host) = session.connect().await else { return };
        let (write, sent) = (self.ledger.borrow_mut().begin(tag, host), now());
        match session.call(&commands(write)).await {
            None => {}
            Some(Value::Error(error)) => self.ledger.borrow_mut().refused(write, error),
            Some(reply) => {
                let log = reply.as_items().and_then(|items| items.last()?.as_str());
                let log = log.unwrap_or_else(|| panic!("{write} was answered with {reply:?}"));
                self.ledger.borrow_mut().acknowledged(write, sent, log);
                if chance::one_in(3) && session.is_confirmed_by_all(host).await {
                    self.ledger.borrow_mut().confirmed(write);
                }
            }
        }
    }

    /// A reader may be shown a write before its writer is.
    async fn read(self) {
        let mut session = Session::new(&self);
        loop {
            self.think(0).await;
            if let Some(host) = session.connect().await
                && let Some(reply) = session.call(&[vec!["GET".into(), key(0, "log")]]).await
                && let Some(log) = reply.as_str()
            {
                self.ledger.borrow_mut().shown(host, log);
            }
        }
    }
}

/// Follows redirections, and otherwise stays with a node for as long as that answers.
struct Session {
    operator: Operator,
    connection: Option<Client>,
    next: Option<Host>,
    is_asking: bool,
    patience: Duration,
}

impl Session {
    fn new(clients: &Clients) -> Session {
        let patience = Duration::from_millis(chance::pick(&[300, 300, 1500, 6000]));
        let operator = clients.operator.clone();
        Session { operator, connection: None, next: None, is_asking: false, patience }
    }

    async fn connect(&mut self) -> Option<Host> {
        if self.connection.is_none() {
            let any = || chance::any(&self.operator.platform().running()).map(|(_, host)| host);
            let host = self.next.take().or_else(any)?;
            self.connection = Client::connect(host, self.patience).await.ok();
        }
        self.connection.as_ref().map(|client| client.host)
    }

    /// The reply to the last command, or the first error. None if the outcome is unknown.
    async fn call(&mut self, commands: &[Vec<String>]) -> Option<Value> {
        self.connect().await?;
        let mut client = self.connection.take()?;
        let asking = std::mem::take(&mut self.is_asking).then(|| vec!["ASKING".to_owned()]);
        let commands: Vec<_> = asking.iter().chain(commands).collect();
        let exchange = async {
            client.send(&commands).await?;
            let mut outcome = Value::Null;
            for _ in &commands {
                let reply = client.reply().await?;
                if !matches!(outcome, Value::Error(_)) {
                    outcome = reply;
                }
            }
            io::Result::Ok(outcome)
        };
        let reply = exchange.await.ok()?;
        match &reply {
            Value::Error(error) if error.starts_with("MOVED ") || error.starts_with("ASK ") => {
                self.next = error.split([' ', ':']).nth(2).and_then(Host::named);
                self.is_asking = error.starts_with("ASK ");
            }
            Value::Error(_) if chance::one_in(4) => {}
            _ => self.connection = Some(client),
        }
        Some(reply)
    }

    async fn is_confirmed_by_all(&mut self, host: Host) -> bool {
        let replicas = self.operator.shard_of(host).len() - 1;
        let wait = vec!["WAIT".into(), replicas.to_string(), "100".into()];
        let count = self.call(&[wait]).await.and_then(|reply| reply.as_int());
        count.is_some_and(|count| count as usize + 1 >= self.operator.shard_of(host).len())
    }
}
