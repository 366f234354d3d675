//! The connections that MIGRATE keeps to its recent targets.

use std::io::{self};
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotwise_host::Instant;
use slotwise_host::net::BlockingSocket;
use slotwise_tls::{BlockingStream, Tls};

const IDLE: Duration = Duration::from_secs(10);
const MAX_KEPT: usize = 64;

type Target = (String, u16);

/// The connections to recent targets, with when each was last used.
#[derive(Default)]
pub struct Migrations(FxHashMap<Target, (BlockingStream, Instant)>);

impl Migrations {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self) {
        self.0.retain(|_, (_, used)| used.elapsed() < IDLE);
    }

    pub fn connect(
        &mut self,
        target: &Target,
        timeout: Duration,
        tls: Option<&Tls>,
    ) -> io::Result<BlockingStream> {
        if let Some((mut stream, _)) = self.0.remove(target)
            && stream.socket().is_idle()
        {
            return stream.socket().set_timeout(timeout).map(|()| stream);
        }
        let socket = BlockingSocket::connect(&target.0, target.1, timeout)?;
        BlockingStream::open(socket, tls)
    }

    pub fn keep(&mut self, target: Target, stream: BlockingStream) {
        if self.count() < MAX_KEPT {
            self.0.insert(target, (stream, Instant::now()));
        }
    }
}
