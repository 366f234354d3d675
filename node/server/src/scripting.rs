//! Scripts and functions. The node has none, so it refuses data that needs them.

use crate::admin::Fields;
use crate::execution::Command;
use crate::prelude::*;

pub const ROWS: &[Row<ServerHandler>] = &[];

#[derive(Default)]
pub struct Scripting {}

impl Scripting {
    pub fn is_running(&self) -> bool {
        false
    }
    pub fn memory(&self) -> usize {
        0
    }
    pub fn report(&self, _: &mut Fields) {}
    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }
    pub fn replace_libraries(
        &mut self,
        sources: &[Vec<u8>],
        _: &slotwise_settings::Settings,
    ) -> Result<(), String> {
        if sources.is_empty() { Ok(()) } else { Err("functions are not supported".into()) }
    }
}

pub fn busy(_: &Node) -> Stop {
    Stop::fixed("BUSY Redis is busy running a script.")
}

pub fn flags(_: &Node, command: &Command, _: Args) -> Flags {
    command.spec.flags
}
