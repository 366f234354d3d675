//! The PodDisruptionBudget, which lets one member be evicted while all the others are ready.
//!
//! A pod may be under only one budget, and only one for the whole cluster guards both each shard's
//! copies and the majority. It gives a number of pods, because Kubernetes would work out
//! `maxUnavailable` from the scale subresource, which counts shards.

use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use slotwise_planner::{Goal, MemberId, Record};

use super::owner::Owner;

/// `is_up` tells whether a member has a pod that may count as ready.
pub fn least_available(goal: &Goal, record: &Record, is_up: impl Fn(MemberId) -> bool) -> i32 {
    let counted = record.members.iter().filter(|&(&member, place)| place.stays() || is_up(member));
    let members = counted.count().max(goal.members() as usize) as i32;
    let has_only_copies = !goal.is_durable && goal.members() < 2 * goal.shards;
    if has_only_copies { members } else { members - 1 }
}

pub fn build(owner: &Owner, least_available: i32) -> PodDisruptionBudget {
    PodDisruptionBudget {
        metadata: owner.metadata(owner.name.clone()),
        spec: Some(PodDisruptionBudgetSpec {
            min_available: Some(IntOrString::Int(least_available)),
            selector: Some(LabelSelector {
                match_labels: Some(owner.selector()),
                match_expressions: None,
            }),
            ..PodDisruptionBudgetSpec::default()
        }),
        status: None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cluster::Cluster;

    fn goal(spec: &str) -> Goal {
        Cluster::new(&serde_saphyr::from_str(spec).unwrap(), None).unwrap().goal
    }

    #[test]
    fn one_member_may_go_unless_it_could_be_the_only_copy() {
        let least = |spec| least_available(&goal(spec), &Record::default(), |_| true);
        assert_eq!(least("shards: 3"), 5);
        assert_eq!(least("{shards: 3, replicasPerShard: 0, storage: {size: 1Gi}}"), 2);
        assert_eq!(least("{shards: 3, replicasPerShard: 0}"), 3);
    }

    #[test]
    fn a_leaving_member_allows_no_second_eviction_and_blocks_none_once_it_is_down() {
        let (stays, leaves) = (json!({"shard": 0}), json!({"shard": 0, "standing": "Leaving"}));
        let record = json!({"members": {"0": stays, "1": stays, "2": leaves}});
        let record = serde_json::from_value(record).unwrap();
        let least = |is_up| least_available(&goal("shards: 1"), &record, |_| is_up);
        assert_eq!((least(true), least(false)), (2, 1));
    }
}
