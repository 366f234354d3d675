//! How far the slot moves have got, for the user to read.

use std::fmt;

use crate::{Move, Scaling, World};

/// Slots count when they have changed hands, and bytes as they are copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub slots_moved: u64,
    pub slots_left: u64,
    pub bytes_moved: u64,
    pub bytes_left: u64,
}

impl Progress {
    pub(crate) fn of(scaling: &Scaling, world: &World) -> Progress {
        let copied = |planned: &Move| {
            let export = world.exports().find(|(_, export)| export.slots == planned.slots);
            export.map_or(0, |(_, export)| export.bytes.min(planned.bytes))
        };
        let copied: u64 = scaling.moves.iter().map(copied).sum();
        Progress {
            slots_moved: scaling.slots_moved,
            slots_left: scaling.moves.iter().map(|planned| planned.slots.len() as u64).sum(),
            bytes_moved: scaling.bytes_moved + copied,
            bytes_left: scaling.moves.iter().map(|planned| planned.bytes).sum::<u64>() - copied,
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Progress { slots_moved, slots_left, bytes_moved, bytes_left } = *self;
        let (moved, left) = (Size(bytes_moved), Size(bytes_left));
        write!(f, "{slots_moved} slots and {moved} moved, {slots_left} slots and {left} left")
    }
}

/// A number of bytes, in the units of Kubernetes.
pub(crate) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shift, unit) = match self.0 >> 20 {
            0 => (10, "Ki"),
            1..1024 => (20, "Mi"),
            _ => (30, "Gi"),
        };
        write!(f, "{:.1}{unit}", self.0 as f64 / f64::from(1 << shift))
    }
}
