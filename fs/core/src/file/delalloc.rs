// SPDX-License-Identifier: GPL-2.0

//! Reserves space for pages that become dirty in DRAM, so that copying them to media cannot fail.

use crate::error::Result;
use crate::inode::{Inode, PageNeeds};
use crate::kind::Kind;
use crate::platform::Platform;
use crate::space::{Reservation, ReserveClass};
use crate::units::Page;
use crate::volume::Volume;
use core::ops::Range;

impl Inode {
    /// Whether the dirty pages among `pages` must be written back before a write to them.
    ///
    /// The write would commit data to an unwritten block. A dirty page that has counted on writing to
    /// that block in place would then need a new one, for which it has no reservation.
    #[inline]
    pub fn needs_write_back_before(&self, pages: &Range<Page>) -> bool {
        self.section.is_none() && self.delalloc.may_count_on_unwritten(pages)
    }
}

impl<P: Platform> Volume<P> {
    /// Reserves what one more dirty page needs. Call it once each time that a page becomes dirty.
    ///
    /// A page to which the write section has already given a block needs nothing, however full the
    /// volume is. So writeback never takes from a program the right to store to a page again.
    pub fn reserve_page(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        page: Page,
    ) -> Result {
        inode.require(Kind::Regular)?;
        self.check_writable()?;
        inode.shadow.find_leaf(self.disk(), page)?;
        let plan = self.plan_write(inode, page.start(), 1)?;
        // Of the blocks that may be written in place now, only two kinds stay so until the page is
        // copied. A private block is published by the very commit that copies the page, and an
        // unwritten one has no data to protect.
        let keeps_block = plan.has_own_pointers || (plan.in_place && plan.run.first.is_unwritten());
        let needs = PageNeeds {
            new_pointer: !plan.has_own_pointers,
            new_block: !keeps_block,
            is_hole: plan.run.first.is_null(),
        };
        let mut delalloc = inode.delalloc.with_page(page, needs);
        if needs.new_pointer {
            let class = if needs.new_block {
                plan.class
            } else {
                inode.node_class().max(ReserveClass::Overwrite)
            };
            let missing = delalloc
                .need(&inode.shadow)
                .saturating_sub(delalloc.reserved);
            reservation.detach(missing, class)?;
            delalloc.reserved += missing;
        }
        inode.delalloc = delalloc;
        Ok(())
    }

    /// Gives back what is not needed now that only `pages` dirty pages still have a reservation.
    pub fn trim_reservation(&self, inode: &mut Inode, pages: u64) {
        let delalloc = &mut inode.delalloc;
        delalloc.limit_to(pages);
        let surplus = delalloc
            .reserved
            .saturating_sub(delalloc.need(&inode.shadow));
        delalloc.reserved -= surplus;
        self.allocator().unreserve(surplus);
        debug_assert!(pages > 0 || delalloc.reserved == 0);
    }

    /// Follows a commit. Private nodes have become published, so the pages that are still dirty must
    /// copy them again. The commit has just freed the nodes that they replaced.
    #[inline]
    pub(super) fn renew_reservation(&self, inode: &mut Inode) {
        let missing = inode
            .delalloc
            .need(&inode.shadow)
            .saturating_sub(inode.delalloc.reserved);
        if missing > 0 {
            // If even this fails, writeback asks again when it needs the blocks.
            let reservation = Reservation::unrestricted(self.allocator());
            if reservation.detach(missing, ReserveClass::Reclaim).is_ok() {
                inode.delalloc.reserved += missing;
            }
        }
    }
}
