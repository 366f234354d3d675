//! The CLUSTER command, in Redis's words.

mod parse;
mod report;

use std::sync::Arc;

use slotwise_cluster::{
    AdminError, Cluster, Command, Member, NodeId, Outcome, SlotAction, SlotData,
};
use slotwise_resp::Reply;
use slotwise_slot::Slot;

use crate::driver::Driver;

const HELP: &[&str] = &[
    "ADDSLOTS <slot> [<slot> ...]",
    "    Take slots that have no owner.",
    "ADDSLOTSRANGE <first> <last> [<first> <last> ...]",
    "    Take ranges of slots that have no owner.",
    "BUMPEPOCH",
    "    Take the highest config epoch, without a vote.",
    "CANCELSLOTMIGRATIONS",
    "    Stop this node's atomic moves of slots to other nodes.",
    "COUNT-FAILURE-REPORTS <node-id>",
    "    Count the primaries that suspect a node.",
    "COUNTKEYSINSLOT <slot>",
    "    Count this node's keys in a slot.",
    "DELSLOTS <slot> [<slot> ...]",
    "    Forget who owns these slots.",
    "DELSLOTSRANGE <first> <last> [<first> <last> ...]",
    "    Forget who owns these ranges of slots.",
    "FAILOVER [FORCE|TAKEOVER]",
    "    Make this replica the primary of its shard.",
    "FLUSHSLOTS",
    "    Give up all of this node's slots.",
    "FORGET <node-id>",
    "    Remove a node from the cluster.",
    "GETKEYSINSLOT <slot> <count>",
    "    List this node's keys in a slot.",
    "GETSLOTMIGRATIONS",
    "    List the present and recent atomic moves of slots.",
    "INFO",
    "    Show the state of the cluster.",
    "KEYSLOT <key>",
    "    Show the slot of a key.",
    "LINKS",
    "    List this node's connections on the cluster bus.",
    "MEET <ip> <port> [<bus-port>]",
    "    Join another node's cluster with this one.",
    "MIGRATESLOTS SLOTSRANGE <first> <last> [<first> <last> ...] NODE <node-id> [...]",
    "    Move slots to other nodes, atomically.",
    "MYID",
    "    Show this node's id.",
    "MYSHARDID",
    "    Show the id of this node's shard.",
    "NODES",
    "    List the nodes, one to a line.",
    "REPLICAS <node-id>",
    "    List the replicas of a primary.",
    "REPLICATE <node-id>",
    "    Make this node a replica of a primary.",
    "RESET [HARD|SOFT]",
    "    Leave the cluster. HARD also takes a new id.",
    "SAVECONFIG",
    "    Write the cluster configuration to disk.",
    "SET-CONFIG-EPOCH <epoch>",
    "    Give a new node its config epoch.",
    "SETSLOT <slot> (IMPORTING <node-id>|MIGRATING <node-id>|STABLE|NODE <node-id>) [TIMEOUT <ms>]",
    "    Open or close the move of a slot, and wait for the replicas to know.",
    "SHARDS",
    "    List the shards, with their slots and nodes.",
    "SLOT-STATS (SLOTSRANGE <first> <last>|ORDERBY <metric> [LIMIT <count>] [ASC|DESC])",
    "    Show the keys and bytes of this shard's slots.",
    "SLOTS",
    "    List the ranges of slots, with the nodes that serve each.",
];

/// Ends the error of a command that was carried out before it turned out that it cannot be saved.
pub const APPLIED: &str =
    ". The change has been made, and is lost if the node stops before it is saved";

/// The text of an error reply, without its code.
struct Refusal(String);

impl From<AdminError> for Refusal {
    fn from(error: AdminError) -> Refusal {
        Refusal(error.to_string())
    }
}

/// The slot and action of a whole `CLUSTER SETSLOT`, if it is well formed.
pub fn parse_setslot(arguments: &[&[u8]]) -> Option<(Slot, SlotAction)> {
    match parse::command("setslot", arguments.get(2..)?) {
        Ok(Command::SetSlot(slot, action)) => Some((slot, action)),
        _ => None,
    }
}

