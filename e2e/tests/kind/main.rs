//! The operator on real Kubernetes. All tests share one kind cluster.

mod backups;
mod drains;
mod installation;
mod lifecycle;
mod maintenance;
mod manifests;
mod monitoring;
mod outages;
mod scaling;
mod security;
mod upkeep;
