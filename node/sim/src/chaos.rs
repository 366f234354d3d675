//! Random clusters under random faults. Safety must hold throughout, and agreement afterwards.

use slotwise_cluster::{Command, FailoverMode, Guard, Millis, Random, SlotAction};
use slotwise_slot::Slot;

use crate::{Conditions, Node, Sim, Tally};

const FAULTS: usize = 30;
const PLANNED_OPERATIONS: usize = 3;

/// Panics, naming the seed, if anything that must hold does not.
pub fn run(seed: u64) -> Tally {
    Storm::new(seed).run()
}

/// As [`run`], with nodes that send before they sync.
pub fn run_without_sync(seed: u64) -> Tally {
    let mut storm = Storm::new(seed);
    storm.sim.conditions.send_before_sync = true;
    storm.run()
}

/// As [`run`], with nodes that lack the one-vote rule once they have restarted.
pub fn run_without_one_vote_rule(seed: u64) -> Tally {
    let mut storm = Storm::new(seed);
    storm.sim.conditions.disabled = Some(Guard::OneVote);
    storm.run()
}

/// As [`run`], but no failover is forced and no copy destroyed, so that every acknowledged write
/// must follow on the last of its shard. Nodes lack the `disabled` guard.
pub fn run_unforced(seed: u64, disabled: Option<Guard>) -> Tally {
    let mut storm = Storm::new(seed);
    storm.sim.conditions.checks_terms = true;
    for node in storm.sim.nodes() {
        storm.sim.reconfigure(node, |config| config.disabled = disabled);
    }
    storm.run()
}

struct Storm {
    sim: Sim,
    timeout: Millis,
    hostnames: bool,
}

impl Storm {
    fn new(seed: u64) -> Storm {
        let mut random = Random::from_seed(!seed);
        let mut pick = |choices: &[u64]| choices[random.index(choices.len())];
        let (timeout, hostnames) = (pick(&[1000, 2000, 5000]), pick(&[0, 1]) == 1);
        let conditions = Conditions {
            latency: 0..=pick(&[1, 5, 40]),
            disk_sync: 0..=pick(&[2, 10, 60]),
            full_sync: 10..=pick(&[50, 2000]),
            ..Conditions::default()
        };
        let sim = Sim::with_shards(pick(&[3, 3, 4, 5]) as usize)
            .replicas(pick(&[1, 1, 2]) as usize)
            .seed(seed)
            .node_timeout(timeout)
            .hostnames(hostnames)
            .skew(pick(&[0, 400, 60_000]))
            .conditions(conditions)
            .configure(|config| {
                config.allow_replica_migration = pick(&[0, 1]) == 1;
                config.require_full_coverage = pick(&[0, 1, 1]) == 1;
            })
            .formed();
        Storm { sim, timeout, hostnames }
    }

    fn run(mut self) -> Tally {
        for _ in 0..PLANNED_OPERATIONS {
            self.hand_over_under_load();
        }
        for _ in 0..FAULTS {
            self.strike();
            self.write_everywhere();
            let longest = [5, 100, self.timeout / 2, 2 * self.timeout][self.sim.random.index(4)];
            let pause = self.sim.pick(0..=longest);
            let steps = if self.sim.conditions.checks_terms { 8 } else { 1 };
            for _ in 1..steps {
                self.sim.run_for(pause / steps);
                self.write_everywhere();
            }
            self.sim.run_for(pause / steps);
        }
        // A handover that is still under way ends in an exit, and so needs a second restart.
        self.recover();
        while self.sim.running().any(|node| self.sim.is_leaving(node)) {
            self.sim.run_for(self.timeout);
        }
        self.recover();
        self.sim.run_until_quiet();
        self.sim.tally()
    }

    /// With no fault about, a failover that was asked for loses no acknowledged write.
    fn hand_over_under_load(&mut self) {
        let slot = self.any_slot();
        let primary = self.sim.owner_of(slot);
        let replicas = self.sim.replicas_of(primary);
        if self.sim.pick(0..=1) == 0 {
            self.sim.terminate(primary);
        } else {
            for &replica in &replicas {
                self.sim.must(replica, Command::Failover(FailoverMode::Coordinated));
            }
        }
        let mut acknowledged = self.sim.data(primary).to_vec();
        self.sim.run_until("a replica takes writes", |sim| {
            acknowledged.extend(sim.write(primary));
            replicas.iter().any(|&replica| sim.takes_writes(replica))
        });
        self.sim.run_for(self.timeout / 2);
        self.recover();
        self.sim.run_until_quiet();
        if self.sim.data(self.sim.owner_of(slot)) != acknowledged {
            self.sim.fail("a planned failover lost acknowledged writes");
        }
    }

