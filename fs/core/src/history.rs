// SPDX-License-Identifier: GPL-2.0

//! Tells which inodes have changed since a moment.
//!
//! Each commit of a change gives its inodes numbers that are higher than all before. A mark is such
//! a number, with the epoch of its mount. The volume remembers the highest mark of each recent
//! mount, so an older copy of it knows that it is not the one that gave the mark.

use crate::error::{Error, Result};
use crate::format::{InodeRecord, CHANGE_COUNTER_BITS, EPOCHS};
use crate::platform::{Lock, Media, MediaExt, Platform};
use crate::units::Ino;
use crate::volume::Volume;
use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

/// A moment in the history of a volume.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Mark {
    /// The random number of the mount.
    pub epoch: u64,
    /// Whatever is committed later has a higher change number.
    pub change: u64,
}

/// The committed state of an inode.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Changed {
    /// Its number.
    pub ino: Ino,
    /// Tells it from earlier inodes with that number.
    pub generation: u32,
    /// Its change number.
    pub change: u64,
    /// In bytes.
    pub size: u64,
    /// Type and permissions.
    pub mode: u32,
    /// The link count.
    pub links: u32,
}

impl<P: Platform> Volume<P> {
    /// Marks the present. The volume must stay writable meanwhile.
    pub fn take_mark(&self) -> Result<Mark> {
        let change = self.last_change.load(SeqCst);
        // Whoever has taken a lower number holds a lane until that is on media.
        self.journal.states().for_each(drop);
        self.change_state(|state| {
            let highest = &mut state.marks[state.mounts.get() as usize % EPOCHS];
            *highest = highest.get().max(change).into();
        })?;
        Ok(self.latest_mark())
    }

    /// The last mark that was taken, or the start of the last mount that could write.
    pub fn latest_mark(&self) -> Mark {
        let state = self.state.lock();
        let index = state.mounts.get() as usize % EPOCHS;
        Mark {
            epoch: state.epochs[index].get(),
            change: state.marks[index].get(),
        }
    }

    fn knows(&self, mark: Mark) -> bool {
        let (state, mount) = (self.state.lock(), mark.change >> CHANGE_COUNTER_BITS);
        let index = mount as usize % EPOCHS;
        state.mounts.get().wrapping_sub(mount) < EPOCHS as u64
            && state.epochs[index] == mark.epoch
            && state.marks[index] >= mark.change
    }

    /// Shows `visit` the inodes from `cursor` on that have changed `since` a mark, or all of them.
    /// It stops when that returns false or a bounded time is up, and returns false at the end.
    ///
    /// A mark that is not in this volume's history is [`Error::Stale`].
    pub fn changed_inodes(
        &self,
        since: Option<Mark>,
        cursor: &mut Ino,
        mut visit: impl FnMut(Changed) -> bool,
    ) -> Result<bool> {
        if since.is_some_and(|mark| !self.knows(mark)) {
            return Err(Error::Stale);
        }
        self.scan_inodes(cursor, |ino| {
            let at = ino.addr() + offset_of!(InodeRecord, change) as u64;
            let change = self.media.load(at)?;
            if since.is_some_and(|mark| change <= mark.change) {
                return Ok(true);
            }
            // If a commit tears this, the next listing has the inode again.
            let record: InodeRecord = self.media.get(ino.addr())?;
            Ok(visit(Changed {
                ino,
                generation: record.generation.get(),
                change,
                size: record.size.get(),
                mode: record.mode.get(),
                links: record.links.get(),
            }))
        })
    }
}
