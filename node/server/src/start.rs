//! Builds the node, loads its data, and keeps its clock ticking.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use slotwise_bus::Files;
use slotwise_commands::Store;
use slotwise_host::process::{Signal, Signals};
use slotwise_host::task::{self, Task};
use slotwise_host::time::{self, Instant, Ticker};
use slotwise_settings::{Loaded, Settings};
use slotwise_tls::Tls;
use tracing::{info, warn};

use crate::acl::Acl;
use crate::acl::credentials::Content;
use crate::admin::{config, metrics};
use crate::commands::{self, SERVER_FAMILIES};
use crate::drivers::{self, admission, bus, load, replica, rewrite, shutdown, timers};
use crate::execution::effects::{self, report_to_bus};
use crate::execution::{consequences, eviction, fence, moves, roles};
use crate::history::History;
use crate::memory::defrag;
use crate::moves::leftovers;
use crate::node::{Node, Shared};
use crate::persistence::saver;
use crate::replication::{self, feed};
use crate::stats::Stats;
use crate::system::listen::{self, Listeners};
use crate::system::log::Log;
use crate::system::{VERSION, allocator, limits, probes, random_hex};
use crate::table::Table;
use crate::{clients, cluster, tracking};

const TICK: Duration = Duration::from_millis(100);

pub fn run(arguments: Vec<String>) -> Result<Infallible, Box<dyn Error>> {
    allocator::claim_data_thread();
    let Loaded { mut settings, file } = Settings::from_arguments(arguments)?;
    config::prepare(&mut settings)?;
    let credentials = Content::at_start(&mut settings)?;
    let log = Log::start(&settings)?;
    info!("Slotwise {} is starting, with process id {}", VERSION, std::process::id());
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
    credentials: Option<Content>,
) -> Result<Infallible, Box<dyn Error>> {
    task::event_loop(async {
        let mut signals = Signals::catch()?;
        let owner = Shared::build(|shared| build(shared, Arc::new(settings), file, log))?;
        let shared = owner.0;
        credentials
            .into_iter()
            .for_each(|content| shared.with(|node| config::adopt_credentials(node, content)));
        let mut loading = std::pin::pin!(load(shared));
        let (mut loaded, mut ticks) = (false, Ticker::new(TICK));
        loop {
            tokio::select! {
                biased;
                signal = signals.next() => shared.with(|node| {
                    let Node { persistence, settings, shutdown, .. } = node;
                    let hand_over = signal == Signal::Terminate;
                    shutdown::on_signal(shared, persistence, settings, shutdown, hand_over);
                }),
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
    let table = Table::lasting(SERVER_FAMILIES, &settings.rename_command)?;
    let tls = Tls::start(&settings)?;
    let mut node = Node {
        acl: Acl::new(table, &settings)?,
        listeners: Listeners::bind(&settings)?,
        health: probes::start(&settings)?,
        cluster: settings.cluster_enabled.then(|| cluster::start(&settings, &tls)).transpose()?,
        store: Store::new(Arc::clone(&settings), time::unix_millis()),
        stats: Stats::new(table, &settings),
        handlers: commands::handlers(),
        history: History::new(random_hex(40)),
        persistence: Default::default(),
        replication: Default::default(),
        scripting: Default::default(),
        memory: Default::default(),
        clients: Default::default(),
        observers: Default::default(),
        pause: Default::default(),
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
    timers::start(node.shared, &node.memory, &node.observers.blocked, &node.pause);
    task::spawn(replica::supervise(shared));
    admission::listen(shared, &node.listeners);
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
    let origin = load::load_at_start(shared).await?;
    shared.with(|node| {
        (node.persistence.loading, node.persistence.has_started) = (None, true);
        let files = roles::begin(node, origin);
        join_cluster(node, files);
        tick(node);
        info!("Ready to accept connections on port {}", listen::main_port(&node.settings));
    });
    Ok(())
}

fn tick(node: &mut Node) {
    node.store.set_time(time::unix_millis());
    node.cluster.iter().for_each(|cluster| cluster.bus.beat());
    effects::catch_up(node);
    fence::review(node, Instant::now());
    eviction::tick(node);
    let (is_loading, shared) = (node.persistence.loading.is_some(), node.shared);
    defrag::tick(&mut node.memory, &node.settings, is_loading, || {
        Task::spawn(timers::defragment(shared))
    });
    tick_disk(node);
    replication::tick(&mut node.replication, &mut node.history, &node.pause, &node.settings);
    report_to_bus(node);
    consequences::exchange_with_aof(node);
    feed::tick(
        &mut node.replication,
        &node.history,
        &node.persistence,
        &mut node.clients,
        &node.store,
        &node.settings,
    );
    tracking::enforce_limit(&mut node.observers.tracking, &mut node.clients, &node.settings);
    clients::tick(&mut node.clients, &node.settings);
    tick_cluster(node);
    config::follow_credentials(node);
    node.stats.sample();
    let askers = node.health.take_askers();
    if !askers.is_empty() {
        let page = metrics::page(node);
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
            node.replication.is_replica() && !node.history.has_whole_copy(),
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

fn tick_disk(node: &mut Node) {
    if let Some(loading) = &mut node.persistence.loading {
        return loading.log_progress();
    }
    if !node.history.dropped_its_data() {
        if saver::is_due(&node.persistence.saver, &node.store, &node.settings) {
            drivers::saver::start(node.shared, node.subject());
        }
        if node.persistence.aof.rewrite_is_due(&node.settings) {
            rewrite::start(node);
        }
    }
}

fn tick_cluster(node: &mut Node) {
    node.migrations.close_idle();
    if node.cluster.is_some() && node.persistence.has_started {
        moves::review(node);
        if !slotwise_host::machine::disables("census") {
            node.memory.census.step(&node.store);
        }
    }
}

/// Effects wait until the data is there for them to act on.
fn join_cluster(node: &mut Node, files: Files) {
    report_to_bus(node);
    if node.cluster.is_some() {
        leftovers::find(&mut node.moves, &node.store, cluster::side(&node.cluster));
    }
    let (Some(cluster), shared) = (&node.cluster, node.shared) else { return };
    cluster.bus.loaded(files);
    effects::refresh(node, None);
    task::spawn(bus::follow(shared));
}
