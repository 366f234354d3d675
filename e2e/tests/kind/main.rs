//! The operator on real Kubernetes. All tests share one kind cluster.

mod drains;
mod installation;
mod lifecycle;
mod maintenance;
mod manifests;
mod outages;
mod scaling;
mod upkeep;
