// SPDX-License-Identifier: GPL-2.0

//! One operation's changes to the content of an inode.

use super::{Edit, Inode};
use crate::error::Result;
use crate::platform::{Media, Platform};
use crate::space::{Floor, Funds};
use crate::tree::Run;
use crate::units::{Page, Time};
use crate::volume::Volume;

/// Changes to an inode's shadow. Dropping it discards what is unpublished, unless a write section
/// keeps that.
pub(crate) struct Draft<'a, P: Platform> {
    pub(crate) volume: &'a Volume<P>,
    pub(crate) inode: &'a mut Inode,
    pub(crate) funds: Funds<'a, P>,
}

impl<'a, P: Platform> Draft<'a, P> {
    /// No allocation of the draft will have a higher floor than `floor`.
    pub(crate) fn new(volume: &'a Volume<P>, inode: &'a mut Inode, floor: Floor) -> Result<Self> {
        volume.check_writable()?;
        Ok(Self {
            volume,
            inode,
            funds: Funds::new(volume, floor),
        })
    }

    pub(crate) fn run(&self, page: Page, max: u64) -> Result<Run> {
        self.inode.shadow.run(self.volume, page, max)
    }

    /// As [`Shadow::replace`](crate::tree::Shadow::replace).
    pub(crate) fn replace(&mut self, page: Page, old: Run, new: Run) -> Result {
        self.inode.shadow.replace(&mut self.funds, page, old, new)
    }

    /// Commits the changes, unless they belong to a write section.
    pub(crate) fn publish(&mut self) -> Result {
        if self.inode.section.is_some() {
            return Ok(());
        }
        let mut txn = self.volume.begin()?;
        // An append may have written in place, and left the tree as it was.
        txn.follow_data();
        Edit::new(self.inode).commit(txn, self.inode)?;
        self.volume.renew_claims(self.inode);
        Ok(())
    }

    /// Sets the times, and publishes.
    pub(crate) fn finish(mut self, now: Time) -> Result {
        self.volume.touch(self.inode, now);
        self.publish()
    }
}

impl<P: Platform> Drop for Draft<'_, P> {
    fn drop(&mut self) {
        match self.inode.section {
            // The commit may come from another thread, whose fence does not cover our writes.
            Some(_) => self.volume.media.fence(),
            None => self.inode.revert(self.volume),
        }
    }
}
