//! Tells a forked child from its parent, with no system call.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::OnceLock;

use rustix::mm::{madvise, mmap_anonymous, Advice, MapFlags, ProtFlags};
use rustix::process::{getpid, Pid};

/// The ID of this process.
#[inline]
pub(crate) fn current() -> Pid {
    static CACHE: OnceLock<Option<&AtomicI32>> = OnceLock::new();
    let Some(cache) = CACHE.get_or_init(word_that_fork_clears) else {
        return getpid();
    };
    Pid::from_raw(cache.load(Relaxed)).unwrap_or_else(|| {
        let id = getpid();
        cache.store(id.as_raw_nonzero().get(), Relaxed);
        id
    })
}

fn word_that_fork_clears() -> Option<&'static AtomicI32> {
    let (len, protection) = (size_of::<AtomicI32>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: The page is new, holds zeros, and is never unmapped. Only the result refers to it.
    unsafe {
        let page = mmap_anonymous(ptr::null_mut(), len, protection, MapFlags::PRIVATE).ok()?;
        madvise(page, len, Advice::LinuxWipeOnFork).ok()?;
        Some(AtomicI32::from_ptr(page.cast()))
    }
}