pub(crate) fn run(
    driver: &Arc<Driver>,
    arguments: &[&[u8]],
    tls: bool,
    data: &dyn SlotData,
    reply: &mut Reply,
) {
    let result = match arguments {
        [_, name, rest @ ..] => {
            let given = String::from_utf8_lossy(name);
            let name = given.to_ascii_lowercase();
            match driver.with(|cluster, _| query(driver, cluster, &name, rest, tls, reply)) {
                Ok(true) => Ok(()),
                Ok(false) => change(driver, &given, rest, data, reply),
                Err(refusal) => Err(refusal),
            }
        }
        _ => Err(Refusal("wrong number of arguments for 'cluster' command".into())),
    };
    if let Err(Refusal(text)) = result {
        reply.error(format!("ERR {text}"));
    }
}

/// Answers a subcommand that changes nothing. Returns whether it was one.
fn query(
    driver: &Driver,
    cluster: &Cluster,
    name: &str,
    arguments: &[&[u8]],
    tls: bool,
    reply: &mut Reply,
) -> Result<bool, Refusal> {
    let view = cluster.view();
    match (name, arguments) {
        ("help", []) => reply.help("CLUSTER", HELP),
        ("myid", []) => reply.bulk(view.my_id().as_bytes()),
        ("myshardid", []) => reply.bulk(view.shard_of(view.myself()).0.as_bytes()),
        ("info", []) => {
            reply.text(report::info(cluster, &driver.identity, driver.queues.overflows()))
        }
        ("nodes", []) => reply.text(report::nodes(cluster, tls)),
        ("slots", []) => report::slots(cluster, tls, reply),
        ("shards", []) => report::shards(cluster, reply),
        ("links", []) => report::links(cluster, &driver.queues, reply),
        ("count-failure-reports", [id]) => {
            reply.count(cluster.failure_reports(member(cluster, id)?))
        }
        ("replicas" | "slaves", [id]) => {
            let primary = member(cluster, id)?;
            if !primary.is_primary() {
                return Err(Refusal("The specified node is not a master".into()));
            }
            let replicas = report::by_id(view.replicas_of(primary.id));
            reply.bulks(replicas.into_iter().map(|replica| cluster.describe_for(replica, tls)));
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn member<'a>(cluster: &'a Cluster, id: &[u8]) -> Result<&'a Member, AdminError> {
    let member = NodeId::parse(id).and_then(|id| cluster.view().get(id));
    member.ok_or_else(|| AdminError::UnknownNode(String::from_utf8_lossy(id).into()))
}

/// Carries out a command and saves the result. A node that is known to be unable to save refuses.
pub(crate) fn apply(
    driver: &Arc<Driver>,
    command: Command,
    data: &dyn SlotData,
) -> Result<Outcome, String> {
    let unsaved = |error| format!("error saving the cluster node config: {error}");
    if driver.is_unable_to_save() {
        driver
            .update(|cluster, now| cluster.execute(Command::SaveConfig, data, now))
            .map_err(|error| error.to_string())?;
        driver.flush().map_err(unsaved)?;
    }
    let changes = command != Command::SaveConfig;
    let outcome = driver.update(|cluster, now| cluster.execute(command, data, now));
    let outcome = outcome.map_err(|error| error.to_string())?;
    let applied = if changes { APPLIED } else { "" };
    driver.flush().map_err(|error| unsaved(error) + applied)?;
    Ok(outcome)
}

fn change(
    driver: &Arc<Driver>,
    name: &str,
    arguments: &[&[u8]],
    data: &dyn SlotData,
    reply: &mut Reply,
) -> Result<(), Refusal> {
    let command = parse::command(name, arguments)?;
    let outcome = apply(driver, command, data).map_err(Refusal)?;
    match outcome {
        Outcome::Done => reply.ok(),
        Outcome::Bumped(epoch) => reply.simple(format!("BUMPED {epoch}")),
        Outcome::Still(epoch) => reply.simple(format!("STILL {epoch}")),
    }
    Ok(())
}
