//! `local`: runs the cluster in a file as processes on loopback, until it is told to stop.

mod folder;
mod manifest;
mod platform;
mod process;
mod terminal;

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use slotwise_planner::MemberId;
use tokio::signal::unix::{SignalKind, signal};

use crate::cluster::Cluster;
use crate::reconcile::{Platform, reconcile};
use crate::resource::Status;
use folder::Folder;
use manifest::Request;
use platform::Local;
use terminal::say;

const WHILE_BUSY: Duration = Duration::from_millis(100);
const WHILE_IDLE: Duration = Duration::from_millis(500);
const BUS_OFFSET: u32 = 10000;

#[derive(clap::Args)]
pub struct Options {
    /// A manifest with one RedisCluster. Edits take effect while it runs
    file: PathBuf,
    /// The first member's port; the others take the ones that follow
    #[arg(long, default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The folder for data and logs [default: .slotwise/NAME]
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub async fn run(options: Options) -> Result<()> {
    let in_file = || options.file.display().to_string();
    let Request { name, spec, .. } = manifest::read(&options.file).with_context(in_file)?;
    let cluster = Cluster::new(&spec, None).with_context(in_file)?;
    let path = options.dir.clone().unwrap_or_else(|| Path::new(".slotwise").join(&name));
    let (folder, mut status) = Folder::open(&path, &name)?;
    Cluster::new(&spec, status.accepted_spec.as_ref()).with_context(|| {
        format!(
            "{} does not fit the cluster in {} (another --dir gives a new one)",
            in_file(),
            path.display()
        )
    })?;
    let mut members: Vec<MemberId> = status.record.members.keys().copied().collect();
    if members.is_empty() {
        members.extend((0..cluster.goal.members()).map(MemberId));
    }
    members.into_iter().try_for_each(|member| check_port(options.port, member))?;
    // What the last run saw is no longer true.
    (status.phase, status.conditions) = Default::default();

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut local = Local::new(name, folder, options.port)?;
    let outcome = tokio::select! {
        outcome = keep_running(&options, &path, &mut local, &mut status) => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        _ = hangup.recv() => Ok(()),
    };
    say("Stopping the members.");
    local.stop_all().await;
    outcome
}

async fn keep_running(
    options: &Options,
    path: &Path,
    local: &mut Local,
    status: &mut Status,
) -> Result<()> {
    let mut has_greeted = false;
    loop {
        let spec = manifest::read(&options.file).and_then(|Request { name, spec, restart }| {
            ensure!(
                name == local.name(),
                "metadata.name: cannot be changed while the cluster runs"
            );
            local.request_restart(restart);
            Ok(spec)
        });
        let verdict = reconcile(local, spec, None, status).await?.verdict;
        if status.is_ready() && !std::mem::replace(&mut has_greeted, true) {
            let port = |(member, _): (MemberId, _)| u32::from(options.port) + member.0;
            let ports: Vec<u32> = status.record.staying().map(port).collect();
            let first = ports[0];
            say(&format!(
                "\nThe cluster {} is ready on 127.0.0.1, ports {first} to {}. Connect with:\n\n    \
                 redis-cli -c -p {first}\n\nData and logs are in {}. Ctrl-C stops it.\n",
                local.name(),
                ports[ports.len() - 1],
                path.display()
            ));
        }
        tokio::time::sleep(if verdict.phase.is_idle() { WHILE_IDLE } else { WHILE_BUSY }).await;
    }
}

fn check_port(first: u16, member: MemberId) -> Result<()> {
    let port = u32::from(first).saturating_add(member.0);
    for port in [port.saturating_add(BUS_OFFSET), port] {
        let port = u16::try_from(port).ok().with_context(|| {
            format!("--port {first} is too high: each member also takes its port plus {BUS_OFFSET}")
        })?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot use port {port}; choose others with --port"))?;
    }
    Ok(())
}
