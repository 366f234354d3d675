//! An entry: one allocation for a key, its deadline and its value, behind one tagged word.
//!
//! ```text
//! word        address / 8 (45 bits) | hash tag (14) | has deadline (1) | snapshot lanes (4)
//! allocation  flags (1 byte) | usage (3) | key and value lengths (1 + 1, or 4 + 4)
//!             | deadline (8, if any) | key | value, or the address of a large value
//! ```
//!
//! A frozen entry never changes, so its clones share the allocation. They count themselves in the
//! last two bytes of the usage.

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::{fmt, ptr, slice};

use crate::prefetch::prefetch;
use crate::value::{Large, LongString};

/// A time, in milliseconds since 1970.
pub type Millis = i64;

pub(crate) const LANES: usize = 4;
pub(crate) const TAG_BITS: u32 = 14;

const LANE_MASK: u64 = (1 << LANES) - 1;
const VOLATILE: u64 = 1 << LANES;
const TAG_SHIFT: u32 = LANES as u32 + 1;
const TAG_MASK: u64 = ((1 << TAG_BITS) - 1) << TAG_SHIFT;
const ADDRESS_SHIFT: u32 = TAG_SHIFT + TAG_BITS;

const KIND_MASK: u8 = 7;
const LARGE: u8 = 8;
const WIDE: u8 = 16;
const FROZEN: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];

    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }
}

/// Owns its allocation like a `Box`, and a large value like an `Arc`.
#[repr(transparent)]
pub struct Entry(NonZeroU64);

/// The offsets in an allocation.
#[derive(Clone, Copy)]
struct Shape {
    key: usize,
    value: usize,
    end: usize,
}

impl Entry {
    #[inline]
    pub fn string(key: &[u8], value: &[u8], deadline: Option<Millis>) -> Entry {
        if value.len() > crate::value::MAX_INLINE_STRING {
            let value = Large::String(LongString::Own(value.to_vec()));
            return Entry::large(key, Arc::new(value), deadline);
        }
        Entry::inline(Kind::String, key, value, deadline)
    }

    /// As [`string`](Self::string), but a value that fills most of `buffer` is not copied out of it.
    pub fn string_within(
        buffer: &Arc<Vec<u8>>,
        key: &[u8],
        value: &[u8],
        deadline: Option<Millis>,
    ) -> Entry {
        match LongString::within(buffer, value) {
            Some(value) => Entry::large(key, Arc::new(Large::String(value)), deadline),
            None => Entry::string(key, value, deadline),
        }
    }

