//! TCP between the machines. It delays, cuts, resets and refuses, for each kind of traffic apart.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slotwise_host::machine::{Connection, Port};
use slotwise_host::time::sleep;
use tokio::io::ReadBuf;

use crate::scheduler::{self, Event, now};
use crate::{Host, PORT, chance, elections};

/// How much may be on its way or unread.
const WINDOW: usize = 64 << 10;
const SEGMENT: usize = 16 << 10;
/// A slow link delivers in small pieces, so that a long reply is seen to begin before it ends.
const SLOW_SEGMENT: usize = 512;
const REDIAL: Duration = Duration::from_millis(250);
const DIALS: u32 = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Bus,
    /// All else between nodes: replication and slot moves.
    Replication,
    Clients,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// Nothing arrives until it is mended, and then all does.
    Cut,
    /// New connections are refused, and whoever sends on an open one is reset.
    Reject,
    /// It carries this many bytes a second.
    Slow(u32),
    /// Everything takes this much longer.
    Late(Duration),
}

/// Trouble for what one host sends to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub traffic: Traffic,
    pub from: Host,
    pub to: Host,
    pub trouble: Trouble,
}

enum Packet {
    Bytes(Vec<u8>),
    End,
    Reset,
}

/// One end of a connection, with what is on its way to it.
struct End {
    host: Host,
    address: SocketAddr,
    flying: VecDeque<(Duration, Packet)>,
    arrived: VecDeque<u8>,
    /// The bytes that are flying or have arrived.
    unread: usize,
    has_ended: bool,
    is_reset: bool,
    is_closed: bool,
    /// Nothing reaches it any more, whatever is mended.
    is_deaf: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

struct Link {
    traffic: Traffic,
    ends: [End; 2],
    /// It carries nothing more, whatever is mended.
    is_lost: bool,
}

#[derive(Default)]
struct Backlog {
    id: u64,
    waiting: VecDeque<u64>,
    waker: Option<Waker>,
}

type Rewriter = Box<dyn Fn(Host, Host, &mut Vec<u8>)>;

#[derive(Default)]
struct Network {
    latency: Duration,
    distance: Duration,
    faults: Vec<Fault>,
    rewriter: Option<Rewriter>,
    links: BTreeMap<u64, Link>,
    ports: BTreeMap<(Host, u16), Backlog>,
    last_id: u64,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
}

fn with<T>(act: impl FnOnce(&mut Network) -> T) -> T {
    NETWORK.with_borrow_mut(act)
}

pub(crate) fn reset() {
    drop(NETWORK.take());
}

/// Sets the longest that a packet takes.
pub fn set_latency(longest: Duration) {
    with(|network| network.latency = longest);
}

/// Adds this to every packet between two nodes. A story can so watch them faster than they talk.
pub fn set_distance(distance: Duration) {
    with(|network| network.distance = distance);
}

/// Lets a story change the bytes that the first host writes to the second on the bus.
pub fn rewrite_bus(rewriter: impl Fn(Host, Host, &mut Vec<u8>) + 'static) {
    with(|network| network.rewriter = Some(Box::new(rewriter)));
}

pub fn add(fault: Fault) {
    with(|network| network.faults.push(fault));
}

pub fn mend(which: impl Fn(&Fault) -> bool) {
    with(|network| network.faults.retain(|fault| !which(fault)));
    retransmit();
}

/// Resets the open connections between two hosts, at once and at the ends that are listed.
pub fn reset_links(traffic: Traffic, hosts: [Host; 2], at: &[Host]) {
    with(|network| {
        for link in network.links.values_mut().filter(|link| link.joins(traffic, hosts)) {
            link.ends.iter_mut().filter(|end| at.contains(&end.host)).for_each(End::reset);
        }
    });
}

/// The open connections between two hosts fall silent for good. New ones work.
pub fn lose_links(traffic: Traffic, hosts: [Host; 2]) {
    with(|network| {
        network.links.values_mut().for_each(|link| link.is_lost |= link.joins(traffic, hosts));
    });
}

/// The open connections that one host has made to another lose all that it sends, and report nothing.
pub fn swallow(traffic: Traffic, from: Host, to: Host) {
    with(|network| {
        for link in network.links.values_mut().filter(|link| link.joins(traffic, [from, to])) {
            link.ends[1].is_deaf |= link.ends[0].host == from;
        }
    });
}

/// Has everything that was held up try again.
pub(crate) fn retransmit() {
    with(|network| {
        for (&id, link) in &network.links {
            for side in (0..2).filter(|&side| !link.ends[side].flying.is_empty()) {
                plan_arrival(now() + chance::up_to(Duration::from_millis(20)), id, side);
            }
        }
    });
}

/// The host's process has ended.
pub(crate) fn close_all(host: Host) {
    with(|network| {
        network.ports.retain(|&(owner, _), _| owner != host);
        for id in network.links.keys().copied().collect::<Vec<_>>() {
            for side in 0..2 {
                if network.links.get(&id).is_some_and(|link| link.ends[side].host == host) {
                    network.close(id, side);
                }
            }
        }
    });
}

fn plan_arrival(time: Duration, id: u64, side: usize) {
    scheduler::plan(time, Event::Call(Box::new(move || with(|network| network.arrive(id, side)))));
}

fn wake(waker: &mut Option<Waker>) {
    waker.take().into_iter().for_each(Waker::wake);
}

impl Link {
    fn joins(&self, traffic: Traffic, [one, other]: [Host; 2]) -> bool {
        let hosts = self.ends.each_ref().map(|end| end.host);
        self.traffic == traffic && (hosts == [one, other] || hosts == [other, one])
    }
}

impl End {
    fn new(host: Host, port: u16) -> End {
        End {
            host,
            address: SocketAddr::new(host.ip(), port),
            flying: VecDeque::new(),
            arrived: VecDeque::new(),
            unread: 0,
            has_ended: false,
            is_reset: false,
            is_closed: false,
            is_deaf: false,
            reader: None,
            writer: None,
        }
    }

