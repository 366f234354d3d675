//! One machine: its power, its address, its disk, and the node that runs on it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slotwise_host::disk::Disk;
use slotwise_host::process::Signal;
use slotwise_settings::Settings;

use crate::disk::{self, Volume};
use crate::scheduler::{self, now};
use crate::{DiskFaults, Files, log, network};

/// Every node has Redis's usual ports.
pub const PORT: u16 = 6379;
/// The name of the thread that owns a node's data.
const DATA_THREAD: &str = "data";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(usize);

#[derive(Default)]
struct State {
    number: u32,
    hostname: String,
    is_off: bool,
    is_running: bool,
    signals: VecDeque<Signal>,
    signal_waker: Option<Waker>,
    skew: Duration,
    memory_used: usize,
    volume: Volume,
}

thread_local! {
    static HOSTS: RefCell<Vec<State>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn reset() {
    drop(HOSTS.take());
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "host {}", self.0)
    }
}

impl Host {
    /// The one that the story runs on.
    pub const OUTSIDE: Host = Host(0);

    /// A machine with an empty disk and a new address.
    pub fn add() -> Host {
        let host = HOSTS.with_borrow_mut(|hosts| {
            hosts.push(State::default());
            Host(hosts.len() - 1)
        });
        host.change_address();
        host
    }

    fn with<T>(self, act: impl FnOnce(&mut State) -> T) -> T {
        HOSTS.with_borrow_mut(|hosts| act(&mut hosts[self.0]))
    }

    /// The one with this address or hostname.
    pub fn named(name: &str) -> Option<Host> {
        let ip = name.parse().ok();
        let count = HOSTS.with_borrow(Vec::len);
        (0..count).map(Host).find(|host| {
            ip == Some(host.ip()) || !name.is_empty() && host.with(|state| state.hostname == name)
        })
    }

    pub fn ip(self) -> IpAddr {
        Ipv4Addr::from_bits(0x0a00_0000 + self.with(|state| state.number)).into()
    }

    pub fn address(self) -> SocketAddr {
        SocketAddr::new(self.ip(), PORT)
    }

    /// Takes an address that no machine has had.
    pub fn change_address(self) {
        let highest = HOSTS.with_borrow(|hosts| hosts.iter().map(|host| host.number).max());
        self.with(|state| state.number = highest.unwrap_or(0) + 1);
    }

    pub fn swap_addresses(self, other: Host) {
        let ours = self.with(|state| state.number);
        let theirs = other.with(|state| std::mem::replace(&mut state.number, ours));
        self.with(|state| state.number = theirs);
    }

    pub fn set_hostname(self, name: &str) {
        self.with(|state| state.hostname = name.into());
    }

    /// Puts its time of day ahead.
    pub fn set_skew(self, skew: Duration) {
        self.with(|state| state.skew = skew);
    }

    /// Sets what its node believes that it has allocated.
    pub fn set_memory_used(self, bytes: usize) {
        self.with(|state| state.memory_used = bytes);
    }

    /// Turns the power on and starts a node with these flags. One that cannot start ends the run.
    pub fn start(self, flags: &[impl AsRef<str>]) {
        assert!(!self.is_running(), "{self:?} runs a node already");
        let usual = ["--dir", "/data", "--protected-mode", "no", "--activedefrag", "no"];
        let flags = usual.into_iter().chain(flags.iter().map(AsRef::as_ref)).map(String::from);
        let settings = Settings::from_arguments(flags).expect("the flags are valid").settings;
        self.with(|state| (state.is_off, state.is_running) = (false, true));
        network::retransmit();
        let serve = move || {
            let Err(error) = slotwise_node::serve(settings);
            panic!("the node on {self:?} cannot start: {error}");
        };
        scheduler::start_thread(self, DATA_THREAD, Box::new(serve));
    }

    pub fn is_running(self) -> bool {
        self.with(|state| state.is_running)
    }

    pub(crate) fn is_off(self) -> bool {
        self.with(|state| state.is_off)
    }

    /// SIGTERM.
    pub fn terminate(self) {
        let waker = self.with(|state| {
            state.signals.extend(state.is_running.then_some(Signal::Terminate));
            state.signal_waker.take()
        });
        waker.into_iter().for_each(Waker::wake);
    }

    /// `kill -9`: the kernel closes the sockets, and keeps what was written to files.
    pub fn kill(self) {
        scheduler::end_threads(self);
        network::close_all(self);
        let was_running = self.with(|state| {
            state.signals.clear();
            std::mem::take(&mut state.is_running)
        });
        if was_running {
            log::write(self, log::ENDED);
        }
    }

    /// Nobody is told, and what was not synced may be lost.
    pub fn power_off(self) {
        self.with(|state| {
            state.is_off = true;
            state.volume.lose_power();
        });
        self.kill();
    }

    /// Stops all of the node's threads for a while. A span of zero thaws them.
    pub fn freeze(self, span: Duration) {
        scheduler::freeze(self, None, now() + span);
    }

    /// The same for the threads with one name, such as `data`, `cluster-bus` or `aof-write`.
    pub fn freeze_thread(self, name: &str, span: Duration) {
        scheduler::freeze(self, Some(name), now() + span);
    }

    pub fn disk_faults(self, change: impl FnOnce(&mut DiskFaults)) {
        self.with(|state| change(&mut state.volume.faults));
    }

    /// Waits until its node begins to sync a file or a folder.
    pub async fn next_sync(self) {
        let (watcher, begun) = tokio::sync::oneshot::channel();
        self.with(|state| state.volume.sync_watchers.push(watcher));
        let _ = begun.await;
    }

    /// A copy of the files, as a process would read them now.
    pub fn files(self) -> Files {
        self.with(|state| state.volume.files())
    }

    /// Replaces all that is on the disk.
    pub fn set_files(self, files: Files) {
        self.with(|state| state.volume.set_files(files));
    }

    pub(crate) fn with_volume<T>(self, act: impl FnOnce(&mut Volume) -> T) -> T {
        self.with(|state| act(&mut state.volume))
    }

    pub(crate) fn disk(self) -> Arc<dyn Disk> {
        Arc::new(disk::Mounted(self))
    }

    pub(crate) fn skew(self) -> Duration {
        self.with(|state| state.skew)
    }

    pub(crate) fn memory_used(self) -> usize {
        self.with(|state| state.memory_used)
    }

    pub(crate) fn poll_signal(self, cx: &mut Context) -> Poll<Signal> {
        self.with(|state| {
            state.signal_waker = Some(cx.waker().clone());
            state.signals.pop_front().map_or(Poll::Pending, Poll::Ready)
        })
    }
}
