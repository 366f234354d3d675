//! CLUSTER INFO, NODES, SLOTS, SHARDS and LINKS. Clients compare the answers of different nodes,
//! so everything comes in an order that does not depend on who is asked.

use std::collections::BTreeMap;
use std::fmt::Display;

use slotwise_cluster::{Cluster, EndpointType, Health, Member, NodeId, Traffic, View};
use slotwise_resp::Reply;

use crate::queue::Queues;

pub(super) fn by_id<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<&'a Member> {
    let mut members: Vec<_> = members.collect();
    members.sort_by_key(|member| member.id);
    members
}

pub(super) fn info(cluster: &Cluster, identity: &str, overflows: u64) -> String {
    let (view, slots) = (cluster.view(), cluster.view().slots());
    let count = |wanted: fn(&Member) -> bool| -> usize {
        slots.owners().filter(|&id| wanted(&view[id])).map(|id| slots.of(id).len()).sum()
    };
    let mut text = String::new();
    let mut line = |name: &str, value: &dyn Display| text += &format!("{name}:{value}\r\n");
    line("cluster_state", &if cluster.is_ok() { "ok" } else { "fail" });
    line("cluster_slots_assigned", &slots.assigned());
    line("cluster_slots_ok", &count(Member::is_up));
    line("cluster_slots_pfail", &count(|owner| owner.health == Health::Suspected));
    line("cluster_slots_fail", &count(Member::is_failed));
    line("cluster_known_nodes", &view.members().len());
    line("cluster_size", &slots.owners().len());
    line("cluster_current_epoch", &view.current_epoch());
    line("cluster_my_epoch", &view.leader_of(view.myself()).config_epoch);
    let mut traffic = |direction, traffic: &Traffic| {
        for (kind, count) in traffic.by_kind().filter(|&(_, count)| count > 0) {
            line(&format!("cluster_stats_messages_{}_{direction}", kind.name()), &count);
        }
        let total: u64 = traffic.by_kind().map(|(_, count)| count).sum();
        line(&format!("cluster_stats_messages_{direction}"), &total);
    };
    traffic("sent", cluster.sent());
    traffic("received", cluster.received());
    line("total_cluster_links_buffer_limit_exceeded", &overflows);
    cluster.awaited().iter().for_each(|id| line("cluster_awaited_node", id));
    if !identity.is_empty() {
        line("cluster_identity", &identity);
    }
    text
}

pub(super) fn nodes(cluster: &Cluster, tls: bool) -> String {
    let members = by_id(cluster.view().members().iter());
    members.into_iter().map(|member| cluster.describe_for(member, tls) + "\n").collect()
}

/// Each primary, followed by its replicas.
fn teams(view: &View) -> BTreeMap<NodeId, Vec<&Member>> {
    let mut members = by_id(view.members().iter().filter(|member| member.handshake.is_none()));
    members.sort_by_key(|member| !member.is_primary());
    let mut teams = BTreeMap::<_, Vec<_>>::new();
    for member in members {
        teams.entry(view.leader_of(member).id).or_default().push(member);
    }
    teams
}

pub(super) fn slots(cluster: &Cluster, tls: bool, reply: &mut Reply) {
    let (view, slots) = (cluster.view(), cluster.view().slots());
    let mut teams = teams(view);
    for team in teams.values_mut() {
        team.retain(|member| member.is_primary() || !member.is_failed() && member.has_copy());
    }
    let ranges = slots.owners().flat_map(|id| slots.of(id).ranges().map(move |range| (range, id)));
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort();
    reply.array(ranges.len());
    for ((first, last), owner) in ranges {
        reply.array(2 + teams[&owner].len());
        reply.count(first.index());
        reply.count(last.index());
        for member in &teams[&owner] {
            slots_entry(member, view.port(member, tls), cluster.config().endpoint_type, reply);
        }
    }
}

fn slots_entry(member: &Member, port: u16, endpoint: EndpointType, reply: &mut Reply) {
    reply.array(4);
    reply.bulk_or_null((endpoint != EndpointType::Unknown).then(|| member.endpoint(endpoint)));
    reply.int(port.into());
    reply.bulk(member.id.as_bytes());
    let ip = endpoint != EndpointType::Ip;
    let hostname = endpoint != EndpointType::Hostname && !member.hostname.is_empty();
    reply.map(usize::from(ip) + usize::from(hostname));
    if ip {
        reply.field("ip").bulk(member.address.host.as_str());
    }
    if hostname {
        reply.field("hostname").bulk(&member.hostname);
    }
}

pub(super) fn shards(cluster: &Cluster, reply: &mut Reply) {
    let (view, slots) = (cluster.view(), cluster.view().slots());
    let mut teams: Vec<_> = teams(view).into_iter().collect();
    teams.sort_by_key(|&(id, _)| (!slots.is_owner(id), slots.of(id).iter().next()));
    // A primary that has failed and been replaced is still listed with its shard.
    let mut shards: Vec<(NodeId, Vec<&Member>)> = Vec::new();
    for (id, team) in teams {
        let shard = view.shard_of(&view[id]);
        match shards.iter_mut().find(|(leader, _)| view.shard_of(&view[*leader]) == shard) {
            Some((_, members)) if !slots.is_owner(id) => members.extend(team),
            _ => shards.push((id, team)),
        }
    }
    reply.array(shards.len());
    for (leader, members) in shards {
        reply.map(2);
        reply.field("slots").array(2 * slots.of(leader).ranges().count());
        for (first, last) in slots.of(leader).ranges() {
            reply.count(first.index());
            reply.count(last.index());
        }
        reply.field("nodes").array(members.len());
        for member in members {
            shards_entry(view, member, cluster.config().endpoint_type, reply);
        }
    }
}

fn shards_entry(view: &View, member: &Member, endpoint: EndpointType, reply: &mut Reply) {
    let ports = [("port", view.port(member, false)), ("tls-port", view.port(member, true))];
    let ports = ports.into_iter().filter(|&(_, port)| port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!member.hostname.is_empty()));
    reply.field("id").bulk(member.id.as_bytes());
    ports.for_each(|(name, port)| reply.field(name).int(port.into()));
    reply.field("ip").bulk(member.address.host.as_str());
    reply.field("endpoint").bulk(member.endpoint(endpoint));
    if !member.hostname.is_empty() {
        reply.field("hostname").bulk(&member.hostname);
    }
    reply.field("role").bulk(if member.is_primary() { "master" } else { "replica" });
    reply.field("replication-offset").int(member.offset as i64);
    reply.field("health").bulk(match member {
        _ if member.is_failed() => "fail",
        _ if member.is_primary() || member.has_copy() => "online",
        _ => "loading",
    });
}

pub(super) fn links(cluster: &Cluster, queues: &Queues, reply: &mut Reply) {
    let named = cluster.links().filter_map(|(id, link)| Some((link.member?, id, link)));
    let mut links: Vec<_> = named.collect();
    links.sort_by_key(|(member, _, link)| (*member, !link.is_outbound()));
    reply.array(links.len());
    for (member, id, link) in links {
        let bytes = queues.bytes(id);
        reply.map(6);
        reply.field("direction").bulk(if link.is_outbound() { "to" } else { "from" });
        reply.field("node").bulk(member.as_bytes());
        reply.field("create-time").int(link.created.0 as i64);
        reply.field("events").bulk(if bytes > 0 { "rw" } else { "r" });
        reply.field("send-buffer-allocated").count(bytes);
        reply.field("send-buffer-used").count(bytes);
    }
}
