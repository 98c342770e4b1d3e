// SPDX-License-Identifier: GPL-2.0

//! Decides where the new blocks of a file should lie.

use super::cow::{CowContext, END};
use crate::error::Result;
use crate::kind::Kind;
use crate::platform::Platform;
use crate::space::{NewExtent, Place, ReserveClass};
use crate::tree::Run;
use crate::units::{Block, Page};

impl<'a, P: Platform> CowContext<'a, P> {
    /// Allocates blocks for the first one or more pages of `old`, the run at `page`.
    #[inline(always)]
    pub(super) fn allocate_for(
        &mut self,
        page: Page,
        old: Run,
        class: ReserveClass,
    ) -> Result<NewExtent<'a, P>> {
        let goal = match self.inode.window.next_block(page) {
            Some(next) if old.first.is_null() => Some(next),
            // The page follows the one before it already, so its own block is in the way.
            _ => self.goal(page)?.filter(|&goal| goal != old.first.block()),
        };
        let place = if old.first.is_null() && self.grows_into(page, goal.is_some())? {
            let window = &mut self.inode.window;
            Place::Growth { window, page, goal }
        } else {
            Place::Near { page, goal }
        };
        self.reservation
            .allocate(place, old.len, class.min(self.data_class))
    }

    /// The block after that of the page before, unless that is cold.
    #[inline(always)]
    pub(super) fn goal(&self, page: Page) -> Result<Option<Block>> {
        let Some(before) = page.0.checked_sub(1) else {
            return Ok(None);
        };
        let pointer = self.run(Page(before), 1)?.first;
        Ok(pointer.is_fast().then(|| pointer.block() + 1))
    }

    /// Whether filling the hole at `page` is growth. A file that is filled through a mapping has
    /// its size already, and grows where its data ends.
    fn grows_into(&mut self, page: Page, follows_data: bool) -> Result<bool> {
        if self.inode.kind != Kind::Regular {
            return Ok(false);
        }
        if self.inode.window.expects(page) || page >= Page::holding(self.inode.size) {
            return Ok(true);
        }
        let mut is_last = follows_data;
        self.each_run(page..END, |_, page, run| {
            is_last &= run.first.is_null();
            Ok(if is_last { run.len } else { END.0 - page.0 })
        })?;
        Ok(is_last)
    }
}
