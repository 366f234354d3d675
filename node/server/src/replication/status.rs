//! ROLE, and the replication section of INFO.

use slotwise_commands::Outcome;
use slotwise_host::Instant;
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::Replication;
use super::failover::Failover;
use super::feed::{Replica, Stage};
use super::upstream::{LinkState, Upstream};
use crate::fields::Fields;
use crate::history::History;

pub fn good_replicas(replication: &Replication, settings: &Settings) -> usize {
    let is_good = |replica: &&Replica| {
        replica.is_online() && replica.last_ack.elapsed().as_secs() <= settings.min_replicas_max_lag
    };
    replication.replicas.iter().filter(is_good).count()
}

pub fn role(replication: &Replication, history: &History, reply: &mut Reply) -> Outcome {
    if let Some(upstream) = &replication.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.host);
        reply.int(upstream.port.into());
        reply.bulk(match upstream.state {
            LinkState::Connecting => "connect",
            LinkState::Syncing => "sync",
            LinkState::Up(_) => "connected",
        });
        reply.int(if replication.link_is_up() { history.offset() as i64 } else { -1 });
        return Ok(());
    }
    let online = replication.replicas.iter().filter(|replica| replica.is_online());
    reply.array(3);
    reply.bulk("master");
    reply.int(history.offset() as i64);
    reply.array(online.clone().count());
    online.for_each(|replica| {
        reply.bulks([
            replica.handshake.ip.clone(),
            replica.handshake.port.to_string(),
            replica.acked.to_string(),
        ])
    });
    Ok(())
}

fn report_upstream(
    replication: &Replication,
    history: &History,
    settings: &Settings,
    upstream: &Upstream,
    fields: &mut Fields,
) {
    let (is_up, seconds) =
        (replication.link_is_up(), |since: Instant| since.elapsed().as_secs() as i64);
    let offset = if history.has_whole_copy() { history.offset() } else { 0 };
    fields
        .add("master_host", &upstream.host)
        .add("master_port", upstream.port)
        .add("master_link_status", if is_up { "up" } else { "down" })
        .add("master_last_io_seconds_ago", if is_up { seconds(upstream.last_heard) } else { -1 })
        .flag("master_sync_in_progress", upstream.state == LinkState::Syncing)
        .add("slave_read_repl_offset", offset)
        .add("slave_repl_offset", offset);
    if !is_up {
        fields.add("master_link_down_since_seconds", upstream.down_since.map_or(-1, seconds));
    }
    fields
        .flag("replica_is_current", replication.is_current(history))
        .add("slave_priority", settings.replica_priority)
        .flag("slave_read_only", settings.replica_read_only)
        .flag("replica_announced", settings.replica_announced);
}

pub fn report(
    replication: &Replication,
    history: &History,
    settings: &Settings,
    fields: &mut Fields,
) {
    fields.add("role", if replication.is_replica() { "slave" } else { "master" });
    replication
        .upstream
        .iter()
        .for_each(|upstream| report_upstream(replication, history, settings, upstream, fields));
    fields.add("connected_slaves", replication.replicas.len());
    if settings.min_replicas_to_write > 0 {
        fields.add("min_slaves_good_slaves", good_replicas(replication, settings));
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let state = match replica.stage {
            Stage::Queued { .. } => "wait_bgsave",
            Stage::Transfer { .. } => "send_bulk",
            Stage::AwaitingAck | Stage::Online => "online",
        };
        let (ip, port, lag) =
            (&replica.handshake.ip, replica.handshake.port, replica.last_ack.elapsed().as_secs());
        fields.add(
            &format!("slave{index}"),
            format!("ip={ip},port={port},state={state},offset={},lag={lag}", replica.acked),
        );
    }
    let failover = match replication.failover {
        None => "no-failover",
        Some(Failover::WaitingForSync(_)) => "waiting-for-sync",
        Some(Failover::InProgress) => "failover-in-progress",
    };
    let (previous, left_at) = history
        .previous()
        .map_or(("0".repeat(40), -1), |(id, offset)| (id.into(), offset as i64 + 1));
    fields
        .add("master_failover_state", failover)
        .add("history_term", history.term())
        .add("master_replid", history.id())
        .add("master_replid2", previous)
        .add("master_repl_offset", history.offset())
        .add("second_repl_offset", left_at)
        .flag("repl_backlog_active", history.has_backlog())
        .add("repl_backlog_size", settings.repl_backlog_size)
        .add(
            "repl_backlog_first_byte_offset",
            history.backlog().map_or(0, |backlog| backlog.start() + 1),
        )
        .add("repl_backlog_histlen", history.backlog_bytes());
}
