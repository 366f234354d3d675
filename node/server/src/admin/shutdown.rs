//! Stopping without losing anything: hand over, let replicas catch up, save, and only then exit.

use slotwise_bus::HandoverOutcome;

use crate::clients::pause::{self, Reason, Scope};
use crate::clients::{self, Awaited};
use crate::prelude::*;
use crate::system::task::until;
use crate::{persistence, replication};

/// How long a node that has handed over goes on redirecting its clients.
const LINGER: Duration = Duration::from_millis(300);
const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

#[derive(Default)]
pub struct Shutdown {
    task: Option<Task>,
    /// The ids of the clients that asked. They are answered only if it fails.
    askers: Vec<u64>,
    abortable: bool,
}

impl Shutdown {
    pub fn is_under_way(&self) -> bool {
        self.task.is_some()
    }
}

#[derive(Clone, Copy, Default)]
struct Plan {
    hand_over: bool,
    /// By default, if there are save points.
    save: Option<bool>,
    now: bool,
    force: bool,
}

/// SIGTERM hands over first. SIGINT does not.
pub fn on_signal(node: &mut Node, hand_over: bool) {
    info!("Received {}, and will shut down", if hand_over { "SIGTERM" } else { "SIGINT" });
    if !node.shutdown.is_under_way() {
        begin(node, Plan { hand_over, ..Plan::default() });
    }
}

pub fn command(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut plan = Plan::default();
    for option in &args[1..] {
        match &*keyword(option) {
            "save" if plan.save != Some(false) => plan.save = Some(true),
            "nosave" if plan.save != Some(true) => plan.save = Some(false),
            "now" => plan.now = true,
            "force" => plan.force = true,
            "abort" if args.len() == 2 && node.shutdown.abortable => {
                cancel(node);
                reply.ok();
                return Ok(());
            }
            "abort" if args.len() == 2 => return fail("ERR No shutdown in progress."),
            _ => return Err(Stop::SYNTAX),
        }
    }
    if node.depth > 0 {
        // A script is halfway, and none of its writes have been recorded.
        return if plan.save == Some(false) {
            exit(node)
        } else {
            Err(crate::scripting::busy(node))
        };
    }
    node.shutdown.askers.push(node.clients[client].id);
    clients::wait(node, client, Awaited::Task, None);
    if !node.shutdown.is_under_way() || node.shutdown.abortable {
        begin(node, plan);
    }
    Ok(())
}

fn begin(node: &mut Node, plan: Plan) {
    if !node.persistence.has_started {
        exit(node);
    }
    let shared = node.shared;
    node.shutdown.task = Some(Task::spawn(async move {
        let outcome = prepare(shared, plan).await;
        shared.with(|node| {
            if let Err(error) = outcome {
                error!("Cannot shut down without losing data: {error}. Mend that, or use SHUTDOWN FORCE");
                if !plan.force {
                    return cancel(node);
                }
            }
            exit(node)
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
                slotwise_host::time::sleep(LINGER).await;
            }
            HandoverOutcome::NotNeeded => {}
            outcome => warn!("Stopping without a handover: {outcome:?}"),
        }
    }
    let patience = shared.with(|node| {
        node.shutdown.abortable = true;
        node.replication.ask_for_acks(node.pause.holds_writes());
        pause::begin(node, Reason::Shutdown, Scope::Writes, None);
        Duration::from_secs(if plan.now { 0 } else { node.settings.shutdown_timeout })
    });
    if slotwise_host::time::timeout(
        patience,
        until(shared, |node| node.replication.replicas_have_caught_up()),
    )
    .await
    .is_none()
    {
        warn!("Stopping although a replica has not caught up");
    }
    let saves = shared.with(|node| {
        node.shutdown.abortable = false;
        replication::suspend(node);
        // A replica that dropped its data for a new copy must not replace its files with nothing.
        plan.save.unwrap_or(!node.settings.save.is_empty()) && !node.replication.dropped_its_data()
    });
    persistence::aof::close(shared).await?;
    if saves { persistence::save_now(shared).await } else { Ok(()) }
}

fn cancel(node: &mut Node) {
    for id in std::mem::take(&mut node.shutdown).askers {
        node.clients
            .find(id)
            .into_iter()
            .for_each(|client| clients::finish_wait(node, client, |reply| reply.error(FAILED)));
    }
    replication::resume(node);
    pause::end(node, Reason::Shutdown);
}

fn exit(node: &Node) -> ! {
    for path in [&node.settings.pidfile, &node.settings.unixsocket]
        .into_iter()
        .filter(|path| !path.is_empty())
    {
        let _ = slotwise_host::disk::disk().remove(path.as_ref());
    }
    info!("Slotwise has stopped");
    slotwise_host::process::exit()
}
