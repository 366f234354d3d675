//! A cluster client that keeps trying until some node answers for the key.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::ClientConfig;
use slotwise_resp::Value;
use slotwise_slot::Slot;

use crate::{Client, wait_for};

/// A command may run twice if a connection breaks, so use ones that are safe to repeat.
#[derive(Debug)]
pub struct Router {
    seeds: Vec<SocketAddr>,
    owners: HashMap<Slot, SocketAddr>,
    clients: HashMap<SocketAddr, Client>,
    tls: Option<Arc<ClientConfig>>,
}

impl Router {
    pub fn new(seeds: impl IntoIterator<Item = SocketAddr>) -> Router {
        let seeds = seeds.into_iter().collect();
        Router { seeds, owners: HashMap::new(), clients: HashMap::new(), tls: None }
    }

    pub(crate) fn with_tls(self, tls: Option<Arc<ClientConfig>>) -> Router {
        Router { tls, ..self }
    }

    /// Runs a command whose first argument is its key.
    #[track_caller]
    pub fn call(&mut self, arguments: &[impl AsRef<[u8]>]) -> Value {
        let slot = Slot::of(arguments[1].as_ref());
        wait_for(&format!("a node serves slot {slot}"), || {
            let reply = self.attempt(slot, arguments);
            if reply.is_none() {
                self.owners.remove(&slot);
                self.seeds.rotate_left(1);
            }
            reply
        })
    }

    fn attempt(&mut self, slot: Slot, arguments: &[impl AsRef<[u8]>]) -> Option<Value> {
        let (mut address, mut asking) = (*self.owners.get(&slot).unwrap_or(&self.seeds[0]), false);
        for _ in 0..4 {
            let Ok(reply) = self.ask(address, asking, arguments) else {
                self.clients.remove(&address);
                return None;
            };
            let Value::Error(error) = &reply else { return Some(reply) };
            match error.split(' ').collect::<Vec<_>>().as_slice() {
                [kind @ ("MOVED" | "ASK"), _, target] => {
                    let (ip, port) = target.rsplit_once(':')?;
                    address = SocketAddr::new(ip.parse().ok()?, port.parse().ok()?);
                    asking = *kind == "ASK";
                    if !asking {
                        self.owners.insert(slot, address);
                    }
                }
                ["CLUSTERDOWN" | "TRYAGAIN" | "LOADING" | "UNBLOCKED", ..] => return None,
                _ => return Some(reply),
            }
        }
        None
    }

    fn ask(
        &mut self,
        address: SocketAddr,
        asking: bool,
        arguments: &[impl AsRef<[u8]>],
    ) -> io::Result<Value> {
        let client = match self.clients.entry(address) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Client::try_connect_with(address, self.tls.as_ref())?)
            }
        };
        if asking {
            client.try_call(&["ASKING"])?;
        }
        client.try_call(arguments)
    }
}
