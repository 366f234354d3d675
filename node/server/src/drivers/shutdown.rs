//! Stopping without losing anything: hand over, let replicas catch up, save, and only then exit.

use std::time::Duration;

use slotwise_bus::{Command, HandoverOutcome, Member};
use slotwise_host::disk::disk;
use slotwise_host::task::Task;
use slotwise_host::time;
use slotwise_settings::Settings;
use tracing::{error, info, warn};

use super::{aof, saver};
use crate::cluster;
use crate::execution::{effects, roles};
use crate::node::{Node, Shared};
use crate::pause::{Reason, Scope};
use crate::persistence::Persistence;
use crate::shutdown::Shutdown;

/// How long a node that has handed over goes on redirecting its clients.
const LINGER: Duration = Duration::from_millis(300);

/// How long the voters and the replicas are given to hear of a last term.
const HEARING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub hand_over: bool,
    /// By default, if there are save points.
    pub save: Option<bool>,
    pub now: bool,
    pub force: bool,
}

impl Plan {
    fn saves(self, settings: &Settings) -> bool {
        self.save.unwrap_or(!settings.save.is_empty())
    }
}

/// SIGTERM hands over first. SIGINT does not.
pub fn on_signal(
    shared: Shared,
    persistence: &Persistence,
    settings: &Settings,
    shutdown: &mut Shutdown,
    hand_over: bool,
) {
    info!("Received {}, and will shut down", if hand_over { "SIGTERM" } else { "SIGINT" });
    if !shutdown.is_under_way() {
        begin(shared, persistence, settings, shutdown, Plan { hand_over, ..Plan::default() });
    }
}

pub fn begin(
    shared: Shared,
    persistence: &Persistence,
    settings: &Settings,
    shutdown: &mut Shutdown,
    plan: Plan,
) {
    if !persistence.has_started {
        exit(settings);
    }
    shutdown.task = Some(Task::spawn(async move {
        let outcome = prepare(shared, plan).await;
        shared.with(|node| {
            if let Err(error) = outcome {
                error!("Cannot shut down without losing data: {error}. Mend that, or use SHUTDOWN FORCE");
                if !plan.force {
                    return roles::cancel_shutdown(node);
                }
            }
            exit(&node.settings)
        });
    }));
}

async fn prepare(shared: Shared, plan: Plan) -> Result<(), String> {
    if let Some(handover) = shared.with(|node| {
        node.cluster.as_ref().filter(|_| plan.hand_over).map(|cluster| cluster.bus.hand_over())
    }) {
        match handover.await {
            HandoverOutcome::HandedOver(successor) => {
                info!("Handed the slots over to {successor}");
                time::sleep(LINGER).await;
            }
            HandoverOutcome::NotNeeded => {}
            outcome => warn!("Stopping without a handover: {outcome:?}"),
        }
    }
    let patience = shared.with(|node| {
        node.shutdown.abortable = true;
        node.replication.ask_for_acks(&mut node.history, node.pause.holds_writes());
        node.pause.begin(Reason::Shutdown, Scope::Writes, None);
        Duration::from_secs(if plan.now { 0 } else { node.settings.shutdown_timeout })
    });
    if time::timeout(
        patience,
        super::until(shared, |node| node.replication.replicas_have_caught_up(&node.history)),
    )
    .await
    .is_none()
    {
        warn!("Stopping although a replica has not caught up");
    }
    if !plan.now {
        bar_laggards(shared, plan).await;
    }
    let saves = shared.with(|node| {
        node.shutdown.abortable = false;
        roles::suspend(node);
        // A replica that dropped its data for a new copy must not replace its files with nothing.
        plan.saves(&node.settings) && !node.history.dropped_its_data()
    });
    let closed = aof::close(shared).await;
    // A forced stop goes on without its AOF, and the snapshot is then all that there is.
    if saves && (closed.is_ok() || plan.force) {
        saver::save_now(shared).await?;
    }
    closed
}

/// No replica that lacks this primary's last writes must be elected while its files have them. So it
/// starts a term, which only the replicas that have them can enter.
async fn bar_laggards(shared: Shared, plan: Plan) {
    let begun = shared.with(|node| {
        let (cluster, level) =
            (node.cluster.as_ref()?, node.replication.full_copies(&node.history));
        let has_files = node.settings.appendonly || plan.saves(&node.settings);
        let lags = |mate: &Member| mate.knows_terms() && !level.contains(&mate.id);
        if !has_files || !cluster.bus.inspect(|view| view.mates().any(lags)) {
            return None;
        }
        cluster::execute(&node.store, cluster, Command::BeginTerm).ok()?;
        let is_heard = cluster.bus.canvass();
        // The bus logs a failure to save.
        let _ = cluster.bus.save();
        effects::catch_up(node);
        Some((is_heard, level))
    });
    let Some((is_heard, level)) = begun else { return };
    let have_entered = |node: &mut Node| {
        let present = node.replication.full_copies(&node.history);
        level.iter().all(|replica| present.contains(replica))
    };
    time::timeout(HEARING, super::until(shared, |node| is_heard() && have_entered(node))).await;
    if is_heard() {
        warn!("A replica has not confirmed the last writes, and will get no votes without them");
    } else {
        warn!(
            "A replica has not confirmed the last writes, and too few primaries have heard of that"
        );
    }
}

pub fn exit(settings: &Settings) -> ! {
    for path in
        [&settings.pidfile, &settings.unixsocket].into_iter().filter(|path| !path.is_empty())
    {
        let _ = disk().remove(path.as_ref());
    }
    info!("Slotwise has stopped");
    slotwise_host::process::exit()
}
