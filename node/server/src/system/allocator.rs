//! jemalloc, with a count of the bytes in use that costs the data thread no atomic operation.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use tikv_jemalloc_sys::{self as jemalloc};

/// The alignment that jemalloc gives without being asked, as `.cargo/config.toml` builds it.
const QUANTUM: usize = 8;

/// One arena lets the data thread reuse what a loader thread allocated. A background thread gives
/// freed pages back.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 = &b"narenas:1,background_thread:true,dirty_decay_ms:2000\0"[0];

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static OTHER_THREADS: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static DATA_THREAD: Cell<Option<isize>> = const { Cell::new(None) };
}

pub fn claim_data_thread() {
    DATA_THREAD.set(Some(0));
}

/// The bytes in use, rounded up as the allocator rounds them. Only the data thread can ask.
#[inline]
pub fn used() -> usize {
    let counted = || (DATA_THREAD.get().unwrap_or(0) + OTHER_THREADS.load(Relaxed)).max(0) as usize;
    slotwise_host::process::simulated_memory().unwrap_or_else(counted)
}

/// The free bytes in pages that hold something, and so cannot be given back.
pub fn wasted() -> usize {
    if slotwise_host::process::simulated_memory().is_some() {
        return 0;
    }
    // SAFETY: these are the controls' own types. Writing the epoch brings the figures up to date.
    let (pages, page_size) = unsafe {
        control(c"epoch", Some(1u64));
        (
            control::<usize>(c"stats.arenas.4096.pactive", None),
            control::<usize>(c"arenas.page", None),
        )
    };
    (pages * page_size).saturating_sub(used())
}

/// Does work without the thread's cache, which would hand out again whatever was freed last.
pub fn filling_oldest_pages<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: this control is a `bool`.
    let use_cache = |on: bool| unsafe { control(c"thread.tcache.enabled", Some(on)) };
    use_cache(false);
    let result = work();
    use_cache(true);
    result
}

/// Returns unused pages to the system now.
pub fn purge() {
    // SAFETY: this control takes and gives no value.
    unsafe { control::<()>(c"arena.4096.purge", None) }
}

/// Reads one of jemalloc's controls, and may write it. The arena 4096 stands for all of them.
///
/// # Safety
/// `T` must be the control's type.
unsafe fn control<T: Default>(name: &CStr, mut new: Option<T>) -> T {
    let (mut old, mut size) = (T::default(), size_of::<T>());
    let (old_at, size_at) =
        if size == 0 { (null_mut(), null_mut()) } else { (&raw mut old, &raw mut size) };
    let (new_at, new_size) = new.as_mut().map_or((null_mut(), 0), |new| (&raw mut *new, size));
    // SAFETY: each pointer is null or to a `T`, and goes with the size of one.
    unsafe { jemalloc::mallctl(name.as_ptr(), old_at.cast(), size_at, new_at.cast(), new_size) };
    old
}

#[inline]
fn count(change: isize) {
    match DATA_THREAD.get() {
        Some(bytes) => DATA_THREAD.set(Some(bytes + change)),
        None => _ = OTHER_THREADS.fetch_add(change, Relaxed),
    }
}

/// jemalloc has four sizes for each doubling.
#[inline]
fn size_class(size: usize) -> isize {
    let step = 1 << ((size - 1) | (4 * QUANTUM)).ilog2() >> 2;
    ((size + step - 1) & !(step - 1)) as isize
}

#[inline]
fn flags(layout: Layout) -> c_int {
    if layout.align() > QUANTUM { layout.align().trailing_zeros() as c_int } else { 0 }
}

struct Counting;

// SAFETY: jemalloc does the allocating, and is told each layout's size and any alignment beyond its own.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(size_class(layout.size()));
        // SAFETY: the caller promises a size above zero.
        unsafe {
            if flags(layout) == 0 {
                jemalloc::malloc(layout.size())
            } else {
                jemalloc::mallocx(layout.size(), flags(layout))
            }
        }
        .cast()
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(size_class(layout.size()));
        // SAFETY: as in `alloc`.
        unsafe { jemalloc::mallocx(layout.size(), flags(layout) | jemalloc::MALLOCX_ZERO) }.cast()
    }

    #[inline]
    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        count(-size_class(layout.size()));
        // SAFETY: the caller promises that the block came from here with this layout.
        unsafe { jemalloc::sdallocx(address.cast(), layout.size(), flags(layout)) }
    }

    #[inline]
    unsafe fn realloc(&self, address: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let change = size_class(size) - size_class(layout.size());
        if change == 0 {
            return address;
        }
        count(change);
        // SAFETY: as in `dealloc`, and the new size is above zero.
        unsafe { jemalloc::rallocx(address.cast(), size, flags(layout)) }.cast()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_in_force() {
        // SAFETY: this control is an unsigned int.
        assert_eq!(unsafe { control::<u32>(c"opt.narenas", None) }, 1);
    }

    /// `realloc` relies on this.
    #[test]
    fn size_classes_are_the_allocators() {
        for size in (1..70_000).chain([1 << 20, (1 << 20) + 1, 999_999_999]) {
            // SAFETY: the size is above zero.
            assert_eq!(size_class(size) as usize, unsafe { jemalloc::nallocx(size, 0) }, "{size}");
        }
    }
}
