//! The operator on real Kubernetes. All tests share one kind cluster and take turns on it.

mod drains;
mod installation;
mod kubernetes;
mod lifecycle;
mod maintenance;
mod manifests;
mod redis_cluster;
mod scaling;
