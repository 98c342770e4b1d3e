//! Makes a huge allocation fatal. libFuzzer sees one only with a sanitizer, or once it is touched.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{stderr, Write};
use std::process::abort;

/// The limit on one allocation, which is the size of the seed image. libFuzzer limits their sum.
const LARGEST: usize = 16 << 20;

struct Limited;

#[global_allocator]
static HEAP: Limited = Limited;

// SAFETY: Each call is passed on to `System` as it is, or does not return.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > LARGEST {
            let _ = writeln!(stderr(), "an allocation of {} bytes", layout.size());
            abort();
        }
        // SAFETY: The caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` got the memory from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
