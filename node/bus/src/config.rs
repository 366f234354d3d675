//! The protocol's settings, taken from the server's.

use std::net::IpAddr;

use slotwise_cluster::{Address, Config, EndpointType, Guard, Host, Identity};
use slotwise_host::machine;
use slotwise_settings::{self as settings, Settings};

/// The client port of the same kind as the bus.
pub(crate) fn client_port(settings: &Settings) -> u16 {
    if settings.tls_cluster { settings.tls_port } else { settings.port }
}

pub(crate) fn bus_port(settings: &Settings) -> Option<u16> {
    match settings.cluster_port {
        0 => client_port(settings).checked_add(Address::BUS_OFFSET),
        port => Some(port),
    }
}

/// Peers take a link's source for its node's address, so a node bound to one address dials from it.
pub(crate) fn source_address(settings: &Settings) -> Option<IpAddr> {
    let [only] = settings.bind.as_slice() else { return None };
    only.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified())
}

pub(crate) fn protocol_config(settings: &Settings) -> Config {
    let announced = |port, real| if port == 0 { real } else { port };
    let host = Host::parse(&settings.cluster_announce_ip).unwrap_or_else(|| {
        tracing::warn!("Ignoring cluster-announce-ip, which is not an address of up to 45 bytes");
        Host::UNKNOWN
    });
    let plain = announced(settings.cluster_announce_port, settings.port);
    let tls = announced(settings.cluster_announce_tls_port, settings.tls_port);
    let (port, secondary_port) = if settings.tls_cluster { (tls, plain) } else { (plain, tls) };
    let bus_port =
        announced(settings.cluster_announce_bus_port, bus_port(settings).unwrap_or_default());
    Config {
        address: Address { host, port, bus_port, secondary_port },
        tls: settings.tls_cluster,
        tls_replication: settings.tls_replication,
        hostname: settings.cluster_announce_hostname.clone(),
        human_name: settings.cluster_announce_human_nodename.clone(),
        endpoint_type: match settings.cluster_preferred_endpoint_type {
            settings::EndpointType::Ip => EndpointType::Ip,
            settings::EndpointType::Hostname => EndpointType::Hostname,
            settings::EndpointType::Unknown => EndpointType::Unknown,
        },
        identity: Identity::of(&settings.cluster_identity),
        // The bound keeps every multiple of it from overflowing.
        node_timeout: settings.cluster_node_timeout.clamp(1, u32::MAX.into()),
        require_full_coverage: settings.cluster_require_full_coverage,
        allow_reads_when_down: settings.cluster_allow_reads_when_down,
        allow_shard_pubsub_when_down: settings.cluster_allow_pubsubshard_when_down,
        allow_replica_migration: settings.cluster_allow_replica_migration,
        migration_barrier: settings.cluster_migration_barrier,
        replica_no_failover: settings.cluster_replica_no_failover,
        replica_validity_factor: settings.cluster_replica_validity_factor,
        replica_ping_period: settings.repl_ping_replica_period.saturating_mul(1000),
        fast_failover: settings.cluster_fast_failover,
        disabled: Guard::NAMED
            .into_iter()
            .find(|(name, _)| machine::disables(name))
            .map(|(_, guard)| guard),
    }
}
