//! The operator with local processes: examples/demo.yaml, as `make run` gives it.

mod clients;
mod disasters;
mod lifecycle;
mod local;
mod maintenance;
mod scaling;
