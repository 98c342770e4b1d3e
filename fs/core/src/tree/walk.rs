// SPDX-License-Identifier: GPL-2.0

//! Shows a whole tree, for the tools.

use super::span;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::inode::Inode;
use crate::platform::{MediaExt, Platform};
use crate::units::Page;
use crate::volume::Volume;
use alloc::collections::BTreeSet;
use alloc::vec;

impl<P: Platform> Volume<P> {
    /// Shows `visit` each pointer of an inode's committed content with its first page, in order, and
    /// a node before its children.
    pub fn walk_content(&self, inode: &Inode, mut visit: impl FnMut(Page, Pointer)) -> Result {
        let mut nodes = BTreeSet::new();
        let mut pending = vec![(Page(0), inode.shadow.live())];
        while let Some((page, pointer)) = pending.pop() {
            if pointer.is_null() {
                continue;
            }
            visit(page, pointer);
            let Some(below) = pointer.level().checked_sub(1) else {
                continue;
            };
            if !nodes.insert(pointer.block()) {
                return Err(self
                    .media
                    .corrupt("node with two parents", pointer.block().addr()));
            }
            for index in (0..FANOUT).rev() {
                pending.push((page + index * span(below), self.child(pointer, index)?));
            }
        }
        Ok(())
    }
}
