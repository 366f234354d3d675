//! A TCP relay between a replica and its primary, which a test can slow down or cut.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use slotwise_e2e::{Server, wait_until};

struct State {
    /// How many more bytes may pass from the primary.
    allowance: usize,
    streams: Vec<TcpStream>,
}

pub struct Relay {
    port: u16,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Relay {
    pub fn to(primary: &Server) -> Relay {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), primary.address());
        let state = State { allowance: usize::MAX, streams: Vec::new() };
        let relay = Relay {
            port: listener.local_addr().unwrap().port(),
            state: Arc::new((Mutex::new(state), Condvar::new())),
        };
        let state = Arc::clone(&relay.state);
        thread::spawn(move || listener.incoming().for_each(|near| _ = join(near, target, &state)));
        relay
    }

    pub fn attach(&self, replica: &Server) {
        replica.client().ok(&["REPLICAOF", "127.0.0.1", &self.port.to_string()]);
    }

    pub fn allow(&self, bytes: usize) {
        self.state.0.lock().unwrap().allowance = bytes;
        self.state.1.notify_all();
    }

    pub fn wait_until_spent(&self) {
        wait_until("the relay has passed its allowance", || {
            self.state.0.lock().unwrap().allowance == 0
        });
    }

    /// Breaks the present connections, and passes nothing on new ones until it is allowed to.
    pub fn cut(&self) {
        let mut state = self.state.0.lock().unwrap();
        state.allowance = 0;
        state.streams.drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}

fn join(
    near: io::Result<TcpStream>,
    target: SocketAddr,
    state: &Arc<(Mutex<State>, Condvar)>,
) -> io::Result<()> {
    let (mut near, mut far, state) = (near?, TcpStream::connect(target)?, Arc::clone(state));
    state.0.lock().unwrap().streams.extend([near.try_clone()?, far.try_clone()?]);
    let (mut from, mut to) = (near.try_clone()?, far.try_clone()?);
    thread::spawn(move || io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Both)));
    thread::spawn(move || -> io::Result<()> {
        let mut buffer = [0; 16 * 1024];
        while let length @ 1.. = far.read(&mut buffer)? {
            let mut open =
                state.1.wait_while(state.0.lock().unwrap(), |s| s.allowance == 0).unwrap();
            open.allowance = open.allowance.saturating_sub(length);
            drop(open);
            near.write_all(&buffer[..length])?;
        }
        near.shutdown(Shutdown::Both)
    });
    Ok(())
}
