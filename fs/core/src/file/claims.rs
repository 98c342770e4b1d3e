// SPDX-License-Identifier: GPL-2.0

//! Space for pages that are dirty in DRAM, so that copying them to media cannot fail.

use crate::error::Result;
use crate::format::Pointer;
use crate::inode::{Inode, Kind};
use crate::platform::Platform;
use crate::space::Floor;
use crate::tree::most_nodes;
use crate::units::{hull, Page};
use crate::volume::Volume;
use core::ops::Range;

/// What the dirty pages of one file may need. Each count is an upper bound.
#[derive(Clone, Debug, Default)]
pub(crate) struct Claims {
    pages: u64,
    /// Those whose block is not private, so that the nodes above them may have to be copied.
    published: u64,
    /// Those that cannot be written in place.
    blocks: u64,
    /// Those that lie in holes.
    holes: u64,
    /// Holds them all.
    pub(super) range: Range<Page>,
    /// Blocks promised to them.
    pub(super) reserved: u64,
}

impl Claims {
    pub(crate) fn holes(&self) -> u64 {
        self.holes
    }

    /// Whether a dirty page may count on the block of `page`.
    pub(crate) fn may_include(&self, page: Page) -> bool {
        self.range.contains(&page)
    }

    /// A block for each page that needs one, and the nodes above the pages.
    fn need(&self) -> u64 {
        if self.published == 0 {
            return 0;
        }
        self.blocks + most_nodes(&self.range, self.published)
    }

    /// Notes that a page has got a new block in the place of `old`.
    pub(super) fn spend(&mut self, old: Pointer) {
        self.blocks = self.blocks.saturating_sub(1);
        self.holes = self.holes.saturating_sub(old.is_null().into());
    }
}

impl<P: Platform> Volume<P> {
    /// Reserves what one more dirty page needs. Call it once each time that a page becomes dirty.
    ///
    /// A page to which the write section has already given a block needs nothing, however full the
    /// volume is. So writeback never takes from a program the right to store to a page again.
    pub fn claim(&self, inode: &mut Inode, page: Page) -> Result {
        inode.require(Kind::Regular)?;
        self.check_writable()?;
        let plan = self.plan_write(inode, page.start(), 1)?;
        // Another written block may be published before the page is copied. A private one is
        // published only by the commit that copies the page, and an unwritten one stays usable.
        let needs_block = !(plan.is_private || (plan.in_place && plan.run.first.is_unwritten()));
        let old = &inode.claims;
        let mut new = Claims {
            pages: old.pages + 1,
            published: old.published + u64::from(!plan.is_private),
            blocks: old.blocks + u64::from(needs_block),
            holes: old.holes + u64::from(plan.run.first.is_null()),
            range: hull(old.range.clone(), page..page + 1),
            reserved: old.reserved,
        };
        let floor = if plan.in_place {
            Floor::Half
        } else {
            inode.floor_for(plan.run.first)
        };
        if !plan.is_private {
            let missing = new.need().saturating_sub(new.reserved);
            new.reserved += self.reserve(missing, missing, floor)?;
        }
        inode.claims = new;
        Ok(())
    }

    /// Gives back what is not needed now that only `pages` claimed pages are still dirty.
    pub fn keep_claims(&self, inode: &mut Inode, pages: u64) {
        let claims = &mut inode.claims;
        claims.pages = claims.pages.min(pages);
        claims.published = claims.published.min(pages);
        claims.blocks = claims.blocks.min(pages);
        claims.holes = claims.holes.min(pages);
        if claims.pages == 0 {
            claims.range = Range::default();
        }
        let surplus = claims.reserved.saturating_sub(claims.need());
        claims.reserved -= surplus;
        self.allocator.unreserve(surplus);
    }

    /// Follows a commit. Private nodes have become published, and must be copied again. The commit
    /// has just freed the ones that they replaced.
    pub(crate) fn renew_claims(&self, inode: &mut Inode) {
        let missing = inode.claims.need().saturating_sub(inode.claims.reserved);
        if missing > 0 {
            inode.claims.reserved += self.reserve(0, missing, Floor::Nothing).unwrap_or(0);
        }
    }
}
