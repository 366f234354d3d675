//! Random clusters under random faults and forced failovers, with no operator to mend anything.
//! Elections must stay safe throughout, and all must agree afterwards. `SEEDS=0..5000` runs others.
//!
//! What may become of the data under faults is for the seeds of `slotwise-storm` to judge.

use std::panic::catch_unwind;
use std::time::Duration;

use futures_util::future::join_all;
use slotwise_host::time::{sleep, timeout};
use slotwise_machines::chance::{self, one_in, pick, within};
use slotwise_machines::elections::{self, Tally};
use slotwise_machines::network::{self, Traffic};
use slotwise_machines::{Host, Seeds, disable, log, message, now, run};
use slotwise_slot::Slot;

use crate::cluster::{Cluster, Millis, cut, exchange, heal, id, ms, prepare_world, wait};

const USUAL: u64 = 30;
const FAULTS: usize = 30;
const PLANNED_OPERATIONS: usize = 3;
const FORCE: &str = "CLUSTER FAILOVER FORCE";

#[test]
fn elections_stay_safe_and_the_cluster_heals() {
    let runs = Seeds::from_env(0..USUAL).run(|seed| blow(seed, |_| {}));
    let share = |reached: fn(&Tally) -> bool| {
        100 * runs.iter().filter(|(tally, _)| reached(tally)).count() / runs.len()
    };
    if runs.len() as u64 >= USUAL {
        assert!(share(|tally| tally.elections > 3) > 50, "few faults led to elections");
        assert!(share(|tally| tally.updates > 0) > 50, "few stale claims were corrected");
        assert!(share(|tally| tally.lost_saves > 0) > 10, "few crashes interrupted a save");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let [first, again, other] = [7, 7, 8].map(|seed| blow(seed, |_| {}));
    assert_eq!(first, again);
    assert_ne!(first, other);
}

fn assert_caught(symptom: &str, spoil: fn(&Cluster)) {
    let complaint = |seed| catch_unwind(|| blow(seed, spoil)).err().map(message);
    let seed = (0..500).find(|&seed| complaint(seed).is_some_and(|it| it.contains(symptom)));
    println!("Seed {} finds it", seed.expect("some seed finds it"));
}

#[test]
fn a_vote_that_leaves_before_it_is_synced_is_caught() {
    assert_caught("left before it was synced", |cluster| {
        cluster.nodes.iter().for_each(|node| node.disk_faults(|disk| disk.lies = true))
    });
}

#[test]
fn a_voter_without_the_one_vote_rule_is_caught() {
    // A node lacks the rule once it has restarted.
    assert_caught("voted twice", |_| disable("one vote in an epoch"));
}

/// Gives the tally, and how long the run took on its own clock.
fn blow(seed: u64, spoil: fn(&Cluster)) -> (Tally, Duration) {
    run(seed, async move {
        let chaos = Chaos::formed().await;
        spoil(&chaos.cluster);
        chaos.run().await;
        (elections::tally(), now())
    })
}

struct Chaos {
    cluster: Cluster,
    timeout: Millis,
    has_hostnames: bool,
}

/// The node may well refuse, or be gone.
async fn order(node: Host, command: &str) {
    log::note(|| format!("ORDER {node:?}: {command}"));
    exchange(node, &[command], 200).await;
}

impl Chaos {
    async fn formed() -> Chaos {
        prepare_world();
        let (timeout, has_hostnames) = (pick(&[1000, 2000, 5000]), one_in(2));
        let builder = Cluster::with_shards(pick(&[3, 3, 4, 5]))
            .replicas(pick(&[1, 1, 2]))
            .node_timeout(timeout)
            .hostnames(has_hostnames)
            .switch("cluster-allow-replica-migration", one_in(2))
            .switch("cluster-require-full-coverage", !one_in(3));
        let cluster = builder.start().await;
        network::set_distance(ms(pick(&[0, 2, 20])));
        let (sync_time, skew) = (ms(pick(&[1, 5, 30])), ms(pick(&[0, 400, 60_000])));
        for &node in &cluster.nodes {
            node.kill();
            node.set_skew(chance::up_to(skew));
            node.disk_faults(|disk| disk.sync_time = sync_time);
            cluster.restart(node);
        }
        wait(1000).await;
        cluster.form().await;
        Chaos { cluster, timeout, has_hostnames }
    }

    async fn run(&self) {
        for _ in 0..PLANNED_OPERATIONS {
            self.hand_over_under_load().await;
        }
        for _ in 0..FAULTS {
            self.strike().await;
            let longest = pick(&[5, 100, self.timeout / 2, 2 * self.timeout]);
            let writes = self.cluster.nodes.iter().map(|&node| self.cluster.write_within(node, 1));
            tokio::join!(join_all(writes), sleep(chance::up_to(ms(longest))));
        }
        // A handover that is still under way ends in an exit, and so needs another restart.
        let has_healed = async || {
            self.recover();
            self.cluster.is_quiet().await && self.cluster.running() == self.cluster.nodes
        };
        self.cluster.until("the cluster has healed", has_healed).await;
    }

    /// With no fault about, a failover that was asked for loses no acknowledged write.
    async fn hand_over_under_load(&self) {
        let (cluster, slot) = (&self.cluster, any_slot());
        let primary = cluster.owner_of(slot).await;
        let (replicas, mut acknowledged) =
            (cluster.replicas_of(primary).await, cluster.data(primary).await);
        let is_terminated = one_in(2);
        if is_terminated {
            primary.terminate();
        } else {
            join_all(replicas.iter().map(|&replica| order(replica, "CLUSTER FAILOVER"))).await;
        }
        let has_successor = async || {
            acknowledged.extend(cluster.write_within(primary, 30_000).await);
            join_all(replicas.iter().map(|&it| cluster.takes_writes(it))).await.contains(&true)
        };
        cluster.until("a replica takes writes", has_successor).await;
        cluster.until("the primary exits", async || !(is_terminated && primary.is_running())).await;
        wait(self.timeout / 2).await;
        self.recover();
        cluster.until_quiet().await;
        let data = cluster.data(cluster.owner_of(slot).await).await;
        assert_eq!(data, acknowledged, "a planned failover lost acknowledged writes");
    }

    async fn strike(&self) {
        let cluster = &self.cluster;
        let (node, other, fault) = (pick(&cluster.nodes), pick(&cluster.nodes), within(0..=25));
        log::note(|| format!("FAULT {fault}, {node:?} and {other:?}"));
        match fault {
            0 | 1 => node.kill(),
            2 => node.power_off(),
            3 => cluster.restart(node),
            4 => cluster.restart_without_data(node),
            5 => node.freeze(chance::up_to(ms(3 * self.timeout))),
            6 => cut(node, other),
            7 => cluster.isolate(&[node]),
            8 => cluster.isolate(&[node, other]),
            9 | 10 => heal(),
            11 => network::reset_links(Traffic::Bus, [node, other], &[node, other]),
            12 => network::swallow(Traffic::Bus, node, other),
            13 => self.swap_addresses(node, other),
            14 => order(node, "CLUSTER FAILOVER").await,
            15 => order(node, FORCE).await,
            16 => order(node, "CLUSTER FAILOVER TAKEOVER").await,
            17 => node.terminate(),
            18 => self.change_shard(node, other).await,
            19 => self.move_slot(node).await,
            20 | 21 => self.crash_a_voter().await,
            22 => self.cut_after_a_vote().await,
            23 => self.crash_in_a_sync(node, other).await,
            _ => self.recover(),
        }
    }

    /// Each replica that answers, with its primary.
    async fn replicas(&self) -> Vec<(Host, Host)> {
        let views = self.cluster.views().await;
        let pairs = views.iter().filter_map(|(replica, view)| {
            let primary = view.myself().primary.as_ref()?;
            Some((*replica, *self.cluster.nodes.iter().find(|&&it| id(it) == *primary)?))
        });
        pairs.collect()
    }

    async fn change_shard(&self, node: Host, primary: Host) {
        if self.replicas().await.iter().any(|&(replica, _)| replica == node) {
            order(node, &format!("CLUSTER REPLICATE {}", id(primary))).await;
        }
    }

    /// Without hostnames, one node has to stay put for the others to find each other through.
    fn swap_addresses(&self, node: Host, other: Host) {
        if self.has_hostnames || node.min(other) != self.cluster.nodes[0] {
            node.kill();
            other.kill();
            node.swap_addresses(other);
            other.change_address();
            self.cluster.restart(node);
        }
    }

    /// The target takes a slot as at the end of a move. The source finds out from the bus.
    async fn move_slot(&self, target: Host) {
        let (views, slot) = (self.cluster.views().await, any_slot());
        let willing = views.iter().find(|(node, view)| *node == target && view.myself().is_voter());
        let Some(source) = willing.and_then(|(_, view)| view.owner(slot)) else { return };
        let states =
            [format!("IMPORTING {source}"), format!("NODE {}", id(target)), "STABLE".into()];
        let orders = states.map(|state| format!("CLUSTER SETSLOT {slot} {state} TIMEOUT 10"));
        exchange(target, &orders, 1000).await;
    }

    /// Chance would seldom crash a voter just after its vote, and then bring it a second candidate
    /// for the same epoch.
    async fn crash_a_voter(&self) {
        let replicas = self.replicas().await;
        let Some(((first, _), (second, _))) = chance::any(&replicas).zip(chance::any(&replicas))
        else {
            return;
        };
        let (voter, ()) = tokio::join!(next_voter(), order(first, FORCE));
        let Some(voter) = voter else { return };
        // Neither may hear of the new epoch from anyone else.
        self.cluster.isolate(&[voter, second]);
        self.cluster.restart(voter);
        wait(400).await;
        order(second, FORCE).await;
    }

    /// A failover has every node save what it learns.
    async fn crash_in_a_sync(&self, node: Host, candidate: Host) {
        let crash = async {
            timeout(ms(300), node.next_sync()).await;
            if one_in(3) { node.power_off() } else { node.kill() }
        };
        tokio::join!(crash, order(candidate, FORCE));
    }

    /// An election whose outcome only its candidate knows, while the old primary comes back.
    async fn cut_after_a_vote(&self) {
        let Some((replica, primary)) = chance::any(&self.replicas().await) else { return };
        match one_in(2) {
            true => primary.kill(),
            false => order(replica, "CLUSTER FAILOVER").await,
        }
        if next_voter().await.is_some() {
            sleep(chance::up_to(ms(pick(&[1, 4, 40])))).await;
            self.cluster.isolate(&[replica]);
        }
        if !primary.is_running() {
            self.cluster.restart(primary);
        }
    }

    fn recover(&self) {
        heal();
        let stopped = self.cluster.nodes.iter().filter(|node| !node.is_running());
        stopped.for_each(|&node| self.cluster.restart(node));
    }
}

async fn next_voter() -> Option<Host> {
    elections::take_last_voter();
    for _ in 0..300 {
        wait(1).await;
        if let Some(voter) = elections::take_last_voter() {
            return Some(voter);
        }
    }
    None
}

fn any_slot() -> Slot {
    Slot::new(within(0..=Slot::COUNT as u64 - 1)).unwrap()
}
