//! The replica's side, once it is in step: applies the primary's stream and acknowledges it.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::time::Duration;

use slotwise_host::{Instant, task, time};
use slotwise_resp::{Request, Requests};

use super::full_sync::Spool;
use super::link::{self, Link};
use crate::clients::{Closing, Handle};
use crate::execution::apply;
use crate::execution::effects::report_to_bus;
use crate::node::{Node, Shared};
use crate::persistence;
use crate::replication::upstream;

const ACK_EVERY: Duration = Duration::from_secs(1);

pub async fn follow(
    shared: Shared,
    link: Link,
    source: Handle,
    spool: Spool,
) -> io::Result<Infallible> {
    let (requests, unfinished) = (Requests::default(), Vec::new());
    Stream { shared, link, source, spool, requests, unfinished }.follow().await
}

struct Stream {
    shared: Shared,
    link: Link,
    source: Handle,
    spool: Spool,
    requests: Requests,
    /// The bytes of a transaction so far. The offset moves past it only as a whole.
    unfinished: Vec<u8>,
}

impl Stream {
    async fn follow(mut self) -> io::Result<Infallible> {
        let ack_wanted = self.shared.with(|node| node.replication.ack_bell()).unwrap_or_default();
        let (mut checks, mut acked) =
            (time::Ticker::new(Duration::from_millis(100)), Instant::now());
        ack_wanted.notify_one();
        loop {
            let congested = self.shared.with(|node| {
                persistence::is_congested(&node.persistence, &node.store)
                    || node.replication.is_congested()
            });
            let busy = congested
                || self.apply()?
                || self.spool.refill(&mut self.link, &mut self.requests).await?;
            let wants_ack = tokio::select! {
                biased;
                () = ack_wanted.notified() => true,
                _ = checks.tick() => self.check().map(|()| acked.elapsed() >= ACK_EVERY)?,
                () = time::sleep(Duration::from_millis(1)), if congested => false,
                () = task::yield_now(), if busy && !congested => false,
                read = self.link.read_into(&mut self.requests), if !busy => read.map(|bytes| self.heard(bytes)).map(|()| false)?,
            };
            if wants_ack {
                self.acknowledge().await?;
                acked = Instant::now();
            }
        }
    }

    fn heard(&self, bytes: usize) {
        self.shared.with(|node| {
            node.stats.counts.replication_input_bytes += bytes as u64;
            node.replication.note_sign_of_life();
        });
    }

    /// Returns whether there are more commands to apply.
    fn apply(&mut self) -> io::Result<bool> {
        let (source, unfinished) = (self.source, &mut self.unfinished);
        let pass_on = |node: &mut Node, request: Request| {
            upstream::pass_on(
                &mut node.replication,
                &mut node.history,
                &node.clients[source],
                request.raw(),
                unfinished,
            );
            Ok(())
        };
        self.shared.with(|node| {
            if node.clients[source].closing != Closing::No {
                return Err(io::Error::other("the link was closed by CLIENT KILL"));
            }
            let before = node.history.offset();
            let more = apply::apply(node, source, &mut self.requests, pass_on)
                .inspect_err(|_| node.history.lose_place());
            if node.history.offset() != before {
                node.clients[source].last_active = Instant::now();
                node.replication.note_sign_of_life();
            }
            report_to_bus(node);
            more.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))
        })
    }

    fn check(&mut self) -> io::Result<()> {
        if self.requests.buffered() == 0 {
            self.requests.shrink();
        }
        self.shared.with(|node| {
            if node.replication.primary_is_silent(&node.settings) {
                return Err(link::silent());
            }
            Ok(())
        })
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        let (offset, synced) = self.shared.with(|node| {
            (node.history.offset(), node.persistence.aof.synced_offset(node.history.offset()))
        });
        let mut command = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        command.extend(synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        self.link.send(&command).await
    }
}