    fn reset(&mut self) {
        self.is_reset = true;
        wake(&mut self.reader);
        wake(&mut self.writer);
    }

    fn is_reachable(&self) -> bool {
        !self.host.is_off() && self.host.ip() == self.address.ip()
    }
}

impl Network {
    fn troubles(&self, traffic: Traffic, from: Host, to: Host) -> impl Iterator<Item = Trouble> {
        let applies =
            move |fault: &&Fault| (fault.traffic, fault.from, fault.to) == (traffic, from, to);
        self.faults.iter().filter(applies).map(|fault| fault.trouble)
    }

    fn has(&self, trouble: Trouble, traffic: Traffic, from: Host, to: Host) -> bool {
        self.troubles(traffic, from, to).any(|found| found == trouble)
    }

    fn delay(&self, traffic: Traffic) -> Duration {
        let distance = if traffic == Traffic::Clients { Duration::ZERO } else { self.distance };
        Duration::from_micros(20) + distance + chance::up_to(self.latency)
    }

    fn segment_size(&self, id: u64, side: usize) -> usize {
        let Link { traffic, ends, .. } = &self.links[&id];
        let mut troubles = self.troubles(*traffic, ends[side].host, ends[1 - side].host);
        if troubles.any(|it| matches!(it, Trouble::Slow(_))) { SLOW_SEGMENT } else { SEGMENT }
    }

    fn transmit(&mut self, id: u64, side: usize, packet: Packet) {
        let link = &self.links[&id];
        let size = if let Packet::Bytes(bytes) = &packet { bytes.len() } else { 0 };
        let (mut sending, mut flight) = (Duration::ZERO, self.delay(link.traffic));
        for trouble in self.troubles(link.traffic, link.ends[1 - side].host, link.ends[side].host) {
            match trouble {
                Trouble::Slow(rate) => sending += Duration::from_secs(size as u64) / rate,
                Trouble::Late(delay) => flight += delay,
                Trouble::Cut | Trouble::Reject => {}
            }
        }
        let earlier = link.ends[side].flying.back().map_or(Duration::ZERO, |&(time, _)| time);
        let time = earlier.max(now() + flight) + sending;
        let end = &mut self.links.get_mut(&id).expect("it was just read").ends[side];
        end.unread += size;
        end.flying.push_back((time, packet));
        plan_arrival(time, id, side);
    }

