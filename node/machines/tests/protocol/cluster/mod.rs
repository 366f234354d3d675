//! A cluster that a story forms by hand, and the things that it can do to it.

mod observe;
mod view;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use slotwise_host::time::sleep;
use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Client, Host, Seeds, elections, log, now, run};
use slotwise_resp::Value;
use slotwise_slot::Slot;

pub use self::view::{field, view};

pub type Millis = u64;

const BETWEEN_NODES: [Traffic; 2] = [Traffic::Bus, Traffic::Replication];

pub fn ms(span: Millis) -> Duration {
    Duration::from_millis(span)
}

pub async fn wait(span: Millis) {
    sleep(ms(span)).await;
}

/// A hash tag for a slot.
pub fn tag(slot: Slot) -> String {
    static NUMBERS: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let mut numbers = vec![0; Slot::COUNT];
        (0..200_000).for_each(|it| numbers[Slot::of(it.to_string().as_bytes()).index()] = it);
        numbers
    });
    format!("{{{}}}", NUMBERS[slot.index()])
}

#[derive(Clone)]
#[must_use]
pub struct Builder {
    shards: usize,
    replicas: usize,
    seed: u64,
    has_hostnames: bool,
    flags: Vec<String>,
}

impl Builder {
    /// Replicas per shard.
    pub fn replicas(self, replicas: usize) -> Builder {
        Builder { replicas, ..self }
    }

    pub fn seed(self, seed: u64) -> Builder {
        Builder { seed, ..self }
    }

    pub fn hostnames(self, has_hostnames: bool) -> Builder {
        Builder { has_hostnames, ..self }
    }

    pub fn set(mut self, directive: &str, value: &str) -> Builder {
        self.flags.extend([format!("--{directive}"), value.into()]);
        self
    }

    pub fn switch(self, directive: &str, is_on: bool) -> Builder {
        self.set(directive, if is_on { "yes" } else { "no" })
    }

    pub fn node_timeout(self, timeout: Millis) -> Builder {
        self.set("cluster-node-timeout", &timeout.to_string())
    }

    /// Tells a story of a quiet cluster, whose elections are watched.
    pub fn tell(self, story: impl AsyncFnOnce(Cluster) + 'static) {
        self.tell_apart(async |cluster| {
            cluster.form().await;
            story(cluster).await
        });
    }

    /// The same, but the nodes are strangers to each other, and have no slots.
    pub fn tell_apart(self, story: impl AsyncFnOnce(Cluster) + 'static) {
        println!("seed {}", self.seed);
        run(self.seed, async move {
            prepare_world();
            story(self.start().await).await
        });
    }

    /// Adds the nodes of a cluster to a world that may hold others.
    pub async fn start(self) -> Cluster {
        let nodes = (0..self.shards * (1 + self.replicas)).map(|_| Host::add()).collect();
        let cluster = Cluster { nodes, builder: self, lines: Rc::default(), writes: 0.into() };
        let lines = Rc::clone(&cluster.lines);
        log::watch(move |host, line| lines.borrow_mut().push((now(), host, line.into())));
        for &node in &cluster.nodes {
            node.disk_faults(|disk| disk.sync_time = ms(2));
            cluster.restart(node);
        }
        for &node in &cluster.nodes {
            Client::when_ready(node).await;
        }
        cluster
    }
}

/// Nodes are a millisecond or two apart, and the story is much closer to each.
pub fn prepare_world() {
    if Seeds::from_env(0..0).is_single() {
        log::print_from_now_on();
    }
    network::set_latency(Duration::from_micros(50));
    network::set_distance(Duration::from_micros(1500));
    elections::watch();
}

pub struct Cluster {
    /// The primaries come first, then the first replica of each, and so on.
    pub nodes: Vec<Host>,
    builder: Builder,
    lines: Rc<RefCell<Vec<(Duration, Host, String)>>>,
    writes: Cell<u64>,
}

impl Cluster {
    /// Describes a cluster without replicas, which has Redis's defaults but keeps every write.
    pub fn with_shards(shards: usize) -> Builder {
        let builder =
            Builder { shards, replicas: 0, seed: 0, has_hostnames: false, flags: Vec::new() };
        let builder = builder.switch("cluster-enabled", true).switch("appendonly", true);
        builder.set("appendfsync", "always").set("save", "")
    }

