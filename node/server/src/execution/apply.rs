//! The path of commands that are past events: those from a primary, and those in the AOF.

use slotwise_commands::arguments::text;
use slotwise_commands::{Args, Flags};
use slotwise_host::{Instant, time};
use slotwise_resp::{Limits, Reply, Request, Requests};
use smallvec::SmallVec;
use tracing::warn;

use super::call::call;
use super::consequences::settle;
use super::plan::{BATCH, Plan, plan};
use super::{TIME_SLICE, transaction};
use crate::clients::Handle;
use crate::node::Node;

/// Carries out the commands that have arrived from a primary or an AOF, for one slice of time.
/// `applied` sees each command afterwards. Returns whether any are left.
pub fn apply(
    node: &mut Node,
    source: Handle,
    requests: &mut Requests,
    mut applied: impl FnMut(&mut Node, Request) -> Result<(), String>,
) -> Result<bool, String> {
    let (started, mut reply) = (Instant::now(), Reply::default());
    let mut now = started;
    node.store.set_time(time::unix_millis());
    while now - started < TIME_SLICE {
        requests.parse(BATCH, Limits::NONE).map_err(|error| error.to_string())?;
        if requests.ready() == 0 {
            return Ok(false);
        }
        let plans = plan(&node.store, node.table, &node.clients[source], requests);
        for plan in &plans[..requests.ready().min(BATCH)] {
            let request = requests.get(0);
            let args: SmallVec<[&[u8]; 16]> = request.arguments().collect();
            if request.raw().starts_with(b"*") && !args.is_empty() {
                reply.bytes_mut().clear();
                apply_one(node, source, &args, plan, &mut reply, &mut now)?;
            }
            drop(args);
            applied(node, request)?;
            requests.advance();
        }
    }
    Ok(true)
}

fn apply_one(
    node: &mut Node,
    source: Handle,
    args: Args,
    plan: &Plan,
    reply: &mut Reply,
    now: &mut Instant,
) -> Result<(), String> {
    // Renaming hides a command from clients, but our own effects are recorded under its real name.
    let top = plan.command.or_else(|| node.table.by_full_name(args[0]));
    let command =
        node.table.find_below(top, args).ok().filter(|command| command.spec.accepts(args.len()));
    let command = command
        .ok_or_else(|| format!("the command {} is not supported in this form", text(args[0])))?;
    node.clients[source].last_command = Some(command);
    if node.clients[source].transaction.is_some() && !command.is(Flags::UNQUEUED) {
        transaction::queue(node, source, command, args);
        return Ok(());
    }
    call(node, source, command, args, plan.key(args), reply, now);
    settle(node);
    // Going on without a write that our source has made would leave us with other data than it has.
    if let Some(error) = reply.bytes().strip_prefix(b"-").map(|error| text(error.trim_ascii_end()))
    {
        let problem = format!("the command {} failed: {error}", text(args[0]));
        if error.starts_with("ERR") && !matches!(command.spec.group, "scripting") {
            return Err(problem);
        }
        warn!("While applying changes, {problem}");
    }
    Ok(())
}
