//! The cluster protocol on real nodes, without an operator: one story for each known way to fail,
//! and random seeds. With any single seed in `SEEDS`, all that happens is printed.

mod chaos;
mod cluster;
mod failover;
mod membership;
mod moves;
mod partitions;
mod restarts;
mod slots;
mod terms;
