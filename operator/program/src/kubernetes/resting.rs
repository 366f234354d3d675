//! The clusters that are at rest, which need no call to the API while the watches tell of no change.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use kube::runtime::reflector::ObjectRef;

use super::Watched;
use crate::reconcile::Rest;

/// Services, claims, budgets and policies are not watched, and a watch may be broken unnoticed.
const LONGEST_REST: Duration = Duration::from_secs(60);

type Cluster = ObjectRef<Watched>;

/// A cluster that is being visited has an empty entry. A change to one of its pods removes that too,
/// so a visit that may have missed the change cannot leave the cluster at rest.
#[derive(Default)]
pub struct Resting(Mutex<HashMap<Cluster, Option<Lull>>>);

/// A rest, and the terms on which it may go on.
pub struct Lull {
    pub rest: Rest,
    version: Option<String>,
    since: Instant,
}

impl Lull {
    /// `watched` must be from before the pass that gave the rest.
    pub fn new(watched: &Watched, rest: Rest) -> Lull {
        Lull { rest, version: watched.resource_version(), since: Instant::now() }
    }
}

impl Resting {
    pub fn visit(&self, watched: &Watched) -> (Visit<'_>, Option<Lull>) {
        let cluster = Cluster::from_obj(watched);
        let lull = self.entries().insert(cluster.clone(), None).flatten().filter(|lull| {
            lull.version == watched.resource_version() && lull.since.elapsed() < LONGEST_REST
        });
        (Visit { resting: self, cluster }, lull)
    }

    /// This is also how a deleted cluster is forgotten, since its pods go or lose their owner.
    pub fn rouse(&self, cluster: &Cluster) {
        self.entries().remove(cluster);
    }

    /// Gives the clusters that rested on this Secret, or that may have read it just now.
    pub fn rouse_readers(&self, namespace: Option<String>, secret: &str) -> Vec<Cluster> {
        let is_reader = |cluster: &Cluster, lull: &mut Option<Lull>| {
            cluster.namespace == namespace
                && lull.as_ref().is_none_or(|lull| lull.rest.depends_on(secret))
        };
        self.entries().extract_if(is_reader).map(|(cluster, _)| cluster).collect()
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<Cluster, Option<Lull>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Visit<'a> {
    resting: &'a Resting,
    cluster: Cluster,
}

impl Visit<'_> {
    pub fn leave_in(self, lull: Lull) {
        if let Some(entry) = self.resting.entries().get_mut(&self.cluster) {
            *entry = Some(lull);
        }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let mut entries = self.resting.entries();
        if entries.get(&self.cluster).is_some_and(Option::is_none) {
            entries.remove(&self.cluster);
        }
    }
}