    #[inline]
    pub(crate) fn inline(kind: Kind, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Entry {
        Entry::allocate(kind as u8, key, value, deadline)
    }

    pub(crate) fn frozen(key: &[u8], value: &[u8]) -> Entry {
        Entry::allocate(Kind::String as u8 | FROZEN, key, value, None)
    }

    pub(crate) fn large(key: &[u8], value: Arc<Large>, deadline: Option<Millis>) -> Entry {
        let flags = value.kind() as u8 | LARGE;
        let address = Arc::into_raw(value).expose_provenance();
        Entry::allocate(flags, key, &address.to_ne_bytes(), deadline)
    }

    #[inline]
    fn allocate(flags: u8, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Entry {
        let wide = key.len() > 255 || value.len() > 255;
        let header = if wide { 12 } else { 6 };
        let key_at = header + if deadline.is_some() { 8 } else { 0 };
        let layout = layout(key_at + key.len() + value.len());
        let wide_length =
            |part: &[u8]| u32::try_from(part.len()).expect("the protocol limits lengths");
        // SAFETY: the layout is not empty, and the writes fill exactly the size worked out above.
        unsafe {
            let start = checked(alloc::alloc(layout), layout);
            start.cast::<[u8; 4]>().write([flags | if wide { WIDE } else { 0 }, 0, 0, 0]);
            if wide {
                start.add(4).cast::<[u32; 2]>().write([wide_length(key), wide_length(value)]);
            } else {
                start.add(4).cast::<[u8; 2]>().write([key.len() as u8, value.len() as u8]);
            }
            if let Some(deadline) = deadline {
                start.add(header).cast::<Millis>().write_unaligned(deadline);
            }
            start.add(key_at).copy_from_nonoverlapping(key.as_ptr(), key.len());
            start.add(key_at + key.len()).copy_from_nonoverlapping(value.as_ptr(), value.len());
            Entry(word(start, if deadline.is_some() { VOLATILE } else { 0 }))
        }
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(((self.0.get() >> ADDRESS_SHIFT) << 3) as usize)
    }

    /// The flags, and above them the usage.
    #[inline]
    fn head(&self) -> u32 {
        assert!(self.flags() & FROZEN == 0);
        // SAFETY: every allocation starts with these four bytes, and no other entry writes them.
        u32::from_le_bytes(unsafe { self.start().cast::<[u8; 4]>().read() })
    }

    #[inline]
    fn flags(&self) -> u8 {
        // SAFETY: every allocation starts with this byte.
        unsafe { self.start().read() }
    }

    /// How many more entries have this allocation, if it is frozen.
    #[inline]
    fn sharers(&self) -> Option<&AtomicU16> {
        // SAFETY: the two bytes are aligned, and in a frozen entry nothing else touches them.
        let count = || unsafe { AtomicU16::from_ptr(self.start().add(2).cast()) };
        (self.flags() & FROZEN != 0).then(count)
    }

    #[inline]
    fn shape(&self) -> Shape {
        // SAFETY: the lengths follow the head, in the width that the flags give.
        let (header, key, value) = unsafe {
            if self.flags() & WIDE == 0 {
                let [key, value] = self.start().add(4).cast::<[u8; 2]>().read();
                (6, usize::from(key), usize::from(value))
            } else {
                let [key, value] = self.start().add(4).cast::<[u32; 2]>().read();
                (12, key as usize, value as usize)
            }
        };
        let key_at = header + if self.is_volatile() { 8 } else { 0 };
        Shape { key: key_at, value: key_at + key, end: key_at + key + value }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape lies inside the allocation, which is initialised and borrowed.
        unsafe { slice::from_raw_parts(self.start().add(shape.key), shape.value - shape.key) }
    }

    /// The value if it is inline, and otherwise the bytes of an address.
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: as in `key`.
        unsafe { slice::from_raw_parts(self.start().add(shape.value), shape.end - shape.value) }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::ALL[usize::from(self.flags() & KIND_MASK)]
    }

    #[inline]
    pub fn is_large(&self) -> bool {
        self.flags() & LARGE != 0
    }

    /// Whether there is a deadline. This does not touch the allocation.
    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.0.get() & VOLATILE != 0
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        // SAFETY: a volatile entry has its deadline just before its key.
        self.is_volatile().then(|| unsafe {
            self.start().add(self.shape().key - 8).cast::<Millis>().read_unaligned()
        })
    }

