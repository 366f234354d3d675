//! What a pod's status tells of its member.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{Pod, PodCondition, PodStatus};
use slotwise_planner::Process;

use super::CONTAINER;

/// The address of a pod whose node runs, or else the state that it is in.
pub fn address(pod: &Pod) -> Result<IpAddr, Process> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Err(Process::Stopping);
    }
    let status = pod.status.clone().unwrap_or_default();
    if matches!(status.phase.as_deref(), Some("Failed" | "Succeeded")) {
        return Err(Process::Ended);
    }
    let container =
        status.container_statuses.iter().flatten().find(|status| status.name == CONTAINER);
    let Some((container, state)) =
        container.and_then(|container| Some((container, container.state.as_ref()?)))
    else {
        return Err(Process::Waiting(why_pending(&status)));
    };
    if state.running.is_some() {
        let address = status.pod_ip.as_ref().and_then(|ip| ip.parse().ok());
        return address.ok_or_else(|| Process::Silent("its pod has no address".into()));
    }
    let reason = state
        .waiting
        .as_ref()
        .and_then(|waiting| waiting.reason.as_deref())
        .unwrap_or("it has exited");
    let last_exit =
        state.terminated.as_ref().or_else(|| container.last_state.as_ref()?.terminated.as_ref());
    Err(Process::Waiting(match last_exit {
        Some(exit) => {
            let last_words = exit.message.as_deref().and_then(|log| log.lines().last());
            let cause = exit.reason.as_deref().unwrap_or("Error");
            format!(
                "{reason} ({cause}, exit code {}) {}",
                exit.exit_code,
                last_words.unwrap_or_default()
            )
            .trim_end()
            .into()
        }
        None => reason.into(),
    }))
}

fn why_pending(status: &PodStatus) -> String {
    let mut conditions = status.conditions.iter().flatten();
    let unscheduled = conditions
        .find(|condition| condition.type_ == "PodScheduled" && condition.status == "False");
    unscheduled
        .and_then(|condition| condition.message.clone())
        .unwrap_or_else(|| "its pod is pending".into())
}

/// Whether it was evicted from a host that does not answer, or would fit on a host but for the place
/// of its volume. Only the scheduler's words tell the latter, and they have changed over time.
pub fn is_stranded(pod: &Pod) -> bool {
    let says_so = |condition: &PodCondition| match (&condition.type_[..], &condition.status[..]) {
        ("DisruptionTarget", "True") => {
            condition.reason.as_deref() == Some("DeletionByTaintManager")
        }
        ("PodScheduled", "False") => condition.message.as_ref().is_some_and(|message| {
            message.contains("PersistentVolume's node affinity")
                || message.contains("volume node affinity conflict")
        }),
        _ => false,
    };
    pod.status.iter().flat_map(|status| status.conditions.iter().flatten()).any(says_so)
}
