//! The cluster protocol in the simulator: random seeds, and one story for each known way to fail.

mod failover;
mod membership;
mod moves;
mod partitions;
mod restarts;
mod seeds;
mod slots;
mod terms;
