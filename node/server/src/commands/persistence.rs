//! The commands that save.

use slotwise_commands::Row;

use crate::admin::persistence;
use crate::node::ServerHandler;
use crate::persistence::saver;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("save", 1, "admin noscript no_async_loading no_multi", "", "Saves a snapshot, and answers when it is on disk. Other clients go on.", persistence::save),
    Row("bgsave", -1, "admin noscript no_async_loading", "", "Starts to save a snapshot.", persistence::bgsave),
    Row("lastsave", 1, "loading stale fast @admin @dangerous !nondeterministic_output", "", "Returns when the last snapshot was saved.", |node, _, _, reply| saver::lastsave(&node.persistence.saver, reply)),
    Row("bgrewriteaof", 1, "admin noscript no_async_loading", "", "Starts to rewrite the AOF.", persistence::bgrewriteaof),
];
