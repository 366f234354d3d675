//! Writes to a replica's connection: a snapshot from a thread of its own, and the stream.

use std::io::{self, Write};
use std::task::Context;

use slotwise_host::{task, thread};
use tokio::sync::mpsc;
use tracing::warn;

use crate::clients::Handle;
use crate::clients::modes::Handshake;
use crate::cluster::open_slots;
use crate::execution::consequences::update_recording;
use crate::node::Node;
use crate::persistence::snapshot::{self, Snapshot};
use crate::replication::feed::{self, CHUNK};
use crate::system::wire::Wire;
use crate::system::{self, random_hex};

/// Carries a snapshot from its thread to the replica's connection.
struct Chunks(mpsc::Sender<Vec<u8>>);

impl Chunks {
    fn send(&self, chunk: &[u8]) -> io::Result<()> {
        thread::wait(self.0.send(chunk.to_vec())).or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    fn transmit(mut self, snapshot: Snapshot, handshake: &Handshake) -> io::Result<()> {
        if handshake.interleaves {
            snapshot.write_to(&mut self)?;
        } else if handshake.takes_marks {
            let mark = random_hex(40);
            self.send(format!("$EOF:{mark}\r\n").as_bytes())?;
            snapshot.write_to(&mut self)?.send(mark.as_bytes())?;
        } else {
            // This replica must be told the length first.
            let file = system::scratch_file()?;
            snapshot.write_to(&*file)?;
            self.send(format!("${}\r\n", file.size()?).as_bytes())?;
            io::copy(
                &mut io::BufReader::with_capacity(CHUNK, slotwise_host::disk::Reader::new(file, 0)),
                &mut self,
            )?;
        }
        self.send(b"")
    }
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        bytes.chunks(CHUNK).next().map_or(Ok(0), |chunk| self.send(chunk).map(|()| chunk.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sends a replica its next portion, and returns whether another could follow at once.
pub fn pump(
    node: &mut Node,
    client: Handle,
    wire: &mut Wire,
    cx: &mut Context,
) -> io::Result<bool> {
    let Some(index) = node.replication.index_of(client) else { return Ok(false) };
    if let Some(handshake) = feed::admit_transfer(&node.replication, &mut node.history, index) {
        update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        if let Some(mut opened) = snapshot::open(&mut node.subject()) {
            node.cluster
                .iter()
                .for_each(|cluster| opened.snapshot.name_open_slots(open_slots::describe(cluster)));
            let (sender, chunks) = mpsc::channel(8);
            let transmit = move |snapshot| Chunks(sender).transmit(snapshot, &handshake);
            let sending = super::snapshot::write(node.shared, opened, transmit);
            let name = feed::begin_transfer(
                &mut node.replication,
                &mut node.history,
                index,
                chunks,
                &mut wire.reply,
            );
            task::spawn(async move {
                if let Err(error) = sending.await {
                    warn!("The full sync of {name} has stopped: {error}");
                }
            });
        }
    }
    let before = wire.unsent();
    if !feed::fill(&mut node.replication, &node.history, index, before, wire.reply.bytes_mut(), cx)
    {
        return Err(io::Error::other("the snapshot failed"));
    }
    let (added, sent) = (wire.unsent() - before, wire.flush(cx)?);
    node.stats.counts.replication_output_bytes += sent as u64;
    Ok(feed::note_sent(
        &mut node.replication,
        &mut node.history,
        &mut node.clients,
        index,
        added,
        sent,
    ) && wire.unsent() == 0)
}
