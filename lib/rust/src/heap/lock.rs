//! The lock and the write section of an open heap, and which process may end them.
//!
//! Both belong to the open file description, which a forked child shares. So closing the descriptor
//! would end neither while a child lives, and a child must not end them by accident.

use std::fs::File;
use std::sync::Arc;

use rustix::fs::{flock, FlockOperation};
use rustix::io::Errno;
use rustix::process::{test_kill_process, Pid};

use crate::{process, raw, Error, Result};

pub(super) struct Lock {
    file: Arc<File>,
    opener: Pid,
    /// The process that has last changed the heap, as far as this one knows.
    user: Pid,
}

impl Lock {
    /// Locks the file. A writer also gets a repeating section.
    pub fn take(file: Arc<File>, is_writer: bool, waits: bool) -> Result<Self> {
        let operation = match (is_writer, waits) {
            (true, true) => FlockOperation::LockExclusive,
            (true, false) => FlockOperation::NonBlockingLockExclusive,
            (false, true) => FlockOperation::LockShared,
            (false, false) => FlockOperation::NonBlockingLockShared,
        };
        flock(&file, operation).map_err(|error| match error {
            Errno::WOULDBLOCK => Error::Locked,
            error => error.into(),
        })?;
        let opener = process::current();
        let lock = Self {
            file,
            opener,
            user: opener,
        };
        if is_writer {
            raw::begin_repeating(&lock.file)?;
        }
        Ok(lock)
    }

    /// Notes that this process is about to change the heap.
    #[inline]
    pub fn note_use(&mut self) {
        self.user = process::current();
    }

    /// False in a forked child that has left the heap alone.
    pub fn is_used_here(&self) -> bool {
        self.user == process::current()
    }

    /// Whether this process has opened the heap, or has taken it over from an opener that is gone.
    fn is_held_here(&self) -> bool {
        self.opener == process::current()
            || (self.is_used_here() && test_kill_process(self.opener) == Err(Errno::SRCH))
    }
}

impl Drop for Lock {
    /// The section ends first, so that whoever waits for the lock finds the last commit.
    fn drop(&mut self) {
        if self.is_held_here() && matches!(raw::end(&self.file), Ok(()) | Err(Error::NoSection)) {
            // If this fails, the last `close` drops the lock.
            let _ = flock(&self.file, FlockOperation::Unlock);
        }
    }
}
