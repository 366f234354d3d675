//! What people and the operator do on purpose. None of it may lose a write.

use std::time::Duration;

use slotwise_host::time::sleep;
use slotwise_machines::{Client, Host, chance};
use slotwise_planner::{Mode, Phase};
use slotwise_resp::Value;

use super::{Nemesis, Shard};
use crate::clients;

/// The node may well refuse, or be gone.
async fn tell(host: Host, command: String) -> Option<Value> {
    let mut client = Client::connect(host, Duration::from_secs(3)).await.ok()?;
    client.ask(&command.split(' ').collect::<Vec<_>>()).await.ok()
}

impl Nemesis {
    pub(super) async fn planned_round(&self) {
        let is_durable = self.operator.goal().is_durable;
        if chance::one_in(3) {
            return self.move_key_by_key(&self.shard().await).await;
        }
        for turn in 0..chance::within(1..=3) {
            let shard = self.shard().await;
            match chance::within(0..=9) {
                // Without volumes, a second pod that is deleted may hold the last copy.
                0..=2 if is_durable || turn == 0 => self.hand_over(&shard).await,
                3 if is_durable || turn == 0 => self.delete_pod(shard.replica()),
                4 | 5 => self.edit(),
                6 if self.hosts().len() <= 6 => {
                    self.note("a rollout", Host::OUTSIDE);
                    self.operator.platform().outdate_pods();
                }
                7 if is_durable && turn == 0 => self.hibernate().await,
                8 => _ = tell(shard.any(), "BGREWRITEAOF".into()).await,
                _ => self.move_atomically(&shard).await,
            }
            sleep(self.pause()).await;
        }
    }

    /// Everyday work that goes on beside a fault, and makes nodes write their files.
    pub(super) async fn stir(&self, shard: &Shard) {
        let mut strangers = self.hosts();
        strangers.retain(|host| *host != shard.primary && !shard.replicas.contains(host));
        match chance::any(&strangers).filter(|_| !chance::one_in(3)) {
            Some(host) => {
                self.operator.shard_of(host).into_iter().for_each(|it| self.fail_over_to(it))
            }
            None => {
                let (host, chore) =
                    (shard.any(), chance::pick(&["BGREWRITEAOF", "CLUSTER SAVECONFIG"]));
                self.note(chore, host);
                slotwise_host::task::spawn(async move { _ = tell(host, chore.into()).await });
            }
        }
    }

    pub(super) async fn hand_over(&self, shard: &Shard) {
        if chance::one_in(2) {
            return self.delete_pod(shard.primary);
        }
        for &replica in shard.replicas.iter().filter(|_| !chance::one_in(4)) {
            self.fail_over_to(replica);
        }
    }

    fn fail_over_to(&self, replica: Host) {
        self.note("CLUSTER FAILOVER", replica);
        slotwise_host::task::spawn(
            async move { _ = tell(replica, "CLUSTER FAILOVER".into()).await },
        );
    }

    fn delete_pod(&self, host: Host) {
        self.note("SIGTERM", host);
        self.member(host)
            .into_iter()
            .for_each(|member| self.operator.platform().delete_pod(member));
    }

    fn edit(&self) {
        self.note("an edit of the size", Host::OUTSIDE);
        let goal = &mut *self.operator.goal();
        match chance::one_in(3) {
            true => goal.replicas_per_shard = 3 - goal.replicas_per_shard,
            false => goal.shards = chance::within(1..=4) as u32,
        }
    }

    async fn hibernate(&self) {
        self.note("hibernation", Host::OUTSIDE);
        self.operator.goal().mode = Mode::Hibernated;
        self.operator.reach(Phase::Hibernated).await;
        self.operator.goal().mode = Mode::Running;
    }

    /// The ids of a shard's primary and of another, and that one's machine.
    async fn ends_of_a_move(&self, shard: &Shard) -> Option<(String, String, Host)> {
        let reports = self.reports().await;
        let owners = reports.iter().filter(|(_, report)| report.view.myself().has_slots());
        let (sources, targets): (Vec<_>, Vec<_>) = owners
            .map(|(host, report)| (*host, report.view.myself().id.to_string()))
            .partition(|(host, _)| *host == shard.primary);
        let (target, target_id) = chance::any(&targets)?;
        Some((sources.into_iter().next()?.1, target_id, target))
    }

    pub(super) async fn move_atomically(&self, shard: &Shard) {
        let ends = self.ends_of_a_move(shard).await.filter(|_| !chance::one_in(6));
        let Some((_, target, _)) = ends else { return self.edit() };
        self.note("an atomic move", shard.primary);
        let slot = clients::slot_of(self.moments.focus.get());
        let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {target}");
        let source = shard.primary;
        slotwise_host::task::spawn(async move { _ = tell(source, command).await });
    }

    /// Opens a slot and moves some of its keys. The operator finishes, after any failovers.
    async fn move_key_by_key(&self, shard: &Shard) {
        let Some((source_id, target_id, target)) = self.ends_of_a_move(shard).await else { return };
        self.note("a move key by key", shard.primary);
        let (tag, ip) = (self.moments.focus.get(), target.ip());
        self.ledger.borrow_mut().expect_move(tag);
        let slot = clients::slot_of(tag);
        tell(target, format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}")).await;
        tell(shard.primary, format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}")).await;
        for name in ["log", "count", "ballast"].into_iter().filter(|_| !chance::one_in(3)) {
            let key = clients::key(tag, name);
            tell(shard.primary, format!("MIGRATE {ip} 6379 {key} 0 2000")).await;
        }
        for end in [shard.primary, target].into_iter().filter(|_| !chance::one_in(3)) {
            sleep(self.pause()).await;
            let mut replicas = self.operator.shard_of(end);
            replicas.retain(|&host| host != end);
            match chance::any(&replicas).filter(|_| chance::one_in(2)) {
                Some(replica) => self.fail_over_to(replica),
                None => self.delete_pod(end),
            }
        }
    }
}
