//! Who has led, and whose data descends from whose. It is kept apart from the nodes' own terms.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotwise_machines::{Host, now};

/// One stretch of a machine as a primary. A promotion begins one, and so does an unclean start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reign(usize);

#[derive(Default)]
struct Machine {
    reign: Reign,
    is_following: bool,
    /// It has stopped in good order, and its files are as it left them.
    is_resting: bool,
    /// The reigns that its data has been through.
    lineage: BTreeSet<Reign>,
    /// What that will be when its full sync ends.
    incoming: BTreeSet<Reign>,
}

/// A reign that has acknowledged a write, and still has its data.
struct Witnessed {
    host: Host,
    since: Duration,
    ancestors: BTreeSet<Reign>,
}

#[derive(Default)]
pub(super) struct Reigns {
    machines: BTreeMap<Host, Machine>,
    hosts: Vec<Host>,
    witnessed: BTreeMap<Reign, Witnessed>,
}

impl Reigns {
    /// Gives a word for the tally, for some lines.
    pub fn hear(&mut self, host: Host, line: &str) -> Option<&'static str> {
        let primary = |prefix| Host::named(line.strip_prefix(prefix)?.split(':').next()?);
        let lineage_of = |primary| Some(self.machines.get(&primary)?.lineage.clone());
        let resumed = primary("Resuming the stream from ").and_then(lineage_of);
        let incoming = primary("Receiving a snapshot from ").and_then(lineage_of);
        let machine = self.machines.entry(host).or_default();
        let starts = line.starts_with("This is cluster node");
        let resumes = starts && std::mem::take(&mut machine.is_resting) && !machine.is_following;
        if line == "Slotwise has stopped" {
            machine.is_resting = true;
        } else if line.starts_with("Leaving the cluster") {
            machine.lineage = BTreeSet::from([machine.reign]);
        } else if starts && !resumes || line == "This node is now a primary" {
            self.hosts.push(host);
            (machine.reign, machine.is_following) = (Reign(self.hosts.len()), false);
            machine.lineage.insert(machine.reign);
        } else if line.starts_with("Replicating ") {
            machine.is_following = true;
        } else if let Some(lineage) = incoming {
            machine.incoming = lineage;
        } else if line.starts_with("Loaded ") && line.ends_with("from the primary") {
            machine.lineage = std::mem::take(&mut machine.incoming);
        } else if let Some(lineage) = resumed {
            machine.lineage = lineage;
            return Some("a partial sync");
        }
        None
    }

    pub fn of(&self, host: Host) -> Reign {
        self.machines.get(&host).map_or(Reign::default(), |machine| machine.reign)
    }

    pub fn is_resting(&self, host: Host) -> bool {
        self.machines.get(&host).is_some_and(|machine| machine.is_resting)
    }

    /// Its next start is an unclean one.
    pub fn disturb(&mut self, host: Host) {
        self.machines.entry(host).and_modify(|machine| machine.is_resting = false);
    }

    pub fn led_by(&self, host: Host) -> Option<Reign> {
        self.machines.get(&host).filter(|machine| !machine.is_following).map(|it| it.reign)
    }

    pub fn has_followed(&self, host: Host, reign: Reign) -> bool {
        self.machines.get(&host).is_some_and(|machine| machine.lineage.contains(&reign))
    }

    /// A reign whose data may be gone can be given up, and its predecessor may then go on.
    pub fn note_forgetting(&mut self, host: Host) {
        self.witnessed.retain(|_, reign| reign.host != host);
    }

    /// Gives a successor that had acknowledged a write before this one was sent, and when.
    pub fn acknowledge(&mut self, reign: Reign, sent: Duration) -> Option<(Host, Duration)> {
        let host = self.hosts[reign.0.checked_sub(1)?];
        // The write was held while its node changed its role.
        if self.of(host) != reign {
            return None;
        }
        let ancestors = || self.machines[&host].lineage.clone();
        self.witnessed.entry(reign).or_insert_with(|| Witnessed {
            host,
            since: now(),
            ancestors: ancestors(),
        });
        // An answer may come late, when its node already has the lineage of its own successor.
        let later = self.witnessed.range(reign..).map(|(_, other)| other);
        let mut later = later.filter(|other| other.ancestors.contains(&reign));
        later.find(|other| other.host != host && other.since < sent).map(|it| (it.host, it.since))
    }
}
