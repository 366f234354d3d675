//! The SHUTDOWN command.

use slotwise_commands::arguments::keyword;
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use crate::clients::Handle;
use crate::clients::modes::Awaited;
use crate::drivers::shutdown::{self, Plan};
use crate::execution::roles;
use crate::node::Node;
use crate::{blocked, scripting};

pub fn command(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut plan = Plan::default();
    for option in &args[1..] {
        match &*keyword(option) {
            "save" if plan.save != Some(false) => plan.save = Some(true),
            "nosave" if plan.save != Some(true) => plan.save = Some(false),
            "now" => plan.now = true,
            "force" => plan.force = true,
            "abort" if args.len() == 2 && node.shutdown.abortable => {
                roles::cancel_shutdown(node);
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
            shutdown::exit(&node.settings)
        } else {
            Err(scripting::busy(&node.scripting))
        };
    }
    node.shutdown.askers.push(node.clients[client].id);
    blocked::wait(&mut node.observers.blocked, &mut node.clients, client, Awaited::Task, None);
    if !node.shutdown.is_under_way() || node.shutdown.abortable {
        shutdown::begin(node.shared, &node.persistence, &node.settings, &mut node.shutdown, plan);
    }
    Ok(())
}
