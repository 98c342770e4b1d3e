// SPDX-License-Identifier: GPL-2.0

//! What happens before and after each change: it joins the file's section, or opens the rewrite of
//! an atomic file, and a failure is remembered for `close`.

use crate::{
    cache::{InvalidateGuard, RegularFile},
    state::{Change, Changers, FileState, Owner, Role, Section, BY_BEGINNER},
};
use amfs_vfs::{compat::EUCLEAN, task};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

impl RegularFile<'_> {
    /// Records that the current process is about to change the file through `writer`. The caller
    /// holds `invalidate_lock`, at least shared.
    ///
    /// Returns false if a section must first be opened or aborted, which takes [`InvalidateGuard::join`].
    pub(crate) fn try_join(self, writer: &Arc<FileState>, change: Change) -> Result<bool> {
        let mut this_change = change.by_current();
        if writer.last_change.load(Relaxed) & !BY_BEGINNER == this_change {
            return Ok(true);
        }
        if writer.is_refused() {
            return Err(EIO);
        }
        writer.has_changed.store(true, Relaxed);
        let mut slot = self.is_in_section().then(|| self.state().section.lock());
        match slot.as_deref_mut().and_then(Option::as_mut) {
            None => return Ok(!(self.is_atomic() && self.is_rewrite(writer, change))),
            Some(section) if section.has_expired(writer) => return Ok(false),
            Some(section) => {
                self.record(section, writer, change)?;
                if section.is_begun_here(writer) {
                    this_change |= BY_BEGINNER;
                }
            }
        }
        writer.takes_part.store(true, Relaxed);
        writer.last_change.store(this_change, Relaxed);
        Ok(true)
    }

    fn record(self, section: &mut Section, writer: &Arc<FileState>, change: Change) -> Result {
        let mut is_beginner = false;
        let role = match &mut section.owner {
            Some(owner) if owner.is(writer) && owner.beginner.is_current() => {
                owner.has_beginner_changed = true;
                return Ok(());
            }
            Some(owner) if owner.is(writer) => {
                owner.is_inherited = true;
                Role::Member
            }
            Some(owner) if owner.encloses_current() => Role::Member,
            Some(owner) => {
                is_beginner = owner.beginner.is_current();
                Role::Guest
            }
            None if section.changers.is_rewriting(writer) || self.is_rewrite(writer, change) => {
                Role::Rewriter
            }
            None => Role::Guest,
        };
        if role == Role::Guest {
            section.stranded.exist = true;
            // The process that began the section knows that `syncfs` does not commit it.
            if !is_beginner {
                section.stranded.add_session(self, task::session())?;
            }
        }
        section.changers.add(writer, role, change)
    }

    /// Follows a change. After a rewrite has failed for lack of space or by a fault of the media,
    /// closing must not commit the part of it that succeeded.
    pub(crate) fn note_outcome<T>(
        self,
        writer: &Arc<FileState>,
        change: Change,
        outcome: &Result<T>,
    ) {
        match *outcome {
            Ok(_) => writer.clear_shortfall(),
            Err(error) if self.fails_rewrite(writer, change, error) => writer.set_failure(error),
            Err(_) => {}
        }
    }

    /// Follows a change that `error` has cut short, or a failed preallocation. Programs go on after
    /// those as a matter of course, so this counts as a failure only if no further change succeeds.
    pub(crate) fn note_shortfall(self, writer: &Arc<FileState>, change: Change, error: Error) {
        if self.fails_rewrite(writer, change, error) {
            writer.set_shortfall(error);
        }
    }

    fn fails_rewrite(self, writer: &Arc<FileState>, change: Change, error: Error) -> bool {
        if ![ENOSPC, EFBIG, EIO, EUCLEAN, ENOMEM].contains(&error) || writer.is_refused() {
            return false;
        }
        match &*self.state().section.lock() {
            Some(section) if !section.is_rewrite() => false,
            Some(section) if section.changers.is_rewriting(writer) => true,
            _ => self.is_atomic() && self.is_rewrite(writer, change),
        }
    }
}

impl InvalidateGuard<'_> {
    /// As [`RegularFile::try_join`], and opens or aborts a section where that is needed. The caller
    /// keeps the volume thawed.
    #[inline(always)]
    pub(crate) fn join(&self, writer: &Arc<FileState>, change: Change) -> Result {
        if !self.had_section() && !self.is_atomic() {
            writer.has_changed.store(true, Relaxed);
            return Ok(());
        }
        self.join_or_open(writer, change)
    }

    fn join_or_open(&self, writer: &Arc<FileState>, change: Change) -> Result {
        while !self.try_join(writer, change)? {
            if self.is_in_section() {
                self.abandon_if(|section| section.has_expired(writer));
                continue;
            }
            // A rewrite never exists without a rewriter, since nobody else would end it.
            let mut changers = Changers::default();
            changers.add(writer, Role::Rewriter, change)?;
            self.open_section(|| None, changers, None)?;
        }
        Ok(())
    }

    /// Precedes a change that comes with no description, as `truncate` of a path does.
    pub(crate) fn join_anonymously(&self) -> Result {
        self.abandon_if(Section::is_torn);
        match &mut *self.state().section.lock() {
            Some(section)
                if !section
                    .owner
                    .as_ref()
                    .is_some_and(Owner::is_known_to_current) =>
            {
                section.stranded.add_orphans(**self, task::session())
            }
            _ => Ok(()),
        }
    }
}
