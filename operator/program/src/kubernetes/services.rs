//! The Service that clients start from, and the one that gives members their DNS names.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};

use super::owner::Owner;
use super::pod::CLIENT_PORT;

pub fn build(owner: &Owner) -> [Service; 2] {
    let port = ServicePort {
        name: Some("redis".into()),
        port: CLIENT_PORT.into(),
        ..ServicePort::default()
    };
    let clients = ServiceSpec {
        selector: Some(owner.selector()),
        ports: Some(vec![port]),
        ..ServiceSpec::default()
    };
    let members = ServiceSpec {
        cluster_ip: Some("None".into()),
        // Members have to find each other in order to become ready.
        publish_not_ready_addresses: Some(true),
        ..clients.clone()
    };
    [(owner.name.clone(), clients), (owner.headless_name(), members)].map(|(name, spec)| Service {
        metadata: owner.metadata(name),
        spec: Some(spec),
        status: None,
    })
}
