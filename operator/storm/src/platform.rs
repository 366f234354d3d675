//! Pods and volumes on simulated machines, kept as a kubelet would keep them.

use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_machines::{Files, Host, chance, now};
use slotwise_planner::{MemberId, Process};

use crate::Setup;

/// How long a pod gets to stop by itself.
const GRACE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It is pending, or its container has ended.
    Waiting {
        until: Duration,
    },
    Running,
    /// Its host has no power, and the platform does not know.
    Away {
        until: Duration,
    },
    Stopping {
        deadline: Duration,
    },
    /// It has failed or was evicted, and will not run again.
    Ended,
}

struct Pod {
    state: State,
    is_outdated: bool,
}

pub struct Platform {
    pub setup: Setup,
    /// No pod that is made before this time is scheduled until then.
    pub full_until: Duration,
    /// The longest that a container waits to be started again.
    pub backoff: Duration,
    pods: BTreeMap<MemberId, Pod>,
    /// The machine whose disk is the member's volume, or its pod's own folder.
    hosts: BTreeMap<MemberId, Host>,
    /// Machines whose files have been deleted, until someone takes note.
    pub(crate) erased: Vec<Host>,
}

impl Platform {
    pub(crate) fn new(setup: Setup) -> Platform {
        let (full_until, backoff) = (Duration::ZERO, Duration::from_millis(300));
        let (pods, hosts, erased) = Default::default();
        Platform { setup, full_until, backoff, pods, hosts, erased }
    }

    pub fn hosts(&self) -> &BTreeMap<MemberId, Host> {
        &self.hosts
    }

    /// The members that have a pod, in whatever state.
    pub fn pods(&self) -> Vec<MemberId> {
        self.pods.keys().copied().collect()
    }

    /// The members whose node runs, and is not being stopped.
    pub fn running(&self) -> Vec<(MemberId, Host)> {
        let running = self.pods.iter().filter(|(_, pod)| pod.state == State::Running);
        let running = running.map(|(member, _)| (*member, self.hosts[member]));
        running.filter(|(_, host)| host.is_running()).collect()
    }

    /// For each pod: where to ask it or why not, and whether it is outdated.
    pub(crate) fn sightings(&self) -> Vec<(MemberId, Result<Host, Process>, bool)> {
        let sight = |(&member, pod): (&MemberId, &Pod)| {
            let target = match pod.state {
                State::Waiting { .. } => Err(Process::Waiting("pending".into())),
                State::Running | State::Away { .. } => Ok(self.hosts[&member]),
                State::Stopping { .. } => Err(Process::Stopping),
                State::Ended => Err(Process::Ended),
            };
            (member, target, pod.is_outdated)
        };
        self.pods.iter().map(sight).collect()
    }

    pub(crate) fn tend(&mut self) {
        for member in self.pods.keys().copied().collect::<Vec<_>>() {
            let host = self.hosts.get(&member).copied().filter(|host| host.is_running());
            match (self.pods[&member].state, host) {
                (State::Waiting { until } | State::Away { until }, _) if now() >= until => {
                    self.start_container(member)
                }
                (State::Running, None) => self.keep_down(member, chance::up_to(self.backoff)),
                (State::Stopping { .. }, None) => self.remove_pod(member),
                (State::Stopping { deadline }, Some(host)) if now() >= deadline => host.kill(),
                _ => {}
            }
        }
    }

    fn start_container(&mut self, member: MemberId) {
        let (setup, name) = (&self.setup, member.name("demo"));
        let host = *self.hosts.entry(member).or_insert_with(|| {
            let host = Host::add();
            host.set_skew(chance::up_to(setup.skew));
            host.disk_faults(|disk| {
                (disk.sync_time, disk.access_time) = (setup.sync_time, setup.access_time)
            });
            host
        });
        // A node that cannot write its nodes.conf does not start.
        let mut is_broken = false;
        host.disk_faults(|disk| is_broken = disk.room.is_some() || disk.failing_syncs > 0);
        if !is_broken {
            host.set_hostname(&name);
            host.start(&setup.node_flags(&name));
            self.set_state(member, State::Running);
        }
    }

    fn set_state(&mut self, member: MemberId, state: State) {
        self.pods.entry(member).and_modify(|pod| pod.state = state);
    }

    fn remove_pod(&mut self, member: MemberId) {
        self.pods.remove(&member);
        self.hosts.get(&member).into_iter().for_each(|host| host.change_address());
        if !self.setup.goal.is_durable {
            self.delete_volume(member);
        }
    }

    pub(crate) fn create_pod(&mut self, member: MemberId) {
        let until = self.full_until.max(now()) + chance::up_to(self.backoff);
        self.pods
            .entry(member)
            .or_insert(Pod { state: State::Waiting { until }, is_outdated: false });
    }

    /// Gracefully, so that a primary hands over.
    pub fn delete_pod(&mut self, member: MemberId) {
        if self.pods.get(&member).is_some_and(|pod| !matches!(pod.state, State::Stopping { .. })) {
            self.hosts.get(&member).into_iter().for_each(|host| host.terminate());
            self.set_state(member, State::Stopping { deadline: now() + GRACE });
        }
    }

    pub(crate) fn delete_volume(&mut self, member: MemberId) {
        assert!(!self.pods.contains_key(&member), "{member:?} still has a pod");
        if let Some(host) = self.hosts.remove(&member) {
            host.set_hostname("");
            host.set_files(Files::new());
            self.erased.push(host);
        }
    }

    /// For a node that has been ended: the platform knows that it does not run.
    pub fn keep_down(&mut self, member: MemberId, span: Duration) {
        self.unless_stopping(member, State::Waiting { until: now() + span });
    }

    /// The same, but the platform believes that it runs.
    pub fn keep_away(&mut self, member: MemberId, span: Duration) {
        self.unless_stopping(member, State::Away { until: now() + span });
    }

    /// The same, but its pod is left as failed.
    pub fn evict(&mut self, member: MemberId) {
        self.unless_stopping(member, State::Ended);
    }

    fn unless_stopping(&mut self, member: MemberId, state: State) {
        if self.pods.get(&member).is_some_and(|pod| !matches!(pod.state, State::Stopping { .. })) {
            self.set_state(member, state);
        }
    }

    /// The host goes for good, with the pod and the volume.
    pub fn destroy(&mut self, member: MemberId) {
        self.hosts.get(&member).into_iter().for_each(|host| host.kill());
        self.pods.remove(&member);
        self.delete_volume(member);
    }

    pub fn outdate_pods(&mut self) {
        self.pods.values_mut().for_each(|pod| pod.is_outdated = true);
    }
}
