//! Turns keys and function libraries into the commands that recreate them, in batches by shard.
//!
//! Each key's commands replace whatever it held, which makes a restore safe to repeat.

use anyhow::{Context, Result};
use slotwise_rdb::{KeyInfo, Value, dump};
use slotwise_resp::encode_command;
use slotwise_slot::{Slot, SlotSet};
use tokio::sync::mpsc;

use super::source::Item;

const BATCH_BYTES: usize = 1 << 20;
const BATCH_COMMANDS: usize = 2000;
/// A larger collection goes in pieces, so that it neither stalls a node nor exceeds a request's limit.
const PIECE_BYTES: usize = 256 << 10;
const PIECE_ITEMS: usize = 4096;

#[derive(Clone, Default)]
pub struct Batch {
    pub requests: Vec<u8>,
    /// The key of each command, to name in an error. A library has none.
    pub keys: Vec<Option<Vec<u8>>>,
}

pub struct Batcher {
    /// For each slot, an index into the batches.
    owners: Vec<usize>,
    batches: Vec<Batch>,
    bytes: usize,
    commands: usize,
    sender: mpsc::Sender<Vec<Batch>>,
}

impl Batcher {
    /// Each message has one batch for each of the shards.
    pub fn new(shards: &[SlotSet], sender: mpsc::Sender<Vec<Batch>>) -> Batcher {
        let mut owners = vec![0; Slot::COUNT];
        for (shard, slots) in shards.iter().enumerate() {
            slots.iter().for_each(|slot| owners[slot.index()] = shard);
        }
        let batches = vec![Batch::default(); shards.len()];
        Batcher { owners, batches, bytes: 0, commands: 0, sender }
    }

    /// `None` sends what is left.
    pub fn take(&mut self, item: Option<Item>) -> Result<()> {
        match item {
            Some(Item::Key(key, info, value)) => self.key(key, info, &value),
            Some(Item::Library(code)) => (0..self.batches.len()).try_for_each(|shard| {
                self.push(shard, None, &[b"FUNCTION", b"LOAD", b"REPLACE", code])
            }),
            None => self.flush(),
        }
    }

    fn key(&mut self, key: &[u8], info: KeyInfo, value: &Value) -> Result<()> {
        // To RESTORE, zero means no deadline.
        let deadline = info.deadline.map_or(0, |deadline| deadline.max(1)).to_string();
        match value {
            Value::List(all) | Value::Set(all) | Value::Hash(all) | Value::SortedSet(all, _)
                if all.total_bytes() + all.len() <= PIECE_BYTES =>
            {
                return self.whole(key, &deadline, info, value);
            }
            Value::String(_) | Value::Stream(_) => return self.whole(key, &deadline, info, value),
            Value::List(all) => self.in_pieces("RPUSH", key, all.iter().map(|one| [one.into()])),
            Value::Set(all) => self.in_pieces("SADD", key, all.iter().map(|one| [one.into()])),
            Value::Hash(all) => {
                let pairs = all.pairs().map(|(field, value)| [field.into(), value.into()]);
                self.in_pieces("HSET", key, pairs)
            }
            Value::SortedSet(all, scores) => {
                let pair =
                    |(member, score): (&[u8], &f64)| [format!("{score:e}").into(), member.into()];
                self.in_pieces("ZADD", key, all.iter().zip(*scores).map(pair))
            }
        }?;
        match info.deadline {
            Some(_) => self.command("PEXPIREAT", key, &[deadline]),
            None => Ok(()),
        }
    }

    fn whole(&mut self, key: &[u8], deadline: &str, info: KeyInfo, value: &Value) -> Result<()> {
        let payload = dump(false, |writer| writer.value(value))?;
        let idleness = info.idle_seconds.map(|seconds| ("IDLETIME", seconds.to_string()));
        let usage = idleness.or(info.frequency.map(|count| ("FREQ", count.to_string())));
        let mut words: Vec<&[u8]> = vec![deadline.as_bytes(), &payload, b"REPLACE", b"ABSTTL"];
        words.extend(usage.iter().flat_map(|(name, number)| [name.as_bytes(), number.as_bytes()]));
        self.command("RESTORE", key, &words)
    }

    fn in_pieces<const N: usize>(
        &mut self,
        verb: &str,
        key: &[u8],
        items: impl Iterator<Item = [Vec<u8>; N]>,
    ) -> Result<()> {
        let (mut items, mut words, mut bytes) = (items.peekable(), Vec::new(), 0);
        self.command("UNLINK", key, &words)?;
        while let Some(item) = items.next() {
            bytes += item.iter().map(Vec::len).sum::<usize>();
            words.extend(item);
            if bytes >= PIECE_BYTES || words.len() >= N * PIECE_ITEMS || items.peek().is_none() {
                self.command(verb, key, &std::mem::take(&mut words))?;
                bytes = 0;
            }
        }
        Ok(())
    }

    fn command(&mut self, verb: &str, key: &[u8], rest: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut words = vec![verb.as_bytes(), key];
        words.extend(rest.iter().map(AsRef::as_ref));
        self.push(self.owners[Slot::of(key).index()], Some(key), &words)
    }

    fn push(&mut self, shard: usize, key: Option<&[u8]>, words: &[&[u8]]) -> Result<()> {
        let batch = &mut self.batches[shard];
        encode_command(&mut batch.requests, words);
        batch.keys.push(key.map(Vec::from));
        self.bytes += words.iter().map(|word| word.len()).sum::<usize>();
        self.commands += 1;
        if self.bytes >= BATCH_BYTES || self.commands >= BATCH_COMMANDS {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        (self.bytes, self.commands) = (0, 0);
        let batches = self.batches.iter_mut().map(std::mem::take).collect();
        self.sender.blocking_send(batches).ok().context("the restore has stopped")
    }
}
