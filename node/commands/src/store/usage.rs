//! The 24 bits in which an entry remembers its use: the second of the last one, or under an LFU
//! policy the minute of it and a logarithmic count.

use slotwise_keyspace::Millis;
use slotwise_settings::Settings;

const MASK: u32 = (1 << 24) - 1;
const FIRST_COUNT: u8 = 5;

#[derive(Clone, Copy)]
pub struct Usage {
    pub lfu: bool,
    log_factor: f64,
    decay_minutes: u64,
    seconds: u32,
}

impl Usage {
    pub(super) fn new(settings: &Settings, now: Millis) -> Usage {
        Usage {
            lfu: settings.maxmemory_policy.is_lfu(),
            log_factor: settings.lfu_log_factor as f64,
            decay_minutes: settings.lfu_decay_time,
            seconds: (now / 1000) as u32,
        }
    }

    #[inline]
    pub(super) fn set_time(&mut self, now: Millis) {
        self.seconds = (now / 1000) as u32;
    }

    #[inline]
    pub fn fresh(&self) -> u32 {
        if self.lfu { self.with_count(FIRST_COUNT) } else { self.seconds & MASK }
    }

    #[inline]
    pub fn renewed(&self, usage: u32) -> u32 {
        if !self.lfu {
            return self.seconds & MASK;
        }
        let count = self.frequency(usage);
        let odds = f64::from(count.saturating_sub(FIRST_COUNT)) * self.log_factor + 1.0;
        self.with_count(count.saturating_add((fastrand::f64() * odds < 1.0).into()))
    }

    /// The usage of an entry that arrives with its history.
    pub fn restored(&self, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        match (self.lfu, idle_seconds, frequency) {
            (true, _, Some(count)) => self.with_count(count),
            (false, Some(idle), _) => {
                self.seconds.wrapping_sub(idle.min(MASK.into()) as u32) & MASK
            }
            _ => self.fresh(),
        }
    }

    pub fn idle_seconds(&self, usage: u32) -> u32 {
        self.seconds.wrapping_sub(usage) & MASK
    }

    pub fn frequency(&self, usage: u32) -> u8 {
        let minutes = u64::from((self.seconds / 60).wrapping_sub(usage >> 8) as u16);
        (usage as u8)
            .saturating_sub(minutes.checked_div(self.decay_minutes).unwrap_or(0).min(255) as u8)
    }

    fn with_count(&self, count: u8) -> u32 {
        ((self.seconds / 60) << 8 | u32::from(count)) & MASK
    }
}
