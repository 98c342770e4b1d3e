// SPDX-License-Identifier: GPL-2.0

//! The current task and its process.

use crate::bindings;
use core::ptr::NonNull;
use kernel::{prelude::*, types::NotThreadSafe};

/// The identity of a process, which unlike its number is never given to another.
///
/// # Invariants
///
/// It owns a reference to the `struct pid` of a thread group.
#[derive(PartialEq, Eq)]
pub struct Process(NonNull<bindings::pid>);

// SAFETY: Any thread may drop the reference.
unsafe impl Send for Process {}
// SAFETY: Shared access only compares the address.
unsafe impl Sync for Process {}

impl Process {
    /// The process that the current thread belongs to.
    pub fn current() -> Self {
        // SAFETY: A running task has a thread group, whose `pid` it keeps alive.
        // INVARIANT: `get_pid` takes the reference.
        Self(unsafe { NonNull::new_unchecked(bindings::get_pid(bindings::current_tgid())) })
    }

    /// Its number in the current task's namespace, or 0 if it has none there or is gone.
    pub fn number(&self) -> u32 {
        // SAFETY: By the invariants, we hold a reference.
        unsafe { bindings::process_number(self.0.as_ptr()) as u32 }
    }

    /// Whether the current thread belongs to it, and all of its threads have begun to exit.
    ///
    /// This holds by the time that the last of them closes the process's descriptors.
    pub fn is_exiting_now(&self) -> bool {
        // SAFETY: Both calls only read the current task.
        unsafe { bindings::current_tgid() == self.0.as_ptr() && bindings::current_group_is_dead() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::put_pid(self.0.as_ptr()) }
    }
}

/// Whether the current task has a fatal signal pending.
#[inline]
pub fn is_killed() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_is_killed() }
}

/// Whether the current task is exiting because a signal has ended its process.
pub fn is_dying_by_signal() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_is_dying_by_signal() }
}

/// Whether the current task is reclaiming memory, and so may hold any lock that allows that.
pub fn is_reclaiming() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_is_reclaiming() }
}

/// Whether reclaim may be waiting for the current task, as it may for the worker of a loop device.
pub fn may_hold_up_reclaim() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_avoids_fs_reclaim() }
}

/// Lets other tasks run, in the middle of long work that may sleep.
#[inline]
pub fn cond_resched() {
    // SAFETY: Like every function here, this is called where sleeping is allowed.
    unsafe { bindings::cond_resched() }
}

/// While it lives, a copy from or to user memory stops short where it would have faulted.
///
/// # Invariants
///
/// This thread has disabled page faults once on its behalf.
#[must_use = "faults are enabled when the guard is dropped"]
pub struct NoFaults(NotThreadSafe);

impl NoFaults {
    /// Disables page faults. The task may still sleep.
    #[inline]
    pub fn enter() -> Self {
        // SAFETY: This only counts in the current task.
        unsafe { bindings::pagefault_disable() };
        Self(NotThreadSafe)
    }
}

impl Drop for NoFaults {
    fn drop(&mut self) {
        // SAFETY: By the invariants, this undoes our own count.
        unsafe { bindings::pagefault_enable() }
    }
}

/// While it lives, no allocation of this task reclaims memory by entering a file system.
#[must_use = "the scope ends when the guard is dropped"]
pub struct NoFsReclaim(c_uint, NotThreadSafe);

impl NoFsReclaim {
    /// Opens the scope. Scopes nest.
    #[inline]
    pub fn enter() -> Self {
        // SAFETY: This only sets a flag of the current task.
        Self(unsafe { bindings::memalloc_nofs_save() }, NotThreadSafe)
    }
}

impl Drop for NoFsReclaim {
    fn drop(&mut self) {
        // SAFETY: This only restores the flag that `enter` saved, on the same task.
        unsafe { bindings::memalloc_nofs_restore(self.0) }
    }
}

/// Whether the current task has `CAP_SYS_ADMIN` in the initial user namespace.
pub fn is_administrator() -> bool {
    // SAFETY: The capability is valid, and the call concerns only the current task.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}
