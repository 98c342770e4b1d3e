// SPDX-License-Identifier: GPL-2.0

//! The inodes that have no name but are still in use, which a crash must not leak.
//!
//! Each lane of the journal has a doubly linked list of them, guarded by the lane's lock.

use super::is_in_inode_block;
use crate::error::Result;
use crate::format::OrphanLinks;
use crate::journal::Transaction;
use crate::platform::{MediaExt, Platform};
use crate::units::Ino;
use core::mem::offset_of;
use zerocopy::{FromZeros, IntoBytes};

impl<P: Platform> Transaction<'_, P> {
    /// Puts an inode on this lane's list, and returns the lane.
    pub(crate) fn add_orphan(&mut self, ino: Ino) -> Result<usize> {
        let next = self.lane_state().orphans;
        let lane = (self.lane() as u64 + 1).into();
        self.store(
            ino.links_addr(),
            OrphanLinks {
                lane,
                previous: 0.into(),
                next,
            }
            .as_bytes(),
        )?;
        self.relink(Ino(next.get()), offset_of!(OrphanLinks, previous), ino.0)?;
        self.change_lane_state(|state| state.orphans = ino.0.into())?;
        Ok(self.lane())
    }

    /// Takes an inode off this lane's list.
    pub(crate) fn remove_orphan(&mut self, ino: Ino) -> Result {
        let links = self.orphan_links(ino)?;
        let (previous, next) = (links.previous.get(), links.next.get());
        self.store(ino.links_addr(), OrphanLinks::new_zeroed().as_bytes())?;
        self.relink(Ino(previous), offset_of!(OrphanLinks, next), next)?;
        self.relink(Ino(next), offset_of!(OrphanLinks, previous), previous)?;
        if self.lane_state().orphans == ino.0 {
            self.change_lane_state(|state| state.orphans = links.next)?;
        }
        Ok(())
    }

    fn relink(&mut self, neighbour: Ino, field: usize, value: u64) -> Result {
        if neighbour.0 == 0 {
            return Ok(());
        }
        self.orphan_links(neighbour)?;
        self.store(neighbour.links_addr() + field as u64, &value.to_le_bytes())
    }

    fn orphan_links(&self, ino: Ino) -> Result<OrphanLinks> {
        let media = &self.disk().media;
        if is_in_inode_block(self.disk(), ino)? {
            let links: OrphanLinks = media.get(ino.links_addr())?;
            if links.lane == self.lane() as u64 + 1 {
                return Ok(links);
            }
        }
        Err(media.corrupt(
            "broken orphan list",
            self.disk().geometry().lane_state(self.lane()),
        ))
    }
}
