//! The limits that the system sets on the process.

use slotwise_settings::Settings;

/// Descriptors for files, listeners and the cluster bus.
const RESERVED: usize = 128;

/// Takes all the descriptors that we may have, and lowers `maxclients` if those are too few.
pub fn raise(settings: &mut Settings) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the calls get valid pointers, and ignoring a signal installs no handler.
    unsafe {
        // A file that reaches its size limit should give an error, as a full disk does.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        libc::signal(libc::SIGHUP, libc::SIG_IGN);
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
    }
    let room = (limit.rlim_cur as usize).saturating_sub(RESERVED).max(1);
    if room < settings.maxclients {
        tracing::warn!(
            "maxclients is lowered to {room}, because the process may open only {} files",
            limit.rlim_cur
        );
        settings.maxclients = room;
    }
}
