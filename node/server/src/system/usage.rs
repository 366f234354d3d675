//! What the process has used of the machine.

use std::time::Duration;

/// The processor time spent in the kernel, and outside it.
pub fn cpu() -> (Duration, Duration) {
    // SAFETY: the struct is plain numbers, and the call gets a valid pointer to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage
    };
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_stime), duration(usage.ru_utime))
}

pub fn resident_bytes() -> usize {
    kilobytes("/proc/self/status", "VmRSS:") * 1024
}

pub fn machine_bytes() -> usize {
    kilobytes("/proc/meminfo", "MemTotal:") * 1024
}

/// Zero where the system has no such file.
fn kilobytes(file: &str, label: &str) -> usize {
    if let Some(bytes) = slotwise_host::process::simulated_memory() {
        return bytes / 1024;
    }
    let text = std::fs::read_to_string(file).unwrap_or_default();
    text.lines()
        .find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}
