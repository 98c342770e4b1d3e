// SPDX-License-Identifier: GPL-2.0

//! Shows a whole tree, for the tools.

use super::{child, span, Tree};
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{MediaExt, Platform};
use crate::units::Page;
use alloc::collections::BTreeSet;
use alloc::vec;

impl<P: Platform> Tree<'_, P> {
    /// Shows `visit` each pointer with its first page, in order, and
    /// a node before its children.
    pub(crate) fn walk(&self, mut visit: impl FnMut(Page, Pointer)) -> Result {
        let mut nodes = BTreeSet::new();
        let mut pending = vec![];
        for (index, slot) in self.roots.rest.iter().enumerate().rev() {
            pending.push((Page(index as u64 + 1), Pointer(slot.get())));
        }
        pending.push((Page(0), self.roots.first));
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
                    .disk
                    .media
                    .corrupt("node with two parents", pointer.block().addr()));
            }
            for index in (0..FANOUT).rev() {
                let child = match below {
                    0 => self.run_in(pointer, Page(index), 1)?.first,
                    _ => child(self.disk, pointer, index)?,
                };
                pending.push((page + index * span(below), child));
            }
        }
        Ok(())
    }
}