    #[inline]
    pub fn is_expired(&self, now: Millis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    /// 24 bits that the eviction policy keeps.
    #[inline]
    pub fn usage(&self) -> u32 {
        self.head() >> 8
    }

    #[inline]
    pub fn set_usage(&mut self, usage: u32) {
        let head = usage << 8 | self.head() & 0xff;
        // SAFETY: as in `head`, and the flags stay the same.
        unsafe { self.start().cast::<[u8; 4]>().write(head.to_le_bytes()) }
    }

    /// The size of the entry's own allocation.
    pub fn inline_size(&self) -> usize {
        self.shape().end
    }

    /// An estimate of all the memory that the entry holds.
    pub fn memory(&self) -> usize {
        size_of::<Entry>()
            + self.inline_size().next_multiple_of(8)
            + self.as_large().map_or(0, Large::memory)
    }

    /// The same value under a key and a deadline. A large value is shared, not copied.
    pub fn copy_as(&self, key: &[u8], deadline: Option<Millis>) -> Entry {
        let mut copy = match self.shared() {
            Some(shared) => Entry::large(key, Arc::clone(&shared), deadline),
            None => Entry::inline(self.kind(), key, self.bytes(), deadline),
        };
        copy.set_usage(self.usage());
        copy
    }

    #[inline]
    fn large_address(&self) -> Option<*const Large> {
        self.is_large().then(|| {
            let address = self.bytes().try_into().expect("a large entry holds an address");
            ptr::with_exposed_provenance(usize::from_ne_bytes(address))
        })
    }

    fn shared(&self) -> Option<ManuallyDrop<Arc<Large>>> {
        // SAFETY: the address came from `Arc::into_raw`, and the entry still holds that count.
        self.large_address().map(|address| ManuallyDrop::new(unsafe { Arc::from_raw(address) }))
    }

    #[inline]
    pub(crate) fn as_large(&self) -> Option<&Large> {
        // SAFETY: the entry keeps the value alive, and it changes only through a unique count.
        self.large_address().map(|address| unsafe { &*address })
    }

    /// The large value, after parting it from any snapshot that shares it.
    pub(crate) fn as_large_mut(&mut self) -> Option<&mut Large> {
        let mut shared = self.shared()?;
        Arc::make_mut(&mut shared);
        let address = Arc::into_raw(ManuallyDrop::into_inner(shared)).cast_mut();
        // SAFETY: the entry's count has moved to `address`, which replaces the stored one.
        // `make_mut` made the count unique, and nobody can share it while `self` is borrowed.
        unsafe {
            let stored = self.start().add(self.shape().value).cast::<usize>();
            stored.write_unaligned(address.expose_provenance());
            Some(&mut *address)
        }
    }

    /// Whether its large value is also a snapshot's, or another key's.
    pub(crate) fn shares_its_value(&self) -> bool {
        self.shared().is_some_and(|shared| Arc::strong_count(&shared) > 1)
    }

    /// Takes the content of `other`, and keeps this entry's place in its table.
    #[inline]
    pub(crate) fn replace(&mut self, mut other: Entry) -> Entry {
        other.set_bits(TAG_MASK | LANE_MASK, self.0.get());
        std::mem::replace(self, other)
    }

    pub(crate) fn make_large(&mut self, value: Large) {
        let mut entry = Entry::large(self.key(), Arc::new(value), self.deadline());
        entry.set_usage(self.usage());
        self.replace(entry);
    }

    /// Replaces a range of an inline value with a gap of zeros, and returns the gap.
    #[inline]
    pub(crate) fn splice(&mut self, range: Range<usize>, gap: usize) -> &mut [u8] {
        let length = self.bytes().len();
        assert!(
            self.flags() & (LARGE | FROZEN) == 0 && range.start <= range.end && range.end <= length
        );
        if gap != range.len() {
            self.resize(range.clone(), gap);
        }
        // SAFETY: the value now has `gap` bytes at the start of the range, and is not an address.
        unsafe {
            let start = self.start().add(self.shape().value + range.start);
            start.write_bytes(0, gap);
            slice::from_raw_parts_mut(start, gap)
        }
    }

    /// Leaves the gap for `splice` to initialise.
    fn resize(&mut self, range: Range<usize>, gap: usize) {
        let (shape, wide) = (self.shape(), self.flags() & WIDE != 0);
        let length = shape.end - shape.value - range.len() + gap;
        if !wide && length > 255 {
            let old = self.bytes();
            let value = [&old[..range.start], &vec![0; gap], &old[range.end..]].concat();
            let mut entry = Entry::inline(self.kind(), self.key(), &value, self.deadline());
            entry.set_usage(self.usage());
            self.replace(entry);
            return;
        }
        let wide_length = u32::try_from(length).expect("inline values are small");
        let (tail, moved_tail) = (shape.value + range.end, shape.value + range.start + gap);
        let new = layout(shape.value + length);
        // SAFETY: the tail moves while the allocation has the larger of its two sizes, and the
        // stored length and address are brought up to date before anything reads them.
        unsafe {
            let mut start = self.start();
            if gap < range.len() {
                start.add(moved_tail).copy_from(start.add(tail), shape.end - tail);
            }
            start = checked(alloc::realloc(start, layout(shape.end), new.size()), new);
            if gap > range.len() {
                start.add(moved_tail).copy_from(start.add(tail), shape.end - tail);
            }
            if wide {
                start.add(8).cast::<u32>().write(wide_length);
            } else {
                start.add(5).write(length as u8);
            }
            self.0 = word(start, self.0.get());
        }
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        assert!(self.flags() & (LARGE | FROZEN) == 0);
        let shape = self.shape();
        // SAFETY: as in `key`, and the value is not an address.
        unsafe { slice::from_raw_parts_mut(self.start().add(shape.value), shape.end - shape.value) }
    }

    #[inline]
    pub(crate) fn tag(&self) -> u16 {
        ((self.0.get() & TAG_MASK) >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(crate) fn set_tag(&mut self, tag: u16) {
        self.set_bits(TAG_MASK, u64::from(tag) << TAG_SHIFT);
    }

    #[inline]
    pub(crate) fn lanes(&self) -> u8 {
        (self.0.get() & LANE_MASK) as u8
    }

    #[inline]
    pub(crate) fn set_lanes(&mut self, lanes: u8) {
        self.set_bits(LANE_MASK, lanes.into());
    }

    #[inline]
    fn set_bits(&mut self, mask: u64, bits: u64) {
        self.0 = NonZeroU64::new(self.0.get() & !mask | bits & mask).expect("the address stays");
    }

    /// Asks the processor for the two cache lines that a small entry can straddle.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(self.start());
        prefetch(self.start().wrapping_add(48));
    }
}

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).expect("an entry fits the address space")
}

