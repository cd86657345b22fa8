//! Gives each large buffer a mapping of its own, in huge pages where Linux offers them.
//!
//! A fit fills and frees many such buffers, and looks into them at random. A mapping goes back to the system as soon as
//! it is freed, which lowers the peak, and huge pages make up for the page faults that this would cost.

use std::alloc::{GlobalAlloc, Layout, System};

const HUGE_PAGE: usize = 2 << 20;
/// A multiple of every usual size of small page.
const SMALL_PAGES: usize = 64 << 10;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

struct HugePages;

/// The length of the mapping, if the buffer gets one.
fn mapped_len(layout: Layout) -> Option<usize> {
    (layout.size() >= HUGE_PAGE && layout.align() <= HUGE_PAGE).then(|| layout.size().next_multiple_of(SMALL_PAGES))
}

/// Zeros that start on a huge page's boundary, or null.
fn map(len: usize) -> *mut u8 {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new mapping, which overlaps nothing.
    let mapping = unsafe { libc::mmap(std::ptr::null_mut(), len + HUGE_PAGE, access, kind, -1, 0) };
    if mapping == libc::MAP_FAILED {
        return std::ptr::null_mut();
    }
    let lead = mapping.addr().next_multiple_of(HUGE_PAGE) - mapping.addr();
    let start = mapping.wrapping_byte_add(lead);
    // SAFETY: these are whole pages of the new mapping. Refused advice, or a lead of no length, changes nothing.
    unsafe {
        libc::munmap(mapping, lead);
        libc::munmap(start.wrapping_byte_add(len), HUGE_PAGE - lead);
        libc::madvise(start, len, libc::MADV_HUGEPAGE);
    }
    start.cast()
}

// SAFETY: a mapping is large enough and aligned, and the layout alone says where a buffer came from.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        mapped_len(layout).map_or_else(|| unsafe { System.alloc(layout) }, map)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        mapped_len(layout).map_or_else(|| unsafe { System.alloc_zeroed(layout) }, map)
    }

    unsafe fn dealloc(&self, buffer: *mut u8, layout: Layout) {
        match mapped_len(layout) {
            // SAFETY: `map` made this buffer, at this length.
            Some(len) => _ = unsafe { libc::munmap(buffer.cast(), len) },
            // SAFETY: the system's allocator made it.
            None => unsafe { System.dealloc(buffer, layout) },
        }
    }
}
