//! The edits and faults that a seed chooses. The seed fixes the choices, but not Kubernetes' timing.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use slotwise_e2e::kind::{Demo, Hosts, PATIENCE, manifest};
use slotwise_e2e::wait_within;

pub enum Harm {
    /// No acknowledged write may be lost.
    Planned,
    /// Writes that had not reached a replica may be.
    Crash,
}

pub struct Turmoil {
    random: Rng,
    has_volumes: bool,
    shards: usize,
    replicas: usize,
}

impl Turmoil {
    pub fn new(seed: u64) -> Turmoil {
        Turmoil {
            random: Rng::with_seed(seed),
            has_volumes: seed.is_multiple_of(2),
            shards: 3,
            replicas: 1,
        }
    }

    pub fn manifest(&self) -> String {
        let storage = if self.has_volumes { "storage: {size: 1Gi}," } else { "" };
        manifest(
            "demo",
            &format!("{{shards: 3, {storage} config: {{cluster-node-timeout: 5000}}}}"),
        )
    }

    pub fn wait_until_whole(&self, demo: &Demo) {
        demo.wait_for_size(self.shards, self.replicas);
    }

    /// An edit, a fault, or a fault while an edit is being carried out.
    pub fn round(&mut self, demo: &Demo, hosts: &Hosts) -> Harm {
        match self.random.u8(..4) {
            0 => {
                self.edit(demo);
                Harm::Planned
            }
            1 => {
                self.change_size(demo);
                thread::sleep(Duration::from_millis(self.random.u64(..10_000)));
                self.disturb(demo)
            }
            _ => self.fault(demo, hosts),
        }
    }

    fn edit(&mut self, demo: &Demo) {
        let number = self.random.u32(1000..100_000);
        match self.random.u8(..4) {
            0 => apply(demo, &format!("config: {{slowlog-max-len: {number}}}")),
            1 => apply(demo, &format!("pod: {{annotations: {{soak: '{number}'}}}}")),
            _ => self.change_size(demo),
        }
    }

    fn change_size(&mut self, demo: &Demo) {
        (self.shards, self.replicas) = match self.random.usize(1..=5) {
            shards @ ..=3 => (shards, self.random.usize(1..=2)),
            shards => (shards, 1),
        };
        apply(demo, &format!("shards: {}, replicasPerShard: {}", self.shards, self.replicas));
    }

    /// Something that is safe even while the cluster is changing.
    fn disturb(&mut self, demo: &Demo) -> Harm {
        match self.random.u8(..3) {
            0 => self.change_size(demo),
            1 => kubectl(demo, "delete pods --all --namespace slotwise-system --grace-period 1"),
            _ => {
                let pod = self.pick(&demo.pods("primary"));
                kubectl(demo, &format!("delete {pod} --ignore-not-found"));
            }
        }
        Harm::Planned
    }

    /// Needs a whole cluster, and leaves every shard a copy.
    fn fault(&mut self, demo: &Demo, hosts: &Hosts) -> Harm {
        let role = if self.random.u8(..4) == 0 { "replica" } else { "primary" };
        let (pod, host) = (self.pick(&demo.pods(role)), self.pick(hosts.workers()));
        let restarts = |pod: &str| demo.0.field(pod, ".status.containerStatuses[0].restartCount");
        match self.random.u8(..if self.has_volumes { 7 } else { 4 }) {
            0 => kubectl(demo, &format!("delete {pod}")),
            1 => {
                println!("drain {host}");
                hosts.drain(&host);
                hosts.uncordon(&host);
            }
            2 | 3 => {
                println!("kill the process of {pod}");
                let before = restarts(&pod);
                hosts.crash(&pod);
                wait_within(PATIENCE, "it restarts", || (restarts(&pod) != before).then_some(()));
                return Harm::Crash;
            }
            4 => kubectl(demo, &format!("delete {} {pod}", pod.replace("pod/", "pvc/"))),
            5 => kubectl(demo, "delete pods --selector slotwise.dev/cluster=demo"),
            _ => {
                println!("cut the power of {host}");
                hosts.cut_power(&host);
                demo.0.wait("condition=Ready=false rediscluster/demo");
                thread::sleep(Duration::from_secs(self.random.u64(..30)));
                hosts.restore();
                return Harm::Crash;
            }
        }
        Harm::Planned
    }

    /// It draws the same random number however many there are to choose from.
    fn pick(&mut self, names: &[String]) -> String {
        names[self.random.u32(..) as usize % names.len()].clone()
    }
}

fn apply(demo: &Demo, fields: &str) {
    println!("edit {fields}");
    demo.edit(fields);
}

fn kubectl(demo: &Demo, arguments: &str) {
    println!("kubectl {arguments}");
    demo.0.kubectl(arguments);
}
