//! Stopping without losing anything: hand over, let replicas catch up, save, and only then exit.

use std::time::Duration;

use slotwise_bus::HandoverOutcome;
use slotwise_host::disk::disk;
use slotwise_host::task::Task;
use slotwise_host::time;
use slotwise_settings::Settings;
use tracing::{error, info, warn};

use super::{aof, saver};
use crate::execution::roles;
use crate::node::Shared;
use crate::pause::{Reason, Scope};
use crate::persistence::Persistence;
use crate::shutdown::Shutdown;

/// How long a node that has handed over goes on redirecting its clients.
const LINGER: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub hand_over: bool,
    /// By default, if there are save points.
    pub save: Option<bool>,
    pub now: bool,
    pub force: bool,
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
    let saves = shared.with(|node| {
        node.shutdown.abortable = false;
        roles::suspend(node);
        // A replica that dropped its data for a new copy must not replace its files with nothing.
        plan.save.unwrap_or(!node.settings.save.is_empty()) && !node.history.dropped_its_data()
    });
    aof::close(shared).await?;
    if saves { saver::save_now(shared).await } else { Ok(()) }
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
