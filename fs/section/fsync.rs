// SPDX-License-Identifier: GPL-2.0

//! `fsync`: commits a section, makes a file that has none durable, or says why it does neither.

use super::stranded;
use crate::{
    cache::{InvalidateGuard, Keeper, RegularFile, ALL_PAGES},
    state::{FileState, InodeExt, Section, Style},
    Open,
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// Whether `fsync` may succeed although it does not commit `section`. It may for a caller that the
/// section encloses, and for a reader while all the changes are the owner's.
fn may_skip(section: &Section, open: &Open) -> bool {
    section.owner.as_ref().is_some_and(|owner| {
        owner.encloses_current() || !(open.is_writable() || section.stranded.exist)
    })
}

pub(crate) fn fsync(open: &Open) -> Result {
    let (file, description) = (RegularFile::of(open), open.data());
    if !file.may_have_pending_changes() {
        return report(open, Ok(()));
    }
    let defers = |it: &Section| {
        it.owned_by(description)
            .is_some_and(|it| it.style.defers_fsync())
    };
    if description.may_defer_fsync.load(Relaxed) && file.has_section(defers) {
        return open.inode().volume().check_alive();
    }
    commit_or_flush(open)
}

/// Fails with `EBUSY` if a write through `open` could not be durable on return, because the section
/// is another's. The caller holds `i_rwsem`, so that no `fbegin` succeeds afterwards.
pub(crate) fn check_may_write_synchronously(open: &Open) -> Result {
    let is_foreign = |section: &Section| {
        !(section.may_commit(open.data())
            || may_skip(section, open)
            || section.has_expired(open.data()))
    };
    if RegularFile::of(open).has_section(is_foreign) {
        return Err(EBUSY);
    }
    Ok(())
}

/// Commits the section that `open` may commit, or makes a file that has none durable.
pub(crate) fn commit_or_flush(open: &Open) -> Result {
    let (file, description) = (RegularFile::of(open), open.data());
    file.inode.volume().check_alive()?;
    // With nothing to write, this must not wait for a frozen volume.
    let has_work = file.mapping().has_dirty()
        || file.has_section(|it| it.may_commit(description) || it.has_expired(description));
    let _thawed = has_work.then(|| file.inode.super_block().start_intwrite());
    // Even then it waits for a writeback that has cleaned its folios and not yet committed them.
    let file = file.lock_invalidate();
    let own = file.drop_expired_section(description, has_work);
    if file.take_loss(description, has_work) {
        return Err(EIO);
    }
    let commits = own.is_some() || file.has_section(|it| it.may_commit(description));
    if !commits && file.is_in_section() {
        return file
            .has_section(|it| may_skip(it, open))
            .then_some(())
            .ok_or(EBUSY);
    }
    if !has_work {
        return report(open, Ok(()));
    }
    if commits {
        return report(
            open,
            file.commit_section(Keeper::of_section(open, own).as_ref()),
        );
    }
    let keeper = Keeper::of(open, true);
    let rest = file.write_back_some(ALL_PAGES, keeper.as_ref());
    drop(file);
    // A section that begins meanwhile makes the rest durable first.
    let outcome = rest.and_then(|rest| {
        rest.map_or(Ok(()), |from| {
            RegularFile::of(open).write_back_in_turns(from, Some(open))
        })
    });
    report(open, outcome)
}

/// The result of an `fsync` whose own work has had `outcome`.
#[inline(always)]
fn report(open: &Open, outcome: Result) -> Result {
    let (file, description) = (RegularFile::of(open), open.data());
    // A failure may have left its error in the mapping too, and must be reported only once.
    let earlier = open.take_error();
    outcome?;
    description.acknowledge(file.state());
    earlier?;
    file.inode.volume().check_durable()
}

impl RegularFile<'_> {
    pub(crate) fn is_owned_in(self, style: Style, description: &Arc<FileState>) -> bool {
        description.takes_part.load(Relaxed)
            && self.has_section(|it| it.owned_by(description).is_some_and(|it| it.style == style))
    }
}

impl InvalidateGuard<'_> {
    /// Precedes a commit, and aborts a section that has expired if the volume `is_thawed`. Returns its style
    /// in the usual case, in which the caller has [begun it](Section::is_begun_here) itself.
    #[inline]
    pub(crate) fn drop_expired_section(
        &self,
        description: &Arc<FileState>,
        is_thawed: bool,
    ) -> Option<Style> {
        let has_expired = |section: &Section| section.has_expired(description);
        let own = self.ask_section(|it| {
            let is_own = it.is_begun_here(description) && !has_expired(it);
            Some(it.owner.as_ref().filter(|_| is_own)?.style)
        });
        if is_thawed && own.is_none() {
            self.abandon_if(has_expired);
        }
        own
    }

    /// Follows [`drop_expired_section`](Self::drop_expired_section). Returns true if the caller must
    /// report `EIO` for lost changes, after which the program starts afresh. If the volume `is_thawed`, this
    /// aborts a rewrite that must not be committed.
    #[inline]
    pub(crate) fn take_loss(&self, description: &Arc<FileState>, is_thawed: bool) -> bool {
        if description.take_tear(self.state()) {
            // What it has changed since may build on the torn work, which it could see.
            if is_thawed {
                self.abandon_if(|section| section.changers.is_rewriting(description));
            }
            description.has_lost_changes.store(true, Relaxed);
        }
        let has_lost = description.take_lost_changes();
        if has_lost {
            description.acknowledge(self.state());
        }
        has_lost || stranded::take_orphans_loss(**self, description)
    }
}
