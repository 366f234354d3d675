//! The time of day.

use std::time::{Duration, SystemTime};

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn unix_millis() -> i64 {
    unix_time().as_millis() as i64
}

pub fn unix_seconds() -> i64 {
    unix_time().as_secs() as i64
}
