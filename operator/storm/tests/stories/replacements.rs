//! Pods that are replaced: all at once, one by one, with their volumes or without.

use std::collections::BTreeSet;
use std::time::Duration;

use slotwise_host::time::sleep;
use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::now;
use slotwise_planner::{Command, MemberId, NodeId, Phase, Report, Step, View};
use slotwise_slot::SlotSet;
use slotwise_storm::{Setup, question};

use crate::operated::{Operated, PAUSE, setup, tell};

const SEEDS: u64 = 4;
const OFTEN: Duration = Duration::from_millis(50);

fn members(cluster: &Operated) -> Vec<MemberId> {
    cluster.running().into_iter().map(|(member, _)| member).collect()
}

async fn ids(cluster: &Operated) -> Vec<NodeId> {
    cluster.reports().await.iter().map(|(_, report)| report.view.myself().id.clone()).collect()
}

async fn view(cluster: &Operated, member: MemberId) -> View {
    question(cluster.host(member)).await.unwrap().1.view
}

fn stopped(cluster: &Operated) -> Vec<MemberId> {
    let stopped = |step: &Step| if let Step::Stop(member) = step { Some(*member) } else { None };
    cluster.taken().iter().filter_map(stopped).collect()
}

fn shard_slots(view: &View) -> SlotSet {
    view.get(view.myself().primary.as_ref().unwrap_or(&view.myself().id)).unwrap().slots()
}

fn forms(step: &Step) -> bool {
    matches!(step, Step::Tell(_, Command::AddSlots(_) | Command::SetConfigEpoch(_)))
}

fn forgets(step: &Step) -> bool {
    matches!(step, Step::Tell(_, Command::Forget(_)))
}

/// Looks often, so that a verdict that comes too early is seen.
async fn assert_serves_when_first_ready(cluster: &Operated) {
    cluster.act_until(OFTEN, |verdict| verdict.is_ready).await;
    cluster.assert_serves_every_key().await;
}

#[test]
fn pods_that_are_all_deleted_return_at_new_addresses_with_their_ids_and_keys() {
    for seed in 0..SEEDS {
        tell(seed, setup(seed, 3, true), async |cluster| {
            let addresses =
                || BTreeSet::from_iter(cluster.running().iter().map(|(_, host)| host.ip()));
            let before = (ids(&cluster).await, addresses());
            members(&cluster).into_iter().for_each(|member| cluster.platform().delete_pod(member));
            assert_serves_when_first_ready(&cluster).await;
            assert_eq!(ids(&cluster).await, before.0);
            assert!(addresses().is_disjoint(&before.1));
            assert!(!cluster.taken().iter().any(|step| forms(step) || forgets(step)));
        });
    }
}

#[test]
fn pods_that_end_in_a_reboot_are_replaced_and_ready_waits_until_every_slot_is_served() {
    for seed in 0..SEEDS {
        tell(seed, setup(seed, 3, true), async |cluster| {
            let (all, before) = (members(&cluster), ids(&cluster).await);
            for (member, host) in cluster.running() {
                host.kill();
                cluster.platform().evict(member);
            }
            assert_serves_when_first_ready(&cluster).await;
            assert_eq!((stopped(&cluster), ids(&cluster).await), (all, before));
        });
    }
}

#[test]
fn a_pod_without_a_volume_takes_the_empty_place_and_its_old_id_outlasts_the_election() {
    for (seed, is_primary) in (0..SEEDS).flat_map(|seed| [(seed, true), (seed, false)]) {
        tell(seed, setup(seed, 3, false), async move |cluster| {
            let primaries = cluster.primaries().await;
            let is_wanted = |member: &MemberId| primaries.contains(member) == is_primary;
            let member = members(&cluster).into_iter().find(is_wanted).unwrap();
            let old = view(&cluster, member).await;
            cluster.destroy(member);
            cluster.act_until(OFTEN, |_| cluster.taken().iter().any(forgets)).await;
            let reports = cluster.reports().await;
            assert_eq!(reports.iter().filter(|(_, it)| it.view.myself().has_slots()).count(), 3);

            assert_serves_when_first_ready(&cluster).await;
            let new = view(&cluster, member).await;
            let is_in_place =
                new.myself().primary.is_some() && shard_slots(&new) == shard_slots(&old);
            assert!(is_in_place, "{:?}", cluster.taken());
            let reports = cluster.reports().await;
            assert!(reports.iter().all(|(_, it)| it.view.get(&old.myself().id).is_none()));
            assert!(!cluster.taken().iter().any(forms));
        });
    }
}

#[test]
fn a_new_revision_restarts_each_pod_once_and_only_while_all_others_are_in_sync() {
    for seed in 0..SEEDS {
        tell(seed, setup(seed, 3, seed < SEEDS / 2), async |cluster| {
            let all = members(&cluster);
            cluster.run_for(Duration::from_secs(5)).await;
            assert_eq!(stopped(&cluster), [], "nothing has changed yet");

            cluster.platform().outdate_pods();
            let (deadline, mut phase) = (now() + 1000 * PAUSE, Phase::Updating);
            while phase != Phase::Ready {
                assert!(now() < deadline, "{:?}", cluster.verdict());
                sleep(PAUSE).await;
                let before = stopped(&cluster).len();
                phase = cluster.act().await.unwrap().phase;
                if stopped(&cluster).len() > before {
                    let others = cluster.reports().await;
                    let is_whole =
                        |(_, it): &(_, Report)| it.view.myself().has_slots() || it.is_synced;
                    assert!(others.len() == all.len() - 1 && others.iter().all(is_whole));
                }
            }
            let mut restarted = stopped(&cluster);
            restarted.sort();
            assert_eq!(restarted, all);
            cluster.assert_serves_every_key().await;
        });
    }
}

#[test]
fn a_replica_that_syncs_for_minutes_is_left_to_it() {
    let patient = Setup { flags: vec!["--repl-timeout", "600"], ..setup(0, 3, true) };
    tell(0, patient, async |cluster| {
        let primaries = cluster.primaries().await;
        let replica = members(&cluster).into_iter().find(|it| !primaries.contains(it)).unwrap();
        cluster.destroy(replica);
        cluster.act_until(OFTEN, |_| cluster.platform().hosts().contains_key(&replica)).await;
        for from in primaries.into_iter().map(|member| cluster.host(member)) {
            let (traffic, to) = (Traffic::Replication, cluster.host(replica));
            network::add(Fault { traffic, from, to, trouble: Trouble::Slow(115) });
        }
        cluster.run_for(Duration::from_secs(280)).await;
        assert_eq!(cluster.act().await.unwrap().reason, "Syncing");
        cluster.run_until(Phase::Ready).await;
        assert_eq!(stopped(&cluster), []);
        let attaches = |step: &&Step| matches!(step, Step::Tell(_, Command::Replicate(_)));
        assert_eq!(cluster.taken().iter().filter(attaches).count(), 1);
    });
}

#[test]
fn a_replica_that_was_lent_to_an_orphan_is_made_up_for() {
    tell(1, setup(1, 3, true), async |cluster| {
        let (primaries, shard) = (cluster.primaries().await, cluster.shards().remove(0));
        for (member, host) in cluster.running() {
            if shard.contains(&host) && !primaries.contains(&member) {
                host.kill();
                cluster.platform().keep_down(member, Duration::from_secs(20));
            }
        }
        cluster.run_for(Duration::from_secs(10)).await;
        cluster.run_until(Phase::Ready).await;
        assert!(cluster.tally().contains("MovingReplica"));
        assert!(cluster.shards().iter().all(|members| members.len() == 3));
        cluster.assert_serves_every_key().await;
    });
}
