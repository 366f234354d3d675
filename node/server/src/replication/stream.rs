//! The replica's side, once it is in step: applies the primary's stream and acknowledges it.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use slotwise_resp::{Request, Requests};

use super::Copy;
use super::connection::{Link, silent};
use super::full_sync::Spool;
use crate::clients::Closing;
use crate::prelude::*;
use crate::{cluster, execution, persistence};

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

fn note_sign_of_life(node: &mut Node) {
    if let Some(upstream) = &mut node.replication.upstream {
        upstream.last_heard = Instant::now();
    }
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
        let ack_wanted = self
            .shared
            .with(|node| {
                node.replication.upstream.as_ref().map(|upstream| Rc::clone(&upstream.ack_wanted))
            })
            .unwrap_or_default();
        let (mut checks, mut acked) =
            (slotwise_host::time::Ticker::new(Duration::from_millis(100)), Instant::now());
        ack_wanted.notify_one();
        loop {
            let congested = self
                .shared
                .with(|node| persistence::is_congested(node) || node.replication.is_congested());
            let busy = congested
                || self.apply()?
                || self.spool.refill(&mut self.link, &mut self.requests).await?;
            let wants_ack = tokio::select! {
                biased;
                () = ack_wanted.notified() => true,
                _ = checks.tick() => self.check().map(|()| acked.elapsed() >= ACK_EVERY)?,
                () = slotwise_host::time::sleep(Duration::from_millis(1)), if congested => false,
                () = slotwise_host::task::yield_now(), if busy && !congested => false,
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
            note_sign_of_life(node);
        });
    }

    /// Returns whether there are more commands to apply.
    fn apply(&mut self) -> io::Result<bool> {
        let (source, unfinished) = (self.source, &mut self.unfinished);
        let pass_on = |node: &mut Node, request: Request| {
            if node.clients[source].transaction.is_some() {
                unfinished.extend_from_slice(request.raw());
            } else {
                if !unfinished.is_empty() {
                    node.replication.append(&std::mem::take(unfinished));
                }
                node.replication.append(request.raw());
                node.replication.database = node.clients[source].database;
            }
            Ok(())
        };
        self.shared.with(|node| {
            if node.clients[source].closing != Closing::No {
                return Err(io::Error::other("the link was closed by CLIENT KILL"));
            }
            let before = node.replication.offset();
            let more = execution::apply(node, source, &mut self.requests, pass_on)
                .inspect_err(|_| node.replication.copy = Copy::Unrelated);
            if node.replication.offset() != before {
                node.clients[source].last_active = Instant::now();
                note_sign_of_life(node);
            }
            cluster::report(node);
            more.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))
        })
    }

    fn check(&mut self) -> io::Result<()> {
        if self.requests.buffered() == 0 {
            self.requests.shrink();
        }
        self.shared.with(|node| {
            let silence = node
                .replication
                .upstream
                .as_ref()
                .map_or(0, |upstream| upstream.last_heard.elapsed().as_secs());
            if silence > node.settings.repl_timeout {
                return Err(silent());
            }
            Ok(())
        })
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        let (offset, synced) = self.shared.with(|node| {
            (
                node.replication.offset(),
                node.persistence.aof.synced_offset(node.replication.offset()),
            )
        });
        let mut command = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        command.extend(synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        self.link.send(&command).await
    }
}
