//! Heartbeats between our own nodes, sent as their difference from what the link carried before.
//!
//! This changes only the bytes. A [`Compactor`] takes stock frames, and the [`Expander`] at the other
//! end gives the same frames back, so the protocol behaves as it does with a stock server.
//!
//! ```text
//! frame   MARKER | length of the rest (2) | header's patch | entries | extensions' length (2) | their patch
//! entry   its place among the remembered entries (1) | patch
//! patch   runs of: bytes to change (1) | bytes to keep before them (2) | new bytes; then a zero
//! ```

use std::borrow::Cow;

use super::decode::Reader;
use super::*;

/// No stock frame starts with this.
const MARKER: u8 = 0xc5;
/// A longer heartbeat goes as it is.
const LONGEST: usize = 32 << 10;
/// The gossip entries that each end keeps. A heartbeat names a tenth of the members, so one with
/// more than a tenth of this comes from a cluster too large to remember.
const REMEMBERED: usize = 160;
/// The place of the entries that are not worth keeping.
const SCRATCH: usize = 0;
/// Starting another run costs this much, so fewer unchanged bytes do not end one.
const RUN_COST: usize = 3;

const KIND_AT: usize = 12;
const GOSSIP_COUNT_AT: usize = 14;

/// What one direction of a link has carried. Both ends have the same.
#[derive(Default)]
struct Memory {
    header: Vec<u8>,
    entries: Vec<[u8; GOSSIP_LENGTH]>,
    extensions: Vec<u8>,
}

impl Memory {
    fn header(&mut self) -> &mut [u8] {
        self.header.resize(HEADER_LENGTH, 0);
        &mut self.header
    }

    fn entry(&mut self, place: usize) -> &mut [u8] {
        self.entries.resize(self.entries.len().max(place + 1), [0; GOSSIP_LENGTH]);
        &mut self.entries[place]
    }

    fn extensions(&mut self, length: usize) -> &mut [u8] {
        self.extensions.resize(length, 0);
        &mut self.extensions
    }
}

fn number_at(header: &[u8], at: usize) -> usize {
    u16::from_be_bytes([header[at], header[at + 1]]).into()
}

/// The sending end. Use it only once the peer has said, on this link, that it reads what it writes.
#[derive(Default)]
pub struct Compactor {
    memory: Memory,
    newest_place: usize,
}

impl Compactor {
    /// Takes whole frames of our own making, and leaves all but the heartbeats as they are.
    pub fn compact<'a>(&mut self, frames: &'a [u8]) -> Cow<'a, [u8]> {
        let (mut out, mut rest) = (Vec::new(), frames);
        while let Ok(Some(length)) = frame_length(rest)
            && length <= LONGEST
            && let Some(frame) = rest.split_off(..length)
        {
            match Kind::ALL[number_at(frame, KIND_AT)] {
                Kind::Ping | Kind::Pong => self.heartbeat(frame, &mut out),
                _ => out.extend_from_slice(frame),
            }
        }
        if out.is_empty() { frames.into() } else { [&out, rest].concat().into() }
    }

    fn heartbeat(&mut self, frame: &[u8], out: &mut Vec<u8>) {
        let (header, body) = frame.split_at(HEADER_LENGTH);
        let count = number_at(header, GOSSIP_COUNT_AT);
        let (gossip, extensions) = body.split_at(count * GOSSIP_LENGTH);
        let mut patches = Vec::new();
        write_patch(self.memory.header(), header, &mut patches);
        for entry in gossip.chunks(GOSSIP_LENGTH) {
            let place = self.place_for(entry, count <= REMEMBERED / 10);
            patches.push(place as u8);
            write_patch(self.memory.entry(place), entry, &mut patches);
        }
        patches.extend((extensions.len() as u16).to_be_bytes());
        write_patch(self.memory.extensions(extensions.len()), extensions, &mut patches);
        out.push(MARKER);
        out.extend((patches.len() as u16).to_be_bytes());
        out.extend(patches);
    }

    /// Where the same member was last put, or else the place that was filled longest ago.
    fn place_for(&mut self, entry: &[u8], worth_keeping: bool) -> usize {
        let id = &entry[..NodeId::LENGTH];
        match self.memory.entries.iter().rposition(|known| known.starts_with(id)) {
            Some(place) if place != SCRATCH => place,
            _ if worth_keeping => {
                self.newest_place = self.newest_place % REMEMBERED + 1;
                self.newest_place
            }
            _ => SCRATCH,
        }
    }
}

/// Describes how to turn `old` into `new`, which has its length, and does so.
fn write_patch(old: &mut [u8], new: &[u8], out: &mut Vec<u8>) {
    let differs = |at: &usize| old[*at] != new[*at];
    let mut done = 0;
    while let Some(start) = (done..new.len()).find(differs) {
        let (mut end, limit) = (start + 1, new.len().min(start + usize::from(u8::MAX)));
        while let Some(next) = (end..limit.min(end + RUN_COST + 1)).find(differs) {
            end = next + 1;
        }
        out.push((end - start) as u8);
        out.extend(((start - done) as u16).to_be_bytes());
        out.extend_from_slice(&new[start..end]);
        done = end;
    }
    out.push(0);
    old.copy_from_slice(new);
}

/// The receiving end.
#[derive(Default)]
pub struct Expander {
    memory: Memory,
}

impl Expander {
    /// Takes a frame of either form from the front of `input` once all of it is there, and returns
    /// it in the stock form.
    pub fn next_frame<'a>(
        &mut self,
        input: &mut &'a [u8],
    ) -> Result<Option<Cow<'a, [u8]>>, BadFrame> {
        let length = match **input {
            [MARKER, high, low, ..] => Some(3 + usize::from(u16::from_be_bytes([high, low]))),
            [MARKER, ..] => None,
            _ => frame_length(input)?,
        };
        Ok(match length.and_then(|length| input.split_off(..length)) {
            Some([MARKER, _, _, patches @ ..]) => {
                Some(self.expand(Reader(patches)).or(Err(BadFrame::Patch))?.into())
            }
            stock => stock.map(Cow::from),
        })
    }

    fn expand(&mut self, mut patches: Reader) -> Result<Vec<u8>, BadMessage> {
        let mut frame = apply_patch(self.memory.header(), &mut patches)?.to_vec();
        for _ in 0..number_at(&frame, GOSSIP_COUNT_AT) {
            let &[place] = patches.array()?;
            frame.extend(apply_patch(self.memory.entry(place.into()), &mut patches)?);
        }
        let length = patches.u16()?.into();
        frame.extend(apply_patch(self.memory.extensions(length), &mut patches)?);
        let fits = patches.0.is_empty() && frame_length(&frame) == Ok(Some(frame.len()));
        if fits { Ok(frame) } else { Err(BadMessage::Length) }
    }
}

fn apply_patch<'a>(bytes: &'a mut [u8], patch: &mut Reader) -> Result<&'a [u8], BadMessage> {
    let mut done = 0;
    while let &[length @ (1..)] = patch.array()? {
        let start = done + usize::from(patch.u16()?);
        done = start + usize::from(length);
        let run = bytes.get_mut(start..done).ok_or(BadMessage::Length)?;
        run.copy_from_slice(patch.take(length.into())?);
    }
    Ok(bytes)
}
