//! Builds the node, loads its data, and keeps its clock ticking.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;

use slotwise_commands::Store;
use slotwise_host::process::{Signal, Signals};
use slotwise_host::task;
use slotwise_host::time::Ticker;
use slotwise_settings::{Loaded, Settings};
use slotwise_tls::Tls;

use crate::acl::Acl;
use crate::admin::{self, shutdown};
use crate::execution::Table;
use crate::prelude::*;
use crate::system::listen::{self, Listeners};
use crate::system::log::Log;
use crate::system::{allocator, clock, limits, probes};
use crate::{clients, cluster, credentials, memory, node, persistence, replication};

const TICK: Duration = Duration::from_millis(100);

pub fn run(arguments: Vec<String>) -> Result<Infallible, Box<dyn Error>> {
    allocator::claim_data_thread();
    let Loaded { mut settings, file } = Settings::from_arguments(arguments)?;
    admin::config::prepare(&mut settings)?;
    let credentials = credentials::Content::at_start(&mut settings)?;
    let log = Log::start(&settings)?;
    info!("Slotwise {} is starting, with process id {}", node::VERSION, std::process::id());
    limits::raise(&mut settings);
    run_with(settings, file, log, credentials)
}

/// Runs a node on the calling thread until it shuts down. It leaves alone what belongs to the
/// process: the working folder, the log and the limits.
pub fn serve(settings: Settings) -> Result<Infallible, Box<dyn Error>> {
    run_with(settings, None, Log::default(), None)
}

fn run_with(
    settings: Settings,
    file: Option<std::path::PathBuf>,
    log: Log,
    credentials: Option<credentials::Content>,
) -> Result<Infallible, Box<dyn Error>> {
    task::event_loop(async {
        let mut signals = Signals::catch()?;
        let owner = Shared::build(|shared| build(shared, Arc::new(settings), file, log))?;
        let shared = owner.0;
        credentials.into_iter().for_each(|content| shared.with(|node| content.define_users(node)));
        let mut loading = std::pin::pin!(load(shared));
        let (mut loaded, mut ticks) = (false, Ticker::new(TICK));
        loop {
            tokio::select! {
                biased;
                signal = signals.next() => {
                    shared.with(|node| shutdown::on_signal(node, signal == Signal::Terminate));
                }
                () = ticks.tick() => shared.with(tick),
                outcome = &mut loading, if !loaded => loaded = outcome.map(|()| true)?,
            }
        }
    })?
}

fn build(
    shared: Shared,
    settings: Arc<Settings>,
    config_file: Option<std::path::PathBuf>,
    log: Log,
) -> Result<Node, Box<dyn Error>> {
    let table = Table::lasting(&settings.rename_command)?;
    let tls = Tls::start(&settings)?;
    let mut node = Node {
        acl: Acl::new(table, &settings)?,
        listeners: Listeners::start(shared, &settings)?,
        health: probes::start(&settings)?,
        cluster: settings.cluster_enabled.then(|| cluster::start(&settings, &tls)).transpose()?,
        store: Store::new(Arc::clone(&settings), clock::unix_millis()),
        stats: admin::Stats::new(table, &settings),
        credentials: None,
        persistence: Default::default(),
        replication: Default::default(),
        scripting: Default::default(),
        memory: Default::default(),
        clients: Default::default(),
        blocked: Default::default(),
        pause: Default::default(),
        watches: Default::default(),
        tracking: Default::default(),
        pubsub: Default::default(),
        migrations: Default::default(),
        moves: Default::default(),
        shutdown: Default::default(),
        depth: 0,
        shared,
        settings,
        config_file,
        table,
        tls,
        log,
    };
    node.persistence.loading = Some(Default::default());
    node.memory.at_start = allocator::used();
    if !node.settings.pidfile.is_empty()
        && let Err(error) =
            std::fs::write(&node.settings.pidfile, format!("{}\n", std::process::id()))
    {
        warn!("Cannot write the pidfile {}: {error}", node.settings.pidfile);
    }
    Ok(node)
}

async fn load(shared: Shared) -> Result<(), Box<dyn Error>> {
    let origin = persistence::load_at_start(shared).await?;
    shared.with(|node| {
        (node.persistence.loading, node.persistence.has_started) = (None, true);
        replication::begin(node, origin);
        cluster::loaded(node);
        tick(node);
        info!("Ready to accept connections on port {}", listen::main_port(&node.settings));
    });
    Ok(())
}

fn tick(node: &mut Node) {
    node.store.set_time(clock::unix_millis());
    memory::tick(node);
    persistence::tick(node);
    replication::tick(node);
    clients::tick(node);
    cluster::tick(node);
    credentials::tick(node);
    node.stats.sample();
    let askers = node.health.take_askers();
    if !askers.is_empty() {
        let page = admin::metrics::page(node);
        askers.into_iter().for_each(|asker| drop(asker.send(page.clone())));
    }
    node.health.report(unready_reason(node));
}

fn unready_reason(node: &Node) -> Option<&'static str> {
    let routing = node.cluster.as_ref().map(|cluster| &cluster.routing);
    let reasons = [
        (node.persistence.loading.is_some(), "loading its data"),
        (node.shutdown.is_under_way(), "shutting down"),
        (
            node.replication.is_replica() && !node.replication.has_whole_copy(),
            "waiting for a copy of its primary's data",
        ),
        (
            routing.is_some_and(|routing| !routing.may_feed_replicas()),
            "waiting for a replica with the data to take over",
        ),
        (
            routing.is_some_and(|routing| routing.shard_slots().is_empty()),
            "in a shard that has no slots",
        ),
    ];
    reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
}
