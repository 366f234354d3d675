//! The commands that change something: failover, restart and backup.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use crate::cluster::{Cluster, Member, text};
use crate::kubectl::Kubectl;
use crate::print;
use crate::tunnel::{Login, Tunnel};

/// A node gives up on a handover after five seconds.
const LONGEST_HANDOVER: Duration = Duration::from_secs(10);

pub fn fail_over(cluster: &Cluster, member: &str) -> Result<()> {
    let (member, login) = (cluster.member(member)?, Login::read(cluster, true)?);
    let is_candidate = |other: &&Member| match member.is_primary() {
        true => other.shard == member.shard && !other.is_primary(),
        false => other.name == member.name,
    };
    let in_sync = |heir: &'_ Member| {
        let mut tunnel = Tunnel::open(cluster, heir, &login)?;
        ensure!(
            replication(&mut tunnel)?.contains("master_link_status:up"),
            "{} is no replica in sync",
            heir.name
        );
        Ok((heir.name.clone(), tunnel))
    };
    let mut candidates = cluster.members.iter().filter(is_candidate).map(in_sync);
    let first = candidates.next().with_context(|| format!("{} has no replica", member.name))?;
    let (heir, mut tunnel) = first.or_else(|error| candidates.find_map(Result::ok).ok_or(error))?;

    tunnel.demand(&["CLUSTER", "FAILOVER"])?;
    let started = Instant::now();
    while !replication(&mut tunnel)?.contains("role:master") {
        ensure!(
            started.elapsed() < LONGEST_HANDOVER,
            "{heir} has not taken over; its log says why"
        );
        sleep(Duration::from_millis(50));
    }
    print(&format!("{heir} is now the primary of its shard\n"))
}

fn replication(tunnel: &mut Tunnel) -> Result<String> {
    Ok(tunnel.demand(&["INFO", "replication"])?.as_str().unwrap_or_default().into())
}

pub fn restart(kubectl: &Kubectl, name: &str) -> Result<()> {
    let name = Cluster::read(kubectl, name)?.name;
    let request = format!("slotwise.dev/restart={}", SystemTime::UNIX_EPOCH.elapsed()?.as_millis());
    kubectl.run(&[
        "annotate",
        "--overwrite",
        &format!("redisclusters.slotwise.dev/{name}"),
        &request,
    ])?;
    print(&format!(
        "The members will be replaced in turn. To follow it: kubectl slotwise status {name} --watch\n"
    ))
}

pub fn back_up(Cluster { kubectl, name, resource, .. }: &Cluster, waits: bool) -> Result<()> {
    ensure!(
        resource["spec"]["backups"]["destination"].is_object(),
        "{name} has no spec.backups.destination"
    );
    let request = json!({
        "apiVersion": "slotwise.dev/v1alpha1",
        "kind": "RedisClusterBackup",
        "metadata": {"generateName": format!("{name}-")},
        "spec": {"cluster": name},
    });
    let backup =
        kubectl.feed(&["create", "--filename=-", "--output=name"], &request.to_string())?;
    print(&backup)?;
    if !waits {
        return Ok(());
    }
    let mut shown = String::new();
    loop {
        let status = &kubectl.get(&[backup.trim()])?["status"];
        match (text(&status["phase"]), text(&status["message"])) {
            ("Completed", _) => return print(&format!("Completed: {}\n", text(&status["url"]))),
            ("Failed", message) => bail!("the backup failed: {message}"),
            (phase, message) if message != shown => {
                print(&format!("{phase}: {message}\n"))?;
                shown = message.into();
            }
            _ => sleep(Duration::from_secs(1)),
        }
    }
}
