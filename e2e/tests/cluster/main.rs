//! Clusters of real processes: ours alone, and ours among stock servers.

mod bus_port;
mod commands;
mod failover;
mod identity;
mod mixed;
mod publishing;
mod stock_cli;

use slotwise_e2e::workload;