#[inline]
fn checked(start: *mut u8, layout: Layout) -> *mut u8 {
    if start.is_null() || start.addr() >> 48 != 0 {
        alloc::handle_alloc_error(layout);
    }
    start
}

#[inline]
fn word(start: *mut u8, bits: u64) -> NonZeroU64 {
    let address = (start.expose_provenance() as u64 >> 3) << ADDRESS_SHIFT;
    NonZeroU64::new(address | bits & ((1 << ADDRESS_SHIFT) - 1)).expect("the address is not null")
}

impl Clone for Entry {
    fn clone(&self) -> Entry {
        let join = |count: &AtomicU16| count.fetch_update(Relaxed, Relaxed, |n| n.checked_add(1));
        let mut copy = match self.sharers().map(join) {
            None => self.copy_as(self.key(), self.deadline()),
            Some(Ok(_)) => Entry(self.0),
            Some(Err(_)) => Entry::frozen(self.key(), self.bytes()),
        };
        copy.set_bits(TAG_MASK | LANE_MASK, self.0.get());
        copy
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        if self.sharers().is_some_and(|count| count.fetch_sub(1, AcqRel) > 0) {
            return;
        }
        if self.is_large() {
            drop(self.shared().map(ManuallyDrop::into_inner));
        }
        // SAFETY: the entry owns the allocation, whose size is the end of its shape.
        unsafe { alloc::dealloc(self.start(), layout(self.shape().end)) }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} \"{}\"", self.kind().name(), self.key().escape_ascii())
    }
}

/// An entry is a plain number to the compiler, so this checks what it really owns.
const _: fn() = || {
    fn crosses_threads<T: Send + Sync>() {}
    crosses_threads::<Arc<Large>>();
};

#[cfg(test)]
mod tests;
