//! Queues the commands of a transaction, and runs them.

use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use super::call::run_nested;
use super::gate;
use crate::clients::Handle;
use crate::node::Node;
use crate::scripting;
use crate::table::{Command, borrowed};

pub fn queue(node: &mut Node, client: Handle, command: &'static Command, args: Args) {
    let flags = scripting::flags_of(&node.scripting, command, args);
    node.clients[client].transaction.get_or_insert_default().queue(command, args, flags);
}

pub fn exec(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let transaction =
        node.clients[client].transaction.take().ok_or(Stop::fixed("ERR EXEC without MULTI"))?;
    let watcher = node.observers.watches.forget(client);
    if transaction.refused {
        return fail("EXECABORT Transaction discarded because of previous errors.");
    }
    if watcher.has_seen_a_change(&node.store) {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.commands.len());
    node.depth += 1;
    for (command, args) in &transaction.commands {
        let args = borrowed(args);
        match gate::authorize_in(node, client, command, &args, "multi") {
            Err(Stop::Error(denial)) => {
                let reason = denial.trim_start_matches("NOPERM ");
                reply.error(format!("NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command is no longer allowed for the following reason: {reason}"));
            }
            _ => run_nested(node, client, command, &args, reply),
        }
    }
    node.depth -= 1;
    Ok(())
}
