// SPDX-License-Identifier: GPL-2.0

//! Serves the first store to a page since it was last clean.

use super::enter;
use crate::{
    cache::{FaultKind, RegularFile, Reserved, SPARE_BLOCKS},
    space::with_reservation,
    state::{Change, FileState, InodeExt, Reservation, MAX_AHEAD},
    Amfs,
};
use amfs_core::{tier::Access, Page};
use amfs_vfs::{
    folio::{Folio, LockedFolio},
    vm_operations::FaultResult,
    vma::Vma,
};
use core::ops::Range;
use kernel::{prelude::*, sync::Arc};

/// Serves a store: makes `folio` ready to be dirty, and lets `dirty` make it so. One that is mapped already
/// may be kept instead.
pub(super) fn store<'a>(
    vma: &'a Vma<Amfs>,
    folio: &Folio<'a, Amfs>,
    dirty: impl Fn(LockedFolio<'a, Amfs>) -> FaultResult<'a, Amfs>,
) -> FaultResult<'a, Amfs> {
    let (open, index) = (vma.file(), folio.index());
    let file = RegularFile::of(open);
    file.count_fault(index, FaultKind::Store);
    let _thawed = file.inode.super_block().start_pagefault();
    let writer = open.data().ok_or(EBADF)?;
    let address = vma.address_of(index).unwrap_or(0);
    let ahead = writer.stores.note_fault(index, address);
    if !ahead.is_empty() && !vma.is_watched() {
        // A fault on one of those pages meets any error again.
        _ = open_ahead(vma, writer, ahead);
    }
    let attempt = |reservation: &Reservation<'_>| {
        let _faulting = loop {
            let faulting = enter(file, index)?;
            file.check_writable()?;
            if file.try_join(writer, Change::Edit)? {
                break faulting;
            }
            drop(faulting);
            file.lock_invalidate().join(writer, Change::Edit)?;
        };
        let Some(folio) = folio.clone().lock() else {
            return Ok(None);
        };
        let mut tree = file.inode.lock();
        file.prepare_store(reservation, &mut tree, &folio)?;
        if file.keep_for_store(vma, writer, &folio) {
            return Ok(None);
        }
        drop(tree);
        dirty(folio)
    };
    let page = Page(folio.index());
    file.record_access(page.start()..(page + 1).start(), Access::Write);
    let outcome = with_reservation(file.inode.super_block(), attempt);
    // The kernel repeats a fault that has failed for lack of memory.
    if !matches!(outcome, Err(ENOMEM)) {
        file.note_outcome(writer, Change::Edit, &outcome);
    }
    outcome
}

/// Makes `pages` dirty and writable, which a process that stores in sequence is about to reach. One fault
/// then serves them all. A commit leaves out those that have not changed after all.
#[inline(never)]
fn open_ahead(vma: &Vma<Amfs>, writer: &Arc<FileState>, pages: Range<u64>) -> Result {
    let file = RegularFile::of(vma.file());
    let within_file = || {
        pages
            .end
            .min(vma.pages().end)
            .min(Page::holding(file.inode.size()).0)
    };
    if !file.core().can_spare(SPARE_BLOCKS) {
        return Ok(());
    }
    // A folio that is not filled would keep a cold page from being read ahead.
    let tree = file.inode.read();
    let cold = (pages.start..within_file()).find(|&index| file.is_cold(&tree, Page(index)));
    drop(tree);
    let mut folios = [const { None }; MAX_AHEAD];
    let wanted = pages.start..cold.unwrap_or_else(within_file);
    let mut cached = file.mapping().cached(wanted.clone());
    let mut found = cached.next();
    for (slot, index) in folios.iter_mut().zip(wanted) {
        *slot = Some(match found.take_if(|folio| folio.index() == index) {
            Some(folio) => {
                found = cached.next();
                folio
            }
            None => file.mapping().find_or_create(index)?,
        });
    }
    let _faulting = enter(file, pages.start)?;
    file.check_writable()?;
    if !file.try_join(writer, Change::Edit)? {
        return Ok(());
    }
    let (reservation, mut tree, end) =
        (file.core().reservation(), file.inode.lock(), within_file());
    let mut is_unmapped = false;
    // Nobody waits for a folio under the tree lock.
    for folio in folios
        .iter_mut()
        .map_while(Option::take)
        .filter_map(Folio::try_lock)
    {
        let index = folio.index();
        if index >= end || (!folio.is_uptodate() && file.is_cold(&tree, Page(index))) {
            break;
        }
        if !folio.is_uptodate() && !core::mem::replace(&mut is_unmapped, true) {
            file.mapping().unmap(index..end);
        }
        if folio.reservation().is_none() && !folio.is_dirty() {
            file.fill_unmapped(&mut tree, &folio)?;
            file.reserve(&reservation, &mut tree, &folio, Reserved::Ahead)?;
            vma.map_writable(&folio)?;
        }
    }
    Ok(())
}
