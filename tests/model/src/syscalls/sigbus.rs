//! Stores that survive the `SIGBUS` with which a full file system refuses them.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{compiler_fence, Ordering};
use std::sync::Once;

use amfs_abi::PAGE;
use amfs_mapping::Mapping;
use rustix::mm::{mmap_anonymous, MapFlags, ProtFlags};

thread_local! {
    /// The page that this thread is storing to, until a signal takes it.
    static TARGET: Cell<Option<*mut u8>> = const { Cell::new(None) };
}

/// Stores `bytes`, which lie within one page, and returns whether the kernel allowed it. If not,
/// that page of the mapping no longer shows the file, so the caller must replace the mapping.
pub(super) fn try_store(mapping: &Mapping, offset: usize, bytes: &[u8]) -> bool {
    static INSTALL: Once = Once::new();
    // SAFETY: The handler only makes system calls and uses a thread-local with no destructor.
    INSTALL.call_once(|| unsafe {
        libc::signal(libc::SIGBUS, handle as *const () as libc::sighandler_t);
    });
    TARGET.set(Some(mapping.pointer(offset - offset % PAGE, 1)));
    compiler_fence(Ordering::SeqCst);
    mapping.write(offset, bytes);
    compiler_fence(Ordering::SeqCst);
    TARGET.take().is_some()
}

/// Puts anonymous memory under the refused store, which then runs again. Any other access runs
/// again with the default action, and ends the process.
extern "C" fn handle(_signal: i32) {
    let page = TARGET.take().unwrap_or(ptr::null_mut());
    let (access, flags) = (ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::FIXED);
    // SAFETY: The page belongs to a `Mapping`, which lends no reference to its bytes.
    if page.is_null() || unsafe { mmap_anonymous(page.cast(), PAGE, access, flags) }.is_err() {
        // SAFETY: The default action needs no handler.
        unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use rustix::fs::{memfd_create, MemfdFlags};

    use super::*;

    #[test]
    fn a_store_past_the_end_of_a_file_is_refused() {
        let file = File::from(memfd_create("file", MemfdFlags::empty()).unwrap());
        file.set_len(PAGE as u64).unwrap();
        let mapping = Mapping::shared(&file, 2 * PAGE).unwrap();
        assert!(!try_store(&mapping, PAGE + 1, b"refused"));
        assert!(try_store(&mapping, 1, b"allowed"));
    }
}