    fn strike(&mut self) {
        let (node, other) = (self.any_node(), self.any_node());
        let span = self.sim.pick(0..=3 * self.timeout);
        match self.sim.pick(0..=23) {
            4 | 18 if self.sim.conditions.checks_terms => self.sim.restart(node),
            15 | 16 | 20 | 21 if self.sim.conditions.checks_terms => self.cut_after_a_vote(node),
            0 | 1 => self.sim.kill(node),
            2 => self.sim.power_off(node),
            3 => self.sim.restart(node),
            4 => self.sim.restart_without_data(node),
            5 => self.sim.stall(node, span),
            6 => self.sim.cut(node, other),
            7 => self.sim.isolate(&[node]),
            8 => self.sim.isolate(&[node, other]),
            9 | 10 => self.sim.heal(),
            11 => self.sim.reset_link(node, other),
            12 => self.sim.black_hole_link(node, other),
            13 => self.swap_addresses(node, other),
            14 => self.command(node, Command::Failover(FailoverMode::Coordinated)),
            15 => self.command(node, Command::Failover(FailoverMode::Force)),
            16 => self.command(node, Command::Failover(FailoverMode::Takeover)),
            17 if self.sim.is_awake(node) => self.sim.terminate(node),
            18 => self.change_shard(node, other),
            19 => self.move_slot(node),
            20 | 21 => self.crash_a_voter(),
            _ => self.recover(),
        }
    }

    /// The node may well refuse.
    fn command(&mut self, node: Node, command: Command) {
        if self.sim.is_awake(node) {
            let _ = self.sim.execute(node, command);
        }
    }

    fn change_shard(&mut self, node: Node, primary: Node) {
        if self.sim.is_running(node) && !self.sim.view(node).myself().is_primary() {
            self.command(node, Command::Replicate(self.sim.id(primary)));
        }
    }

    /// Without hostnames, one node has to stay put for the others to find each other through.
    fn swap_addresses(&mut self, node: Node, other: Node) {
        if self.hostnames || node.min(other) != Node(0) {
            self.sim.kill(node);
            self.sim.kill(other);
            let unused = self.sim.unused_address();
            self.sim
                .set_address(node, if node == other { unused } else { self.sim.address(other) });
            self.sim.restart(node);
        }
    }

    /// The target takes a slot as at the end of a move. The source finds out from the bus.
    fn move_slot(&mut self, target: Node) {
        let slot = self.any_slot();
        let willing = self.sim.is_awake(target) && self.sim.view(target).is_voter();
        if let Some(source) = willing.then(|| self.sim.view(target).slots().owner(slot)).flatten() {
            self.command(target, Command::SetSlot(slot, SlotAction::Importing(source)));
            self.command(target, Command::SetSlot(slot, SlotAction::Node(self.sim.id(target))));
            self.command(target, Command::SetSlot(slot, SlotAction::Stable));
        }
    }

    /// Chance would seldom crash a voter just after its vote, and then bring it a second candidate
    /// for the same epoch.
    fn crash_a_voter(&mut self) {
        let replicas =
            self.sim.running().filter(|&node| !self.sim.view(node).myself().is_primary());
        let replicas: Vec<_> = replicas.collect();
        let mut pick = || replicas.get(self.sim.random.index(replicas.len())).copied();
        let (Some(first), Some(second)) = (pick(), pick()) else { return };
        self.sim.last_voter = None;
        self.command(first, Command::Failover(FailoverMode::Force));
        for _ in 0..300 {
            self.sim.run_for(1);
            if let Some(voter) = self.sim.last_voter {
                // Neither may hear of the new epoch from anyone else.
                self.sim.isolate(&[voter, second]);
                self.sim.restart(voter);
                self.sim.run_for(200);
                self.command(second, Command::Failover(FailoverMode::Force));
                return;
            }
        }
    }

    /// An election whose outcome only its candidate knows, while the old primary comes back.
    fn cut_after_a_vote(&mut self, replica: Node) {
        let primary =
            self.sim.is_running(replica).then(|| self.sim.view(replica).myself().primary());
        let Some(primary) = primary.flatten().and_then(|id| self.sim.node_with(id)) else { return };
        self.sim.last_voter = None;
        match self.sim.pick(0..=1) {
            0 => self.sim.kill(primary),
            _ => self.command(replica, Command::Failover(FailoverMode::Coordinated)),
        }
        for _ in 0..300 {
            self.sim.run_for(1);
            if self.sim.last_voter.is_some() {
                let delay = self.sim.pick(0..=2 * self.sim.conditions.latency.end());
                self.sim.run_for(delay);
                self.sim.isolate(&[replica]);
                break;
            }
        }
        if !self.sim.is_running(primary) {
            self.sim.restart(primary);
        }
    }

    fn write_everywhere(&mut self) {
        for node in self.sim.nodes() {
            self.sim.write(node);
        }
    }

    fn recover(&mut self) {
        self.sim.heal();
        for node in self.sim.nodes() {
            if !self.sim.is_running(node) {
                self.sim.restart(node);
            }
        }
    }

    fn any_node(&mut self) -> Node {
        Node(self.sim.random.index(self.sim.machines.len()))
    }

    fn any_slot(&mut self) -> Slot {
        Slot::new(self.sim.random.index(Slot::COUNT)).expect("the index is below the count")
    }
}
