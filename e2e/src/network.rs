//! Relays on loopback in front of a cluster's members, so that a test can disturb their links.
//!
//! Each member announces its relay's ports. Clients that dial a member's own port are not disturbed.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Cluster, ClusterBuilder, Ports, Server, wait_for};

/// Where the header of a message on the bus names its sender.
const SENDER: Range<usize> = 40..80;
/// A slow link carries one piece in each pause: about 200 KB a second.
const PIECE: usize = 8192;
const PAUSE: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Plane {
    /// The links of the cluster bus to and from a member.
    Bus,
    /// The links to a member's client port: from its replicas, and from the sources of slot moves.
    Data,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flow {
    Free,
    Slow,
    /// Nothing passes, not even the end of a connection, until the flow is restored.
    Cut,
}

struct Link {
    plane: Plane,
    /// The member that was dialled, and the one that dialled if that is known.
    members: [usize; 2],
    ends: [TcpStream; 2],
}

#[derive(Default)]
struct State {
    flows: HashMap<(usize, Plane), Flow>,
    links: Vec<Weak<Link>>,
    ids: Vec<String>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Network {
    shared: Arc<Shared>,
    /// Each member's relay ports, and its own client and bus addresses.
    members: Vec<(Ports, SocketAddr, SocketAddr)>,
    listeners: HashMap<(usize, Plane), Listener>,
}

impl Network {
    /// Starts and forms a cluster whose members reach each other only through relays.
    #[track_caller]
    pub fn form(builder: ClusterBuilder) -> (Cluster, Network) {
        let mut cluster = builder.start_apart();
        let mut network =
            Network { shared: Arc::default(), members: Vec::new(), listeners: HashMap::new() };
        for (member, server) in cluster.iter_mut().enumerate() {
            let ports = Ports::reserve(1);
            server.reconfigure("cluster-announce-port", ports.first());
            server.reconfigure("cluster-announce-bus-port", ports.first() + 10_000);
            network.members.push((ports, server.address(), server.bus_address()));
            network.open(member);
        }
        network.shared.lock().ids = cluster.iter().map(Server::id).collect();
        cluster.form();
        (cluster, network)
    }

    pub fn set(&self, member: usize, plane: Plane, flow: Flow) {
        self.shared.lock().flows.insert((member, plane), flow);
        self.shared.changed.notify_all();
    }

    /// Lets every link flow freely.
    pub fn restore(&self) {
        self.shared.lock().flows.clear();
        self.shared.changed.notify_all();
    }

    /// Breaks the present links. New ones can be made at once.
    pub fn reset(&self, member: usize, plane: Plane) {
        let links: Vec<_> = self.shared.lock().links.iter().filter_map(Weak::upgrade).collect();
        let hit = links.iter().filter(|link| link.plane == plane && link.members.contains(&member));
        hit.for_each(|link| link.close());
    }

    /// Refuses new links, as the port of a dead process does.
    pub fn refuse(&mut self, member: usize, plane: Plane) {
        self.listeners.remove(&(member, plane));
    }

    /// Accepts links on both planes again.
    pub fn open(&mut self, member: usize) {
        let (ports, data, bus) = &self.members[member];
        for (plane, offset, target) in [(Plane::Data, 0, *data), (Plane::Bus, 10_000, *bus)] {
            let shared = Arc::clone(&self.shared);
            self.listeners.entry((member, plane)).or_insert_with(|| {
                Listener::on(ports.first() + offset, move |near| {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.relay(near, target, member, plane));
                })
            });
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.restore();
    }
}

impl Link {
    fn close(&self) {
        self.ends.iter().for_each(|end| _ = end.shutdown(Shutdown::Both));
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn relay(
        &self,
        mut near: TcpStream,
        target: SocketAddr,
        member: usize,
        plane: Plane,
    ) -> io::Result<()> {
        let (far, mut head) = (TcpStream::connect(target)?, Vec::new());
        [&near, &far].into_iter().try_for_each(|end| end.set_nodelay(true))?;
        if plane == Plane::Bus {
            head.resize(SENDER.end, 0);
            near.read_exact(&mut head)?;
        }
        let mut state = self.lock();
        let caller = state.ids.iter().position(|id| head.get(SENDER) == Some(id.as_bytes()));
        let link = Arc::new(Link {
            plane,
            members: [member, caller.unwrap_or(member)],
            ends: [near, far],
        });
        state.links.retain(|link| link.strong_count() > 0);
        state.links.push(Arc::downgrade(&link));
        drop(state);
        let [near, far] = &link.ends;
        thread::scope(|scope| {
            scope.spawn(|| self.carry(&link, head.chain(near), far));
            self.carry(&link, far, near);
        });
        Ok(())
    }

    /// Passes on the end of one direction alone, so that what is under way in the other arrives.
    fn carry(&self, link: &Link, mut from: impl Read, mut to: &TcpStream) {
        let mut piece = [0; PIECE];
        let flow = |state: &State| {
            link.members
                .iter()
                .filter_map(|&member| state.flows.get(&(member, link.plane)))
                .max()
                .copied()
        };
        loop {
            let length = from.read(&mut piece).unwrap_or(0);
            let state =
                self.changed.wait_while(self.lock(), |state| flow(state) == Some(Flow::Cut));
            if state.is_ok_and(|state| flow(&state) == Some(Flow::Slow)) {
                thread::sleep(PAUSE);
            }
            if length == 0 || to.write_all(&piece[..length]).is_err() {
                let _ = to.shutdown(Shutdown::Write);
                return;
            }
        }
    }
}

/// Listens until it is dropped.
struct Listener {
    address: SocketAddr,
    closing: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    fn on(port: u16, serve: impl Fn(TcpStream) + Send + 'static) -> Listener {
        let (address, closing) = ((Ipv4Addr::LOCALHOST, port).into(), Arc::<AtomicBool>::default());
        // A child that is just starting may hold a copy of the last listener for a moment.
        let socket = wait_for("the relay's port is free", || TcpListener::bind(address).ok());
        let closed = Arc::clone(&closing);
        let thread = thread::spawn(move || {
            socket.incoming().take_while(|_| !closed.load(SeqCst)).flatten().for_each(serve)
        });
        Listener { address, closing, thread: Some(thread) }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.closing.store(true, SeqCst);
        // A last caller wakes the thread.
        let _ = TcpStream::connect(self.address);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
