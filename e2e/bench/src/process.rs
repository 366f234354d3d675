//! What Linux says about a server's process, and a clock for short waits.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use slotwise_e2e::{Client, PATIENCE, Server, Stop, alongside};

/// The fields of `/proc/PID/stat` that follow the program's name, which may hold spaces.
fn stat(pid: u32) -> Option<Vec<u64>> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(text.rsplit_once(')')?.1.split_whitespace().map(|n| n.parse().unwrap_or(0)).collect())
}

/// User and system time, over all threads.
pub fn cpu_seconds(pid: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("the server is running");
    threads.flatten().map(|thread| scheduled_seconds(&thread.path())).sum()
}

pub fn own_thread_cpu_seconds() -> f64 {
    scheduled_seconds("/proc/thread-self".as_ref())
}

/// This counts nanoseconds, where `stat` counts hundredths of a second.
fn scheduled_seconds(thread: &Path) -> f64 {
    let text = fs::read_to_string(thread.join("schedstat")).unwrap_or_default();
    text.split(' ').next().and_then(|nanoseconds| nanoseconds.parse().ok()).unwrap_or(0.0) / 1e9
}

/// All that anyone has sent over loopback, with the packets' headers.
pub fn loopback_bytes() -> f64 {
    let devices = fs::read_to_string("/proc/net/dev").expect("read the network's counters");
    let counts = devices.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    counts.and_then(|counts| counts.split_whitespace().next()?.parse().ok()).expect("there is lo")
}

fn bytes(pid: u32, file: &str, field: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(value.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}

pub fn resident(pid: u32) -> f64 {
    bytes(pid, "status", "VmRSS:").expect("the server is running")
}

pub fn peak_resident(pid: u32) -> f64 {
    bytes(pid, "status", "VmHWM:").expect("the server is running")
}

/// Resident memory, with the pages that forked children no longer share with their parent.
pub fn resident_with_children(pid: u32) -> f64 {
    let entries = fs::read_dir("/proc").expect("read /proc").flatten();
    let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children = all.filter(|&other| stat(other).is_some_and(|stat| stat[1] == u64::from(pid)));
    let copied = children.filter_map(|child| bytes(child, "smaps_rollup", "Private_Dirty:"));
    resident(pid) + copied.sum::<f64>()
}

/// Runs `start` on the nth core that we may use. The processes that it starts stay there.
pub fn on_core<T: Send>(nth: usize, start: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        pin_to_core(nth);
        start()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().expect("run on one core"))
}

/// Counts among the cores of the main thread, which is never pinned.
#[cfg(target_os = "linux")]
pub fn pin_to_core(nth: usize) {
    // SAFETY: an empty set is all zeros, and each call is given the set's true size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(libc::getpid(), size_of_val(&set), &mut set);
        let allowed = (0..libc::CPU_SETSIZE as usize).filter(|&n| libc::CPU_ISSET(n, &set));
        let core = allowed.cycle().nth(nth).expect("some core is allowed");
        libc::CPU_ZERO(&mut set);
        libc::CPU_SET(core, &mut set);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0, "pin to a core");
    }
}

#[cfg(not(target_os = "linux"))]
pub fn pin_to_core(_: usize) {}

/// Milliseconds from `start` until `condition` holds, looking once every `pause`.
pub fn time_until(start: Instant, pause: Duration, mut condition: impl FnMut() -> bool) -> f64 {
    while !condition() {
        assert!(start.elapsed() < 5 * PATIENCE, "the server never got there");
        std::thread::sleep(pause);
    }
    start.elapsed().as_secs_f64() * 1000.0
}

/// Runs a job, and returns with its result the slowest PING to any of the servers, in milliseconds.
pub fn pinging<T>(servers: &[&Server], job: impl FnOnce() -> T) -> (T, f64) {
    let worst_ping = |mut client: Client, stop: &Stop| {
        let mut worst = Duration::ZERO;
        while !stop.is_due() {
            let sent = Instant::now();
            client.text(&["PING"]);
            worst = worst.max(sent.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        worst.as_secs_f64() * 1000.0
    };
    let clients: Vec<_> = servers.iter().map(|server| server.client()).collect();
    let ping_all = |stop: &Stop| {
        std::thread::scope(|scope| {
            let start = |client| scope.spawn(move || worst_ping(client, stop));
            let pingers: Vec<_> = clients.into_iter().map(start).collect();
            pingers.into_iter().map(|one| one.join().expect("ping the server")).fold(0.0, f64::max)
        })
    };
    let (worst, result) = alongside(ping_all, job);
    (result, worst)
}
