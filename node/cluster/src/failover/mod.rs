//! The ways in which a replica replaces its primary, or finds another.

pub(crate) mod election;
pub(crate) mod handover;
pub(crate) mod manual;
pub(crate) mod migration;
pub(crate) mod recovery;
pub(crate) mod reelection;
pub(crate) mod voter;