    fn arrive(&mut self, id: u64, side: usize) {
        let Some(link) = self.links.get(&id) else { return };
        let (traffic, from, to) = (link.traffic, link.ends[1 - side].host, link.ends[side].host);
        if link.is_lost
            || link.ends[side].is_deaf
            || !link.ends[side].is_reachable()
            || self.has(Trouble::Cut, traffic, from, to)
        {
            return;
        }
        let is_rejected = self.has(Trouble::Reject, traffic, from, to);
        let end = &mut self.links.get_mut(&id).expect("it was just read").ends[side];
        let mut answers_reset = false;
        while let Some((_, packet)) = end.flying.pop_front_if(|(time, _)| *time <= now()) {
            match packet {
                Packet::Reset => end.reset(),
                _ if is_rejected || end.is_closed || end.is_reset => {
                    // What follows a gap in the stream is never read.
                    end.flying.retain(|(_, later)| matches!(later, Packet::Reset));
                    answers_reset = true;
                }
                Packet::Bytes(bytes) => end.arrived.extend(bytes),
                Packet::End => end.has_ended = true,
            }
            wake(&mut end.reader);
        }
        if answers_reset {
            self.links.get_mut(&id).expect("it was just read").ends[1 - side].reset();
        }
    }

    fn close(&mut self, id: u64, side: usize) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let end = &mut link.ends[side];
        if std::mem::replace(&mut end.is_closed, true) {
            return;
        }
        let (is_off, is_abrupt) = (end.host.is_off(), end.is_reset || !end.arrived.is_empty());
        let other = &mut link.ends[1 - side];
        if other.is_closed {
            return drop(self.links.remove(&id));
        }
        // As in Linux, closing with input unread throws the unsent output away.
        if is_off || is_abrupt {
            let sent = chance::within(0..=other.flying.len() as u64) as usize;
            other.flying.truncate(if is_off { 0 } else { sent });
        }
        if !is_off {
            self.transmit(id, 1 - side, if is_abrupt { Packet::Reset } else { Packet::End });
        }
    }
}

struct Socket(u64, usize);

impl Socket {
    /// Gives this end and the other. The link is gone only for a process that has ended.
    fn ends<T>(&self, gone: T, act: impl FnOnce(&mut End, &mut End) -> T) -> T {
        with(|network| {
            let Some(Link { ends: [first, second], .. }) = network.links.get_mut(&self.0) else {
                return gone;
            };
            if self.1 == 0 { act(first, second) } else { act(second, first) }
        })
    }
}

impl Connection for Socket {
    fn receive(&self, buffer: &mut ReadBuf) -> io::Result<()> {
        self.ends(Ok(()), |ours, theirs| {
            let bytes = ours.arrived.make_contiguous();
            let length = bytes.len().min(buffer.remaining());
            buffer.put_slice(&bytes[..length]);
            ours.arrived.drain(..length);
            ours.unread -= length;
            wake(&mut theirs.writer);
            match length {
                0 if ours.is_reset => Err(ErrorKind::ConnectionReset.into()),
                0 if !ours.has_ended => Err(ErrorKind::WouldBlock.into()),
                _ => Ok(()),
            }
        })
    }

    fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        let room = self.ends(None, |ours, theirs| {
            (!ours.is_reset && !ours.is_closed).then(|| WINDOW.saturating_sub(theirs.unread))
        });
        let length = match room.ok_or(ErrorKind::BrokenPipe)? {
            0 => return Err(ErrorKind::WouldBlock.into()),
            room => room.min(bytes.len()),
        };
        let mut bytes = Cow::from(&bytes[..length]);
        if with(|network| network.links[&self.0].traffic) == Traffic::Bus {
            let [from, to] = self.ends([Host::OUTSIDE; 2], |ours, theirs| [ours.host, theirs.host]);
            elections::sent(from, &bytes);
            with(|network| network.rewriter.iter().for_each(|it| it(from, to, bytes.to_mut())));
        }
        let size = with(|network| network.segment_size(self.0, self.1));
        for segment in bytes.chunks(size) {
            with(|network| network.transmit(self.0, 1 - self.1, Packet::Bytes(segment.into())));
        }
        Ok(length)
    }

    fn poll_readable(&self, cx: &mut Context) -> Poll<()> {
        self.ends(Poll::Ready(()), |ours, _| {
            ours.reader = Some(cx.waker().clone());
            let is_ready = !ours.arrived.is_empty() || ours.has_ended || ours.is_reset;
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    fn poll_writable(&self, cx: &mut Context) -> Poll<()> {
        self.ends(Poll::Ready(()), |ours, theirs| {
            if ours.is_reset || theirs.unread < WINDOW {
                return Poll::Ready(());
            }
            ours.writer = Some(cx.waker().clone());
            Poll::Pending
        })
    }

    fn addresses(&self) -> (SocketAddr, SocketAddr) {
        let nowhere = SocketAddr::from(([0; 4], 0));
        self.ends((nowhere, nowhere), |ours, theirs| (ours.address, theirs.address))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        with(|network| network.close(self.0, self.1));
    }
}

struct Listening((Host, u16), u64);

pub(crate) fn listen(host: Host, port: u16) -> io::Result<Box<dyn Port>> {
    with(|network| {
        network.last_id += 1;
        let id = network.last_id;
        match network.ports.insert((host, port), Backlog { id, ..Backlog::default() }) {
            Some(_) => Err(ErrorKind::AddrInUse.into()),
            None => Ok(Box::new(Listening((host, port), id)) as _),
        }
    })
}

impl Port for Listening {
    fn poll_accept(&self, cx: &mut Context) -> Poll<Box<dyn Connection>> {
        let accepted = with(|network| {
            let backlog = network.ports.get_mut(&self.0)?;
            backlog.waker = Some(cx.waker().clone());
            backlog.waiting.pop_front()
        });
        accepted.map_or(Poll::Pending, |id| Poll::Ready(Box::new(Socket(id, 1)) as _))
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        with(|network| network.ports.retain(|_, backlog| backlog.id != self.1));
    }
}

pub(crate) async fn connect(
    from: Host,
    name: String,
    port: u16,
) -> io::Result<Box<dyn Connection>> {
    let traffic = match (from, port) {
        (Host::OUTSIDE, _) => Traffic::Clients,
        (_, PORT) => Traffic::Replication,
        _ => Traffic::Bus,
    };
    for _ in 0..DIALS {
        sleep(with(|network| network.delay(traffic))).await;
        let is_cut = |to: &Host| {
            let cut = |from, to| with(|network| network.has(Trouble::Cut, traffic, from, to));
            to.is_off() || cut(from, *to) || cut(*to, from)
        };
        let Some(to) = Host::named(&name).filter(|to| !is_cut(to)) else {
            sleep(REDIAL).await;
            continue;
        };
        let socket = with(|network| {
            let is_rejected = network.has(Trouble::Reject, traffic, from, to);
            let backlog = network.ports.get_mut(&(to, port)).filter(|_| !is_rejected)?;
            network.last_id += 1;
            let id = network.last_id;
            backlog.waiting.push_back(id);
            wake(&mut backlog.waker);
            let ends = [End::new(from, 32768 + (id % 32768) as u16), End::new(to, port)];
            network.links.insert(id, Link { traffic, ends, is_lost: false });
            Some(Box::new(Socket(id, 0)) as _)
        });
        sleep(with(|network| network.delay(traffic))).await;
        return socket.ok_or(ErrorKind::ConnectionRefused.into());
    }
    Err(ErrorKind::TimedOut.into())
}
