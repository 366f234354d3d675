//! The pod that keeps writing to `demo`, and what it finds when it reads everything back.

use std::fmt;
use std::time::Duration;

use slotwise_slot::Slot;

use super::Demo;

pub const IMAGE: &str = "slotwise-writer:dev";
const LANES: usize = 12;
/// What a crash may cost: the writes that were on their way to the replica.
const LONGEST_LAG: Duration = Duration::from_secs(2);

pub struct Writer<'a>(&'a Demo<'a>);

/// What happened since the audit before.
#[derive(Debug)]
pub struct Audit {
    pub acknowledged: u64,
    pub lost: u64,
    /// Writes that an earlier audit had read back, and that are gone now.
    pub vanished: u64,
    /// The time spanned by the longest run of lost writes.
    pub longest_loss: Duration,
    /// From the first try of a write to its acknowledgement.
    pub longest_wait: Duration,
}

impl Writer<'_> {
    pub fn start<'a>(demo: &'a Demo<'a>) -> Writer<'a> {
        // One hash tag in each equal part of the slots, so that every shard gets writes.
        let part = |tag: &String| Slot::of(tag.as_bytes()).index() * LANES / Slot::COUNT;
        let tag = |lane| (0..).map(|n| format!("lane{n}")).find(|tag| part(tag) == lane);
        let tags: Vec<String> = (0..LANES).filter_map(tag).collect();
        let rest = format!(
            "args: [{}], readinessProbe: {{httpGet: {{path: /, port: 8080}}, periodSeconds: 2}}",
            tags.join(", ")
        );
        demo.start_pod("writer", IMAGE, &rest);
        Writer(demo)
    }

    /// It waits for the cluster to serve. What is lost is written again.
    pub fn audit(&self) -> Audit {
        let namespace = self.0.0;
        let path = format!("/api/v1/namespaces/{}/pods/writer:8080/proxy/audit", namespace.name());
        let reply = namespace.kubectl(&format!("get --raw {path} --request-timeout 10m"));
        let figures: Vec<u64> = reply.split(' ').filter_map(|word| word.parse().ok()).collect();
        let [acknowledged, lost, vanished, loss, wait] = figures[..] else { panic!("{reply}") };
        assert!(acknowledged > 0, "no write was acknowledged");
        let [longest_loss, longest_wait] = [loss, wait].map(Duration::from_millis);
        Audit { acknowledged, lost, vanished, longest_loss, longest_wait }
    }
}

impl Audit {
    #[track_caller]
    pub fn assert_nothing_lost(&self) {
        assert!(self.lost == 0 && self.vanished == 0, "{self:?}");
    }

    #[track_caller]
    pub fn assert_only_unreplicated_lost(&self) {
        assert!(self.longest_loss <= LONGEST_LAG && self.vanished == 0, "{self:?}");
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (lost, wait) = (self.lost + self.vanished, self.longest_wait.as_millis());
        write!(f, "{} writes, {lost} lost, longest wait {wait} ms", self.acknowledged)
    }
}
