//! What `local` prints: lines of news, and below them a bar while slots move.

use std::io::{IsTerminal, Write, stdout};

use slotwise_planner::Progress;

const WIDTH: u64 = 16;
const CLEAR_LINE: &str = "\r\x1b[K";

/// Unlike `println!`, it survives a closed terminal, after which the members still need stopping.
pub fn say(text: &str) {
    show_bar(None);
    let _ = writeln!(stdout(), "{text}");
}

/// Replaces the bar, or removes it. A file or a pipe gets only the lines.
pub fn show_bar(progress: Option<Progress>) {
    let mut out = stdout();
    if out.is_terminal() {
        let bar = progress.filter(|progress| progress.slots_left > 0).map(bar);
        let _ = write!(out, "{CLEAR_LINE}{}", bar.unwrap_or_default()).and_then(|()| out.flush());
    }
}

/// It follows the bytes, which advance during a move, unless there are none.
fn bar(progress: Progress) -> String {
    let (done, left) = match (progress.bytes_moved, progress.bytes_left) {
        (0, 0) => (progress.slots_moved, progress.slots_left),
        bytes => bytes,
    };
    let filled = done * WIDTH / (done + left);
    let cells: String = (0..WIDTH).map(|cell| if cell < filled { '#' } else { '-' }).collect();
    format!("[{cells}] {}%, {} slots left", done * 100 / (done + left), progress.slots_left)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_follows_bytes_or_else_slots() {
        let empty = Progress { slots_moved: 10, slots_left: 30, bytes_moved: 0, bytes_left: 0 };
        assert_eq!(bar(empty), "[####------------] 25%, 30 slots left");
        let full = Progress { bytes_moved: 500, bytes_left: 500, ..empty };
        assert_eq!(bar(full), "[########--------] 50%, 30 slots left");
    }
}
