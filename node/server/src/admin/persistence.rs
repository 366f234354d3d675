//! SAVE, BGSAVE and BGREWRITEAOF.

use slotwise_commands::arguments::Options;
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;

use crate::clients::Handle;
use crate::drivers::{aof, defer, rewrite, saver};
use crate::node::Node;

const BUSY: Stop = Stop::fixed("ERR Background save already in progress");

pub fn save(node: &mut Node, client: Handle, _: Args, _: &mut Reply) -> Outcome {
    let saving = saver::save_now(node.shared);
    defer(node.shared, &mut node.clients, client, async {
        saving.await.map_err(|error| format!("ERR {error}"))
    });
    Ok(())
}

pub fn bgsave(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[1..]);
    options.accept("schedule");
    options.end()?;
    if node.persistence.saver.is_running() {
        return Err(BUSY);
    }
    node.persistence.saver.scheduled = true;
    reply.simple(if saver::start(node.shared, node.subject()).is_some() {
        "Background saving started"
    } else {
        "Background saving scheduled"
    });
    Ok(())
}

pub fn bgrewriteaof(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    if node.persistence.aof.is_rewriting() {
        return fail("ERR Background append only file rewriting already in progress");
    }
    aof::open(node.shared, &mut node.persistence.aof, &node.settings)
        .map_err(|error| Stop::error(format!("ERR cannot open the AOF: {error}")))?;
    node.persistence.aof.schedule_rewrite();
    reply.simple(format!(
        "Background append only file rewriting {}",
        rewrite::start(node).map_or("scheduled", |()| "started")
    ));
    Ok(())
}
