//! The planner over real nodes, where nothing may be lost: one story for each known way to fail,
//! and random edits and losses that always leave a copy.

mod disasters;
mod operated;
mod replacements;
mod resizing;
