//! Who may talk to a node, and who can read along.

mod bus_secret;
mod tls;
