//! Local processes as a platform.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_planner::{MemberId, Process, Progress, Record, Role, ShardId};

use super::folder::Folder;
use super::process::{LOG, NodeProcess};
use super::terminal::say;
use super::{check_port, terminal};
use crate::cluster::Cluster;
use crate::connection::Access;
use crate::directives::Flags;
use crate::node::Target;
use crate::reconcile::{Platform, Sighting, Sightings};
use crate::resource::Status;

/// So that a node that cannot start does not spin.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
const TIME_FOR_ELECTION: Duration = Duration::from_secs(15);

struct Instance {
    process: NodeProcess,
    flags: Flags,
    /// The request for a restart that it was started under.
    restart: Option<String>,
    role: Option<Role>,
    life: Life,
}

enum Life {
    Running,
    Stopping,
    Died(Instant),
}

pub struct Local {
    name: String,
    folder: Folder,
    first_port: u16,
    program: PathBuf,
    restart: Option<String>,
    instances: BTreeMap<MemberId, Instance>,
}

impl Local {
    pub fn new(name: String, folder: Folder, first_port: u16) -> Result<Local> {
        let program = std::env::current_exe()?.with_file_name("slotwise-node");
        ensure!(
            program.is_file(),
            "{} is missing; it belongs beside the operator",
            program.display()
        );
        Ok(Local { name, folder, first_port, program, restart: None, instances: BTreeMap::new() })
    }

    pub fn request_restart(&mut self, request: Option<String>) {
        self.restart = request;
    }

    /// Replicas go first, so that no primary finds one to hand over to.
    pub async fn stop_all(&mut self) {
        for primaries in [false, true] {
            let is_due = |instance: &Instance| (instance.role == Some(Role::Primary)) == primaries;
            let due: Vec<_> =
                self.instances.extract_if(.., |_, instance| is_due(instance)).collect();
            due.iter().for_each(|(_, instance)| instance.process.terminate());
            for (member, mut instance) in due {
                let is_clean = instance.process.wait().await.is_ok_and(|status| status.success());
                if !is_clean && !matches!(instance.life, Life::Died(_)) {
                    say(&format!(
                        "{} did not stop cleanly; see {}",
                        member.name(&self.name),
                        self.log(member).display()
                    ));
                }
            }
        }
    }

    fn address(&self, member: MemberId) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.first_port + member.0 as u16).into()
    }

    fn log(&self, member: MemberId) -> PathBuf {
        self.folder.of_member(&member.name(&self.name)).join(LOG)
    }

    fn flags(&self, cluster: &Cluster, member: MemberId) -> Flags {
        let address = self.address(member);
        (cluster.flags.clone())
            .with("bind", address.ip())
            .with("port", address.port())
            .with("cluster-announce-ip", address.ip())
            .with("cluster-identity", self.folder.identity())
            .with("pidfile", "node.pid")
    }

    /// Notes the members that have died, and lets go of those that may be started again.
    fn reap(&mut self, cluster: &Cluster) -> Result<()> {
        // A primary that came straight back would keep its place, though its replica may have writes
        // that it had not saved. So it waits for the election, where there can be one.
        let primaries = self.instances.values().filter(|one| one.role == Some(Role::Primary));
        let can_elect = primaries.count() >= 3 && cluster.goal.replicas_per_shard >= 1;
        let patience =
            Duration::from_millis(cluster.settings.cluster_node_timeout) + TIME_FOR_ELECTION;
        for member in self.instances.keys().copied().collect::<Vec<_>>() {
            let log = self.log(member);
            let instance = self.instances.get_mut(&member).expect("the key was just listed");
            let Some(status) = instance.process.exit_status()? else { continue };
            let pause = if can_elect && instance.role == Some(Role::Primary) {
                patience
            } else {
                RESTART_PAUSE
            };
            match instance.life {
                Life::Running => {
                    say(&format!(
                        "{} has ended ({status}); its log is {}",
                        member.name(&self.name),
                        log.display()
                    ));
                    instance.life = Life::Died(Instant::now());
                }
                Life::Died(when) if when.elapsed() < pause => {}
                Life::Died(_) | Life::Stopping => drop(self.instances.remove(&member)),
            }
        }
        Ok(())
    }
}

impl Platform for Local {
    const IS_ALWAYS_DURABLE: bool = true;

    fn name(&self) -> &str {
        &self.name
    }

    async fn survey(&mut self, cluster: &Cluster, _: &Record) -> Result<Sightings> {
        self.reap(cluster)?;
        let sight = |(&member, instance): (&MemberId, &Instance)| {
            let target = match instance.life {
                Life::Running => Ok(Target {
                    address: self.address(member),
                    identity: self.folder.identity().into(),
                    hostname: String::new(),
                    access: Access::default(),
                }),
                Life::Stopping => Err(Process::Stopping),
                Life::Died(_) => {
                    Err(Process::Waiting("it has ended and will be started again".into()))
                }
            };
            let started_with = instance.flags.clone();
            let due = self.flags(cluster, member).with_live_of(&started_with);
            let is_outdated =
                due != started_with || self.restart.is_some() && instance.restart != self.restart;
            let host = Some("localhost".into());
            (
                member,
                Sighting {
                    target,
                    host,
                    zone: None,
                    is_cordoned: false,
                    is_stranded: false,
                    is_outdated,
                    started_with,
                },
            )
        };
        Ok(Sightings {
            members: self.instances.iter().map(sight).collect(),
            volumes: self.folder.volumes()?,
            flags: cluster.flags.clone(),
            secrets: Vec::new(),
        })
    }

    async fn start(&mut self, cluster: &Cluster, member: MemberId, _: ShardId) -> Result<()> {
        check_port(self.first_port, member)?;
        let (flags, restart) = (self.flags(cluster, member), self.restart.clone());
        let process = NodeProcess::spawn(
            &self.program,
            &flags.arguments(),
            &self.folder.of_member(&member.name(&self.name)),
        )?;
        self.instances
            .insert(member, Instance { process, flags, restart, role: None, life: Life::Running });
        Ok(())
    }

    async fn stop(&mut self, member: MemberId) -> Result<()> {
        let instance = self.instances.get_mut(&member).context("it has no process")?;
        instance.process.terminate();
        instance.life = Life::Stopping;
        Ok(())
    }

    async fn delete_volume(&mut self, member: MemberId) -> Result<()> {
        Ok(std::fs::remove_dir_all(self.folder.of_member(&member.name(&self.name)))?)
    }

    async fn label(&mut self, member: MemberId, shard: ShardId, role: Role) -> Result<()> {
        let before =
            self.instances.get_mut(&member).and_then(|instance| instance.role.replace(role));
        if (before, role) == (Some(Role::Replica), Role::Primary) {
            say(&format!("{} is now the primary of shard {shard}", member.name(&self.name)));
        }
        Ok(())
    }

    async fn save(&mut self, status: &Status) -> Result<()> {
        self.folder.save(status)
    }

    async fn announce(&mut self, is_warning: bool, _: &str, message: &str) {
        say(&format!("{}{message}", if is_warning { "warning: " } else { "" }));
    }

    fn show_progress(&mut self, progress: Option<Progress>) {
        terminal::show_bar(progress);
    }
}
