// SPDX-License-Identifier: GPL-2.0

//! Tells which inodes have changed since a moment.
//!
//! Each commit of a change gives its inodes numbers that are higher than all before. A mark is such
//! a number, with the epoch of its mount. The volume remembers the highest mark of each recent
//! mount, so an older copy of it knows that it is not the one that gave the mark.
//!
//! A mount that gives no mark never displaces one of the last few that did. So the mark of a backup
//! program stays decidable, however often the volume is mounted between two of its runs.

use crate::error::{Error, Result};
use crate::format::{InodeRecord, VolumeState, CHANGE_COUNTER_BITS, EPOCHS};
use crate::platform::{Lock, Media, MediaExt, Platform};
use crate::units::Ino;
use crate::volume::Volume;
use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

/// The volume remembers this many of the last mounts that gave a mark. Its other slots go to the
/// last mounts of any kind.
pub const MARKED_MOUNTS: usize = EPOCHS / 2;

/// A moment in the history of a volume.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Mark {
    /// The random number of the mount.
    pub epoch: u64,
    /// Whatever is committed later has a higher change number.
    pub change: u64,
}

/// What has become of the history since a mark.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Continuity {
    /// The volume has all that it had at the mark, except for what was changed since.
    Unbroken,
    /// The mark is too old to tell. No repair has lost anything since.
    Forgotten,
    /// The volume has never been at the mark: it is an older copy of the one that was.
    Diverged,
    /// A repair has lost something since.
    Loss,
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

fn mount_of(change: u64) -> u64 {
    change >> CHANGE_COUNTER_BITS
}

/// Tells a mark that was taken from the start of a mount, which stands in for one on a read-only
/// volume.
fn was_taken(mark: u64) -> bool {
    mark != mount_of(mark) << CHANGE_COUNTER_BITS
}

impl VolumeState {
    /// Counts a mount, and gives it the slot of the oldest one that may be forgotten.
    pub(crate) fn begin_mount(&mut self, epoch: u64) {
        let marks = self.marks.map(u64::from);
        let slot = (0..EPOCHS).min_by_key(|&slot| (self.must_keep(marks[slot]), marks[slot]));
        let (slot, mounts) = (slot.unwrap_or(0), self.mounts.get().wrapping_add(1));
        self.mounts = mounts.into();
        self.epochs[slot] = epoch.into();
        self.marks[slot] = (mounts << CHANGE_COUNTER_BITS).into();
    }

    /// Whether a mark was taken in one of the last [`MARKED_MOUNTS`] mounts that gave any.
    fn must_keep(&self, mark: u64) -> bool {
        let is_later = |&other: &u64| was_taken(other) && mount_of(other) > mount_of(mark);
        let later = self.marks.iter().map(|other| other.get()).filter(is_later);
        was_taken(mark) && later.count() < MARKED_MOUNTS
    }

    fn slot_of(&self, mount: u64) -> Option<usize> {
        self.marks
            .iter()
            .position(|mark| mount_of(mark.get()) == mount)
    }

    fn latest_slot(&self) -> usize {
        self.slot_of(self.mounts.get()).unwrap_or(0)
    }

    fn continuity(&self, mark: Mark) -> Continuity {
        let mount = mount_of(mark.change);
        if mount < self.last_loss.get() {
            return Continuity::Loss;
        }
        let age = self.mounts.get().saturating_sub(mount);
        let is_recent = age < (EPOCHS - MARKED_MOUNTS) as u64;
        match self.slot_of(mount) {
            Some(slot) if self.epochs[slot] == mark.epoch && self.marks[slot] >= mark.change => {
                Continuity::Unbroken
            }
            None if !is_recent && !self.must_keep(mark.change) => Continuity::Forgotten,
            _ => Continuity::Diverged,
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Marks the present.
    pub fn take_mark(&self) -> Result<Mark> {
        // A counter of zero would say that this mount has given no mark.
        let first = (self.state.lock().mounts.get() << CHANGE_COUNTER_BITS) + 1;
        let change = self.journal.last_change.fetch_max(first, SeqCst).max(first);
        // Whoever has taken a lower number holds a lane until that is on media.
        self.journal.states().for_each(drop);
        self.change_state(|state| {
            let highest = &mut state.marks[state.latest_slot()];
            *highest = highest.get().max(change).into();
        })?;
        Ok(self.latest_mark())
    }

    /// The last mark that was taken, or the start of the last mount that could write.
    pub fn latest_mark(&self) -> Mark {
        let state = self.state.lock();
        let slot = state.latest_slot();
        Mark {
            epoch: state.epochs[slot].get(),
            change: state.marks[slot].get(),
        }
    }

    /// Whether this mount has given a mark.
    pub fn has_given_mark(&self) -> bool {
        was_taken(self.latest_mark().change)
    }

    /// Tells what has become of the history since a mark, or since the volume was made.
    pub fn continuity(&self, since: Option<Mark>) -> Continuity {
        let state = self.state.lock();
        match since {
            Some(mark) => state.continuity(mark),
            None if state.last_loss != 0 => Continuity::Loss,
            None => Continuity::Unbroken,
        }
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
        if since.is_some() && self.continuity(since) != Continuity::Unbroken {
            return Err(Error::Stale);
        }
        self.inodes.scan(self.disk(), cursor, |ino| {
            let at = ino.addr() + offset_of!(InodeRecord, change) as u64;
            let change = self.media().load(at)?;
            if since.is_some_and(|mark| change <= mark.change) {
                return Ok(true);
            }
            // If a commit tears this, the next listing has the inode again.
            let record: InodeRecord = self.media().get(ino.addr())?;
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
