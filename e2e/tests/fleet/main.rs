//! The operator as a local process before a real API server, with many clusters of simulated members.

// Only Linux has a whole network on loopback, and tells a process's peak memory in `/proc`.
#![cfg(target_os = "linux")]

mod api;
mod hundred;
mod lease;
mod members;
mod operator;
