//! Time as the driver reports it.

use std::ops::Add;

pub type Millis = u64;

/// Milliseconds on a clock that never goes back and that stays near Unix time, which is what
/// gossip and CLUSTER NODES show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// Long ago: the time of something that has not happened yet.
    pub const ZERO: Time = Time(0);
    pub const NEVER: Time = Time(u64::MAX);

    pub fn since(self, earlier: Time) -> Millis {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Millis> for Time {
    type Output = Time;

    fn add(self, span: Millis) -> Time {
        Time(self.0.saturating_add(span))
    }
}
