//! A RedisCluster and its pods, as Kubernetes shows them.

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::kubectl::Kubectl;

pub struct Cluster<'a> {
    pub kubectl: &'a Kubectl,
    pub name: String,
    pub resource: Value,
    /// By shard, with the primary first.
    pub members: Vec<Member>,
}

pub struct Member {
    pub name: String,
    pub shard: Option<u32>,
    pub role: String,
    pub pod: Value,
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

impl<'a> Cluster<'a> {
    pub fn read(kubectl: &'a Kubectl, name: &str) -> Result<Cluster<'a>> {
        let name = name.trim_start_matches("rediscluster/").to_owned();
        let resource = kubectl.get(&[&format!("redisclusters.slotwise.dev/{name}")])?;
        let pods = kubectl.get(&["pods", &format!("--selector=slotwise.dev/cluster={name}")])?;
        let member = |pod: &Value| {
            let label = |name| text(&pod["metadata"]["labels"][format!("slotwise.dev/{name}")]);
            let name = text(&pod["metadata"]["name"]).into();
            Member {
                name,
                shard: label("shard").parse().ok(),
                role: label("role").into(),
                pod: pod.clone(),
            }
        };
        let mut members: Vec<Member> =
            pods["items"].as_array().into_iter().flatten().map(member).collect();
        members.sort_by_key(|member| (member.shard, !member.is_primary()));
        Ok(Cluster { kubectl, name, resource, members })
    }

    pub fn member(&self, name: &str) -> Result<&Member> {
        let found =
            self.members.iter().find(|member| member.name == name.trim_start_matches("pod/"));
        found.with_context(|| format!("{} has no member {name}", self.name))
    }

    /// The member that a redirection names, by its address or by its DNS name.
    pub fn member_at(&self, host: &str) -> Result<&Member> {
        let is_there = |member: &&Member| {
            member.pod["status"]["podIP"] == host || host.split('.').next() == Some(&member.name)
        };
        self.members.iter().find(is_there).with_context(|| format!("no member is at {host}"))
    }

    /// The spec that is in force.
    pub fn spec(&self) -> &Value {
        &self.resource["status"]["acceptedSpec"]
    }

    pub fn secret<const N: usize>(&self, name: &str, keys: [&str; N]) -> Result<[Vec<u8>; N]> {
        let secret = self.kubectl.get(&[&format!("secret/{name}")])?;
        let values =
            keys.map(|key| BASE64_STANDARD.decode(text(&secret["data"][key])).unwrap_or_default());
        Ok(values)
    }

    /// They come through the API server, and so take no password.
    pub fn metrics(&self, member: &Member) -> Result<String> {
        let namespace = text(&self.resource["metadata"]["namespace"]);
        let path =
            format!("/api/v1/namespaces/{namespace}/pods/{}:8080/proxy/metrics", member.name);
        self.kubectl.run(&["get", "--request-timeout=5s", "--raw", &path])
    }

    /// Asks all members at once, so that those that hang cost one wait between them.
    pub fn of_each<T: Send>(&self, ask: impl Fn(&Member) -> T + Sync) -> Vec<T> {
        let some = |members: &[Member]| -> Vec<T> {
            std::thread::scope(|scope| {
                let asking: Vec<_> =
                    members.iter().map(|member| scope.spawn(|| ask(member))).collect();
                asking
                    .into_iter()
                    .map(|thread| thread.join().expect("asking does not panic"))
                    .collect()
            })
        };
        self.members.chunks(16).flat_map(some).collect()
    }
}

impl Member {
    pub fn is_primary(&self) -> bool {
        self.role == "primary"
    }
}
