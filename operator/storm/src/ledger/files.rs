//! Finds the writes that a machine's files would bring back.

use std::collections::HashSet;
use std::path::Path;

use slotwise_machines::Files;

use super::Write;

#[derive(Default)]
pub(super) struct Kept(HashSet<(usize, usize)>);

impl Kept {
    pub fn has(&self, write: Write) -> bool {
        self.0.contains(&(write.tag, write.number))
    }
}

/// BGREWRITEAOF leaves an AOF even on a node that is not set to load one.
pub(super) fn writes_in(files: &Files, loads_aof: bool) -> Kept {
    let folder = Path::new("/data/appendonlydir");
    let loaded = match files.get(&folder.join("appendonly.aof.manifest")).filter(|_| loads_aof) {
        Some(manifest) => {
            let lines = str::from_utf8(manifest).expect("a manifest is text").lines();
            let lines = lines.filter(|line| !line.ends_with("type h"));
            lines.filter_map(|line| Some(folder.join(line.split(' ').nth(1)?))).collect()
        }
        None => vec!["/data/dump.rdb".into()],
    };
    let mut kept = Kept::default();
    for bytes in loaded.iter().filter_map(|path| files.get(path)) {
        let names = whole_part(bytes).split(|&byte| byte == b'<').skip(1);
        kept.0.extend(names.filter_map(|name| {
            let name = str::from_utf8(&name[..name.iter().position(|&byte| byte == b'>')?]).ok()?;
            let (tag, number) = name.split_once(':')?;
            Some((tag.parse().ok()?, number.parse().ok()?))
        }));
    }
    kept
}

/// Without a command or a transaction that was cut short.
fn whole_part(file: &[u8]) -> &[u8] {
    let last = |word: &[u8]| file.windows(word.len()).rposition(|bytes| bytes == word);
    match last(b"\nMULTI\r") {
        _ if file.starts_with(b"REDIS") => file,
        Some(start) if Some(start) > last(b"\nEXEC\r\n") => &file[..start],
        _ => &file[..last(b"\r\n").unwrap_or(0)],
    }
}
