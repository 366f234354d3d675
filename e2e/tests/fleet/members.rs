//! The six members of a formed cluster, simulated as far as the operator asks, and their kubelet.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{process, thread};

use serde_json::json;
use slotwise_e2e::{Value, wait_until};
use slotwise_slot::Slot;

use crate::api::Api;

pub const SHARDS: usize = 3;
const MEMBERS: usize = 2 * SHARDS;
const PORT: u16 = 6379;

/// Member `n` is in shard `n % SHARDS`, and the first of each shard starts as its primary.
pub struct Members {
    pub name: String,
    namespace: &'static str,
    number: u8,
    pub hangs: AtomicBool,
    /// Whether the replica of shard 0 has become its primary.
    pub has_failed_over: AtomicBool,
    /// How often member 0 has given its view.
    pub views_given: AtomicUsize,
    /// The connections to member 0 that wait for a reply that will not come.
    pub callers_waiting: AtomicUsize,
}

impl Members {
    /// Creates the resource, and runs the pods that the operator makes for it.
    pub fn create(api: &Api, number: u8) -> Arc<Members> {
        let members = Arc::new(Members {
            name: format!("cluster{number}"),
            namespace: api.namespace,
            number,
            hangs: false.into(),
            has_failed_over: false.into(),
            views_given: 0.into(),
            callers_waiting: 0.into(),
        });
        api.create_cluster(&members.name, json!({"shards": SHARDS, "storage": {"size": "1Gi"}}));
        for member in 0..MEMBERS {
            members.listen(member);
            members.run_pod(api, member);
        }
        members
    }

    pub fn pod(&self, member: usize) -> String {
        format!("pods/{}-{member}", self.name)
    }

    pub fn host(&self, member: usize) -> String {
        format!("host-{}-{member}", self.number)
    }

    /// The process id keeps runs on one machine apart.
    fn address(&self, member: usize) -> Ipv4Addr {
        Ipv4Addr::new(127, 1 + (process::id() % 250) as u8, self.number, 1 + member as u8)
    }

    fn run_pod(&self, api: &Api, member: usize) {
        let (pod, name) = (api.core(&self.pod(member)), format!("{}-{member}", self.name));
        wait_until("the operator makes the pod", || !api.get(&pod).is_null());
        let binding = json!({"metadata": {"name": name}, "target": {"name": self.host(member)}});
        api.post(&format!("{pod}/binding"), binding);
        let status = json!({
            "phase": "Running",
            "podIP": self.address(member),
            "containerStatuses": [{"name": "node", "ready": true, "state": {"running": {}}}],
        });
        api.patch(&format!("{pod}/status"), json!({"status": status}));
    }

    fn listen(self: &Arc<Self>, member: usize) {
        let listener = TcpListener::bind((self.address(member), PORT));
        let listener = listener.expect("nothing else listens on port 6379 of every address");
        let members = Arc::clone(self);
        // The operator closes one connection before it opens the next.
        thread::spawn(move || {
            for stream in listener.incoming() {
                members.serve(member, stream.unwrap());
            }
        });
    }

    fn serve(&self, member: usize, mut stream: TcpStream) {
        let (mut received, mut buffer) = (Vec::new(), [0; 1024]);
        while let Ok(length @ 1..) = stream.read(&mut buffer) {
            if self.hangs.load(SeqCst) {
                let count = usize::from(member == 0);
                self.callers_waiting.fetch_add(count, SeqCst);
                let _ = stream.read_to_end(&mut received);
                self.callers_waiting.fetch_sub(count, SeqCst);
                return;
            }
            received.extend(&buffer[..length]);
            let Some((command, length)) = Value::parse(&received).unwrap() else { continue };
            received.drain(..length);
            let words: Vec<_> =
                command.as_items().unwrap().iter().filter_map(Value::as_str).collect();
            if stream.write_all(self.reply(member, &words).as_bytes()).is_err() {
                return;
            }
        }
    }

    fn reply(&self, member: usize, words: &[&str]) -> String {
        let text = match words {
            ["AUTH", _, _] => "OK".into(),
            ["INFO"] => format!(
                "role:{}\r\nmaster_link_status:up\r\nmaster_repl_offset:1\r\nslave_repl_offset:1\r\n\
                 used_memory:1000000\r\nmaxmemory:0\r\n# Keyspace\r\ndb0:keys=1\r\n",
                self.role(member)
            ),
            ["CLUSTER", "INFO"] => {
                format!("cluster_state:ok\r\ncluster_identity:{}/{}\r\n", self.namespace, self.name)
            }
            ["CLUSTER", "NODES"] => {
                self.views_given.fetch_add(usize::from(member == 0), SeqCst);
                (0..MEMBERS).map(|other| self.line(other, other == member)).collect()
            }
            ["CLUSTER", "GETSLOTMIGRATIONS"] => return "*0\r\n".into(),
            ["CLUSTER", "FAILOVER"] if member == SHARDS => {
                self.has_failed_over.store(true, SeqCst);
                "OK".into()
            }
            _ => return "-ERR unknown command\r\n".into(),
        };
        format!("${}\r\n{text}\r\n", text.len())
    }

    fn primary_of(&self, member: usize) -> usize {
        let shard = member % SHARDS;
        if shard == 0 && self.has_failed_over.load(SeqCst) { SHARDS } else { shard }
    }

    fn role(&self, member: usize) -> &'static str {
        if self.primary_of(member) == member { "master" } else { "slave" }
    }

    fn line(&self, member: usize, is_myself: bool) -> String {
        let Members { name, namespace, .. } = self;
        let (shard, primary) = (member % SHARDS, self.primary_of(member));
        let start = |shard| shard * Slot::COUNT / SHARDS;
        let (follows, slots) = if primary == member {
            ("-".into(), format!("{}-{}", start(shard), start(shard + 1) - 1))
        } else {
            (format!("{primary:040}"), String::new())
        };
        format!(
            "{member:040} {}:{PORT}@16379,{name}-{member}.{name}-members.{namespace}.svc {}{} \
             {follows} 0 0 {} connected {slots}\n",
            self.address(member),
            if is_myself { "myself," } else { "" },
            self.role(member),
            primary + 1,
        )
    }
}