    fn first_slots(&self) -> impl Iterator<Item = Slot> {
        let shards = self.builder.shards;
        (0..shards).filter_map(move |index| Slot::new(index * Slot::COUNT / shards))
    }

    pub async fn give_slots(&self) {
        let shards = self.builder.shards;
        for (index, &node) in self.nodes.iter().enumerate() {
            must(node, &format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)).await;
            if index < shards {
                let [first, end] = [index, index + 1].map(|n| n * Slot::COUNT / shards);
                must(node, &format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1)).await;
            }
        }
    }

    /// Introduces each node to the first, and attaches the replicas.
    pub async fn form(&self) {
        self.give_slots().await;
        for &node in &self.nodes[1..] {
            meet(node, self.nodes[0]).await;
        }
        for (index, &node) in self.nodes.iter().enumerate().skip(self.builder.shards) {
            let order =
                format!("CLUSTER REPLICATE {}", id(self.nodes[index % self.builder.shards]));
            self.until("a replica is attached", async || ask(node, &order).await.is_ok()).await;
        }
        self.until_quiet().await;
        // Time for every node to save what it has learned.
        wait(1000).await;
    }

    pub fn hostname(&self, node: Host) -> String {
        format!("{node:?}.test").replace(' ', "-")
    }

    /// Kills it if it runs, and starts it from its files.
    pub fn restart(&self, node: Host) {
        node.kill();
        let name = if self.builder.has_hostnames { self.hostname(node) } else { String::new() };
        node.set_hostname(&name);
        node.start(&self.builder.clone().set("cluster-announce-hostname", &name).flags);
    }

    /// It keeps `nodes.conf`, and so its id and its slots.
    pub fn restart_without_data(&self, node: Host) {
        node.kill();
        let files = node.files().into_iter();
        node.set_files(files.filter(|(name, _)| name.ends_with("nodes.conf")).collect());
        self.restart(node);
    }

    /// Nothing passes between these nodes and the rest.
    pub fn isolate(&self, side: &[Host]) {
        for &outside in self.nodes.iter().filter(|node| !side.contains(node)) {
            for &inside in side {
                cut(inside, outside);
                cut(outside, inside);
            }
        }
    }
}

/// Nothing passes from one to the other. The way back stays open.
pub fn cut(from: Host, to: Host) {
    for traffic in BETWEEN_NODES {
        network::add(Fault { traffic, from, to, trouble: Trouble::Cut });
    }
}

pub fn heal() {
    network::mend(|_| true);
}

/// The id on a node's disk.
pub fn id(node: Host) -> String {
    let (_, text) =
        node.files().into_iter().find(|(name, _)| name.ends_with("nodes.conf")).unwrap();
    String::from_utf8_lossy(&text[..40]).into()
}

/// Sends commands in one go, on a new connection. Gives the replies that came in time.
pub async fn exchange(node: Host, commands: &[impl AsRef<str>], patience: Millis) -> Vec<Value> {
    let words = commands.iter().map(|command| command.as_ref().split(' ').collect());
    let (words, mut replies): (Vec<Vec<&str>>, _) = (words.collect(), Vec::new());
    if let Ok(mut client) = Client::connect(node, ms(patience)).await
        && client.send(&words).await.is_ok()
    {
        while replies.len() < words.len()
            && let Ok(reply) = client.reply().await
        {
            replies.push(reply);
        }
    }
    replies
}

pub async fn ask(node: Host, command: &str) -> Result<Value, String> {
    match exchange(node, &[command], 5000).await.pop() {
        Some(Value::Error(error)) => Err(error),
        reply => reply.ok_or("no reply".into()),
    }
}

pub async fn must(node: Host, command: &str) -> Value {
    ask(node, command).await.unwrap_or_else(|error| panic!("{node:?} refused {command}: {error}"))
}

pub async fn meet(node: Host, other: Host) {
    must(node, &format!("CLUSTER MEET {} 6379", other.ip())).await;
}
