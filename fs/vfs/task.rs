// SPDX-License-Identifier: GPL-2.0

//! The current task and its process.

use crate::bindings;
use kernel::{prelude::*, sync::aref::ARef, task::Task, types::NotThreadSafe};

/// A reference to a process, which still tells how the process ended after it has been reaped.
///
/// It holds one of the process's threads, and that holds the `struct signal_struct` which they share.
pub struct Process(ARef<Task>);

impl Process {
    /// The process that the current thread belongs to.
    pub fn current() -> Self {
        Self(ARef::from(&**current!()))
    }

    /// Whether the current thread belongs to it.
    pub fn is_current(&self) -> bool {
        self.identity() == process_identity()
    }

    fn identity(&self) -> usize {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::process_identity(self.0.as_ptr()) }.addr()
    }

    /// Whether the current thread belongs to it or to one of its descendants.
    pub fn is_current_or_ancestor(&self) -> bool {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::current_descends_from(self.0.as_ptr()) }
    }

    /// Its number in the current task's namespace, or 0 if it has none there or is gone.
    pub fn number(&self) -> u32 {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::task_tgid_vnr(self.0.as_ptr()) as u32 }
    }

    /// Whether all of its threads have begun to exit. This holds by the time that the last of them
    /// closes the process's descriptors.
    pub fn has_exited(&self) -> bool {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::process_has_exited(self.0.as_ptr()) }
    }

    /// Whether its exit is complete, and its parent has collected the status.
    pub fn is_reaped(&self) -> bool {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::process_is_reaped(self.0.as_ptr()) }
    }

    /// Whether a signal has ended it, or is about to.
    pub fn was_killed(&self) -> bool {
        // SAFETY: We hold a reference to the thread.
        unsafe { bindings::process_was_killed(self.0.as_ptr()) }
    }
}

impl PartialEq for Process {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

/// A multiple of 8 that stands for the current process. No other process gets the same number
/// while this one runs or a [`Process`] refers to it.
#[inline]
pub fn process_identity() -> usize {
    // SAFETY: The current task is live.
    unsafe { bindings::process_identity(Task::current_raw()) }.addr()
}

/// A number other than 0 that stands for the current task's session, as `setsid` makes them.
pub fn session() -> u32 {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_session() as u32 + 1 }
}

/// Whether the current task has a fatal signal pending.
#[inline]
pub fn is_killed() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_is_killed() }
}

/// Whether the current task is writing the core dump of its process.
pub fn is_dumping_core() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::current_is_dumping_core() }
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

/// While this guard lives, a copy from or to user memory stops short instead of taking a page
/// fault.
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
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, this undoes our own count.
        unsafe { bindings::pagefault_enable() }
    }
}

/// While this guard lives, the task's allocations do not enter any file system to reclaim memory:
/// `memalloc_nofs_save`.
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
    #[inline]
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

/// Whether the current task is taking a long-term pin, which persistent memory cannot have.
pub fn is_pinning() -> bool {
    // SAFETY: This only reads a flag of the current task.
    unsafe { bindings::current_is_pinning() }
}
