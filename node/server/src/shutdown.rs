//! Whether the node is stopping, and who has asked for that.

use slotwise_host::task::Task;

#[derive(Default)]
pub struct Shutdown {
    pub task: Option<Task>,
    /// The ids of the clients that asked. They are answered only if it fails.
    pub askers: Vec<u64>,
    pub abortable: bool,
}

impl Shutdown {
    pub fn is_under_way(&self) -> bool {
        self.task.is_some()
    }
}
