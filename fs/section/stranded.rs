// SPDX-License-Identifier: GPL-2.0

//! Keeps each call from telling the writer of [`Stranded`] changes that they are durable.

use crate::{
    cache::RegularFile,
    state::{FileState, InodeExt, Stranded, StrandedSummary},
    SuperBlock,
};
use amfs_vfs::task::{self, NoFsReclaim};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::{prelude::*, sync::atomic::Relaxed};

impl Stranded {
    /// Makes `syncfs` fail for the processes of `session` until the section ends.
    pub(crate) fn add_session(&mut self, file: RegularFile<'_>, session: u32) -> Result {
        if !self.sessions.contains(&session) {
            let _no_reclaim = NoFsReclaim::enter();
            self.sessions.push(session, GFP_KERNEL_ACCOUNT)?;
            if self.sessions.len() == 1 {
                file.inode
                    .volume()
                    .stranded
                    .sections
                    .fetch_add(1, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    /// Records that a writer in `session` has gone and left its changes in the section.
    pub(crate) fn add_orphans(&mut self, file: RegularFile<'_>, session: u32) -> Result {
        (self.exist, self.are_orphaned) = (true, true);
        self.add_session(file, session)
    }

    /// Follows an abort. As after failed writeback, the next `syncfs` of each session reports the
    /// loss, and so does the next `fsync` that has [no changes of its own](take_orphans_loss).
    pub(crate) fn report_loss(&self, file: RegularFile<'_>) {
        if self.are_orphaned {
            file.state().has_lost_orphans.store(true, Relaxed);
        }
        let StrandedSummary {
            losers, next_loser, ..
        } = &file.inode.volume().stranded;
        for &session in &self.sessions {
            if losers
                .iter()
                .all(|slot| slot.load(Ordering::Relaxed) != session)
            {
                let index = next_loser.fetch_add(1, Ordering::Relaxed) as usize % losers.len();
                losers[index].store(session, Ordering::Relaxed);
            }
        }
    }

    pub(crate) fn clear(&mut self, file: RegularFile<'_>) {
        if !self.sessions.is_empty() {
            file.inode
                .volume()
                .stranded
                .sections
                .fetch_sub(1, Ordering::Relaxed);
            self.sessions.clear();
        }
        (self.exist, self.are_orphaned) = (false, false);
    }
}

/// Whether `fsync` through `description` must report changes that were lost after their writer had
/// closed the file. That is how `sync FILE` learns of them.
pub(crate) fn take_orphans_loss(file: RegularFile<'_>, description: &FileState) -> bool {
    !description.has_changed.load(Relaxed) && file.state().has_lost_orphans.xchg(false, Relaxed)
}

/// Fails a `syncfs` with `EBUSY` while a section holds such changes from the caller's session, and
/// once with `EIO` after they were lost. A freeze promises nothing to their writer.
pub(crate) fn check_nothing_stranded(volume: &SuperBlock) -> Result {
    if volume.is_freezing() {
        return Ok(());
    }
    let (summary, session) = (&volume.data().stranded, task::session());
    let take = |slot: &AtomicU32| {
        slot.compare_exchange(session, 0, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
    };
    if summary.losers.iter().any(take) {
        volume.set_error(EIO);
    }
    if summary.sections.load(Ordering::Relaxed) == 0 {
        return Ok(());
    }
    let mut outcome = Ok(());
    volume.for_each_written(|inode| {
        if RegularFile::new(inode)
            .has_section(|section| section.stranded.sessions.contains(&session))
        {
            outcome = Err(EBUSY);
        }
    });
    outcome
}
