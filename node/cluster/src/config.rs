//! The settings that the protocol reads.

use std::num::NonZeroU64;

use crate::{Address, Millis};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// What peers and clients are told. With an empty host, peers use the one that they see.
    pub address: Address,
    /// Whether the bus uses TLS. The first client port of every address is then the one for TLS.
    pub tls: bool,
    pub tls_replication: bool,
    pub hostname: String,
    pub human_name: String,
    pub endpoint_type: EndpointType,
    pub identity: Option<Identity>,
    pub node_timeout: Millis,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_shard_pubsub_when_down: bool,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
    pub replica_no_failover: bool,
    pub replica_validity_factor: u64,
    pub replica_ping_period: Millis,
    /// Whether a primary that looks crashed is replaced without the node timeout.
    pub fast_failover: bool,
    pub disabled: Option<Guard>,
}

/// A rule that the simulator can take out, to show that it would notice the absence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    OneVote,
    Patience,
    Term,
    Fence,
    Promise,
    Pulse,
}

impl Guard {
    pub const NAMED: [(&str, Guard); 6] = [
        ("one vote in an epoch", Guard::OneVote),
        ("unknown is not empty", Guard::Patience),
        ("nobody goes back a term", Guard::Term),
        ("the fence", Guard::Fence),
        ("a vote is a promise", Guard::Promise),
        ("a heartbeat means service", Guard::Pulse),
    ];
}

impl Config {
    /// Redis's defaults.
    pub fn new(address: Address) -> Config {
        Config {
            address,
            tls: false,
            tls_replication: false,
            hostname: String::new(),
            human_name: String::new(),
            endpoint_type: EndpointType::Ip,
            identity: None,
            node_timeout: 15_000,
            require_full_coverage: true,
            allow_reads_when_down: false,
            allow_shard_pubsub_when_down: true,
            allow_replica_migration: true,
            migration_barrier: 1,
            replica_no_failover: false,
            replica_validity_factor: 10,
            replica_ping_period: 10_000,
            fast_failover: true,
            disabled: None,
        }
    }
}

/// How redirections and CLUSTER SLOTS name a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    /// No name: the client is to use the host that it already talks to.
    Unknown,
}

/// A digest of the cluster's name. It keeps clusters apart by accident, not against an attacker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity(pub NonZeroU64);

impl Identity {
    /// The FNV-1a hash of a name, unless that is empty.
    pub fn of(name: &str) -> Option<Identity> {
        let hash = name.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
        });
        (!name.is_empty()).then(|| Identity(NonZeroU64::new(hash).unwrap_or(NonZeroU64::MIN)))
    }
}
