// SPDX-License-Identifier: GPL-2.0

//! Opens, commits and aborts a write section.

use crate::{
    cache::{InvalidateGuard, Keeper, RegularFile, ALL_PAGES},
    device::{errno, Counter},
    state::{Changers, Ending, InodeExt, Owner, Refusal, Role, Section, Stranded, Style},
    File,
};
use amfs_core::Page;
use amfs_vfs::{time, tracepoints};
use core::sync::atomic::Ordering::Release;
use kernel::{prelude::*, sync::atomic::Relaxed};

/// Follows a call through `open` that may have aborted a section, and tells the file's watchers that
/// the content has changed. An abort itself holds locks, and may have no description to name.
pub(crate) fn announce_abort(open: &File) {
    let has_aborted = &RegularFile::of(open).state().has_unannounced_abort;
    if has_aborted.load(Relaxed) && has_aborted.xchg(false, Relaxed) {
        open.notify_modified();
    }
}

impl RegularFile<'_> {
    pub(crate) fn has_section(self, test: impl FnOnce(&Section) -> bool) -> bool {
        self.ask_section(|section| Some(test(section))) == Some(true)
    }

    #[inline]
    pub(crate) fn ask_section<R>(self, question: impl FnOnce(&Section) -> Option<R>) -> Option<R> {
        self.is_in_section()
            .then(|| question(self.state().section.lock().as_ref()?))?
    }

    /// Discards the section if `condition` holds, for a caller that holds no lock past `i_rwsem`.
    /// An error is only that the new ctime is not durable.
    pub(crate) fn abort_if(
        self,
        ending: Ending,
        condition: impl Fn(&Section) -> bool,
    ) -> Option<Result> {
        if !self.has_section(&condition) {
            return None;
        }
        let _thawed = self.inode.super_block().start_intwrite();
        let file = self.lock_invalidate();
        file.has_section(condition)
            .then(|| file.abort_section(ending))
    }
}

impl InvalidateGuard<'_> {
    /// Makes earlier changes durable, and opens a section in a file that has none. Only its beginner may be
    /// the `keeper`.
    #[inline(always)]
    pub(crate) fn open_section(
        &self,
        owner: impl FnOnce() -> Option<Owner>,
        changers: Changers,
        keeper: Option<&Keeper<'_>>,
    ) -> Result {
        self.write_back_for(ALL_PAGES, keeper)?;
        self.state().has_lost_folio.store(false, Relaxed);
        self.note_section();
        self.core()
            .begin_section(&mut self.inode.lock())
            .map_err(errno)?;
        let mut slot = self.state().section.lock();
        let section = slot.insert(Section {
            owner: owner(),
            since: time::uptime(),
            changers,
            stranded: Stranded::default(),
        });
        self.state().is_in_section.store(true, Release);
        self.count(Counter::SectionsOpened);
        tracepoints::section_begin(|| (self.device(), self.inode.number(), section.kind()));
        Ok(())
    }

    pub(crate) fn commit_section(&self, keeper: Option<&Keeper<'_>>) -> Result {
        let mut tree = self.inode.lock();
        self.commit(&mut tree, keeper)?;
        self.finish_section(&mut tree, Ending::Committed);
        Ok(())
    }

    /// Aborts the section unasked if `condition` holds. The caller keeps the volume thawed.
    pub(crate) fn abandon_if(&self, condition: impl FnOnce(&Section) -> bool) {
        if self.has_section(condition) {
            // The only error is that the new ctime is not durable.
            _ = self.abort_section(Ending::Abandoned);
        }
    }

    /// An error is only that the new ctime is not durable.
    fn abort_section(&self, ending: Ending) -> Result {
        if self.mapping().has_dirty() {
            self.release_unchanged_pages();
        }
        let (tree, old_size) = (self.inode.read(), self.inode.size());
        let hull = tree.section().ok_or(EINVAL)?;
        let had_changes = !hull.is_empty() || tree.has_changes();
        let listed = self.core().changed_in_section(&tree);
        drop(tree);
        // Without memory for the list, all that lies between the changes is dropped too.
        let changed = listed.as_deref().unwrap_or(core::slice::from_ref(&hull));
        for pages in changed {
            self.prepare_to_free(pages.start.0..pages.end.0);
        }
        let outcome = self.change(&(0..0), 0, |tree, now| {
            let outcome = self.core().abort_section(tree, now);
            self.finish_section(tree, ending);
            outcome
        });
        for pages in changed {
            self.truncate_range(pages.start.start()..pages.end.start());
        }
        for page in self
            .mapping()
            .dirty(ALL_PAGES)
            .map(|folio| Page(folio.index()))
        {
            self.truncate_range(page.start()..(page + 1).start());
        }
        self.state().has_lost_folio.store(false, Relaxed);
        if self.inode.size() < old_size {
            self.mapping()
                .unmap_with_copies(Page::after(self.inode.size()).0..u64::MAX);
        }
        if had_changes {
            self.state().has_unannounced_abort.store(true, Relaxed);
        }
        outcome.map_err(errno)
    }

    /// Follows a commit or an abort: closes the section, or leaves it open for the next.
    ///
    /// The tree must have stayed locked since, or a new mtime could join a section that is over.
    pub(crate) fn finish_section(&self, tree: &mut amfs_core::Inode, ending: Ending) {
        let mut slot = self.state().section.lock();
        let Some(section) = &mut *slot else { return };
        tracepoints::section_end(|| {
            let (is_committed, was_asked) =
                (ending == Ending::Committed, ending != Ending::Abandoned);
            (self.device(), self.inode.number(), is_committed, was_asked)
        });
        if ending == Ending::Committed {
            self.count(Counter::Commits);
        } else {
            self.count(Counter::Aborts);
            self.report_abort(section, ending);
        }
        section.stranded.clear(**self);
        section
            .changers
            .iter()
            .for_each(|changer| changer.description.leave());
        section.changers = Changers::default();
        if let Some(owner) = &mut section.owner {
            owner.description.leave();
            if owner.style == Style::Repeating && ending != Ending::Abandoned {
                owner.description.takes_part.store(true, Relaxed);
                owner.has_beginner_changed = false;
                section.since = time::uptime();
                return;
            }
        }
        *slot = None;
        self.state().is_in_section.store(false, Release);
        drop(slot);
        self.count(Counter::SectionsClosed);
        self.core().end_section(tree);
    }

    /// Tells everybody who loses changes by the abort of `section`.
    fn report_abort(&self, section: &Section, ending: Ending) {
        for changer in section.changers.iter() {
            let description = &changer.description;
            if section.owned_by(description).is_none() {
                description.has_lost_changes.store(true, Relaxed);
                description.set_failure(EIO);
                if changer.role != Role::Guest {
                    description.refuse_changes(self.state(), Refusal::UntilReported);
                }
            }
        }
        section.stranded.report_loss(**self);
        match &section.owner {
            Some(owner) if ending == Ending::Abandoned => {
                let refusal = match owner.style {
                    Style::Repeating => Refusal::UntilBegin,
                    _ => Refusal::UntilReported,
                };
                owner.description.has_lost_changes.store(true, Relaxed);
                owner.description.refuse_changes(self.state(), refusal);
            }
            None if section.is_torn() => self.state().tears.add(1, Relaxed),
            _ => {}
        }
    }
}
