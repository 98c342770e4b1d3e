// SPDX-License-Identifier: GPL-2.0

//! `mmap`: loads read through to persistent memory, and stores are cached in DRAM.
//!
//! Blocks are only ever mapped read-only. The first store to a page copies it to a folio, and the
//! first since the folio was last clean reserves the space that writing it back will take.

mod blocks;
mod store;

use crate::{
    cache::{FaultKind, RegularFile},
    section,
    state::InodeExt,
    Amfs, Open,
};
use amfs_core::{tier::Access, Page};
use amfs_vfs::{
    file::File,
    folio::Folio,
    page_table,
    rwsem::ReadGuard,
    vm_operations::{Fault, FaultResult, HugeFault, VmOperations},
    vma::Vma,
};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Relaxed, uaccess::UserPtr};
use store::store;

impl VmOperations for Amfs {
    type FileSystem = Amfs;

    fn mmap(file: &File<Amfs>, may_store: bool) -> Result {
        file.inode().volume().check_alive()?;
        if may_store {
            let description = Open::complete(file)?.data();
            description.check_may_rewrite().map_err(|_| EACCES)?;
            description.is_mapped.store(true, Relaxed);
        }
        RegularFile::of(file).note_mapping();
        file.accessed();
        Ok(())
    }

    fn mapped(vma: &Vma<Amfs>) {
        blocks::prefault(vma);
    }

    fn forking(file: &File<Amfs>, pages: Range<u64>) {
        section::forking(RegularFile::of(file), pages);
    }

    fn fault(fault: &Fault<Amfs>) -> FaultResult<'_, Amfs> {
        if fault.is_shared_write() && !fault.vma().is_watched() {
            return Self::pfn_mkwrite(fault).map(|()| None);
        }
        let (file, index) = (RegularFile::of(fault.vma().file()), fault.index());
        file.count_fault(index, FaultKind::Load);
        file.inode.volume().check_alive()?;
        // `mremap` can reach pages whose positions have no number.
        check_within_file(file, index)?;
        file.record_access(Page(index).start()..Page(index + 1).start(), Access::Read);
        if blocks::map_around(fault.vma(), index)? {
            return Ok(None);
        }
        let folio = folio_for(fault.vma(), index)?;
        let _faulting = enter(file, index)?;
        let Some(folio) = folio.lock() else {
            return Ok(None);
        };
        if !folio.is_uptodate() {
            file.fill(&mut file.inode.lock(), &folio)?;
        }
        Ok(Some(folio))
    }

    fn huge_fault(fault: &HugeFault<Amfs>) -> Result<bool> {
        blocks::map_chunk(fault)
    }

    fn page_mkwrite<'a>(fault: &'a Fault<Amfs>, folio: Folio<'a, Amfs>) -> FaultResult<'a, Amfs> {
        store(fault.vma(), &folio, |folio| {
            folio.mark_dirty();
            Ok(Some(folio))
        })
    }

    fn pfn_mkwrite(fault: &Fault<Amfs>) -> Result {
        open_page(fault.vma(), fault.index())
    }
}

/// Makes the page `index` writable in `vma`, whatever is mapped there now.
fn open_page(vma: &Vma<Amfs>, index: u64) -> Result {
    let folio = folio_for(vma, index)?;
    store(vma, &folio, |folio| vma.map_writable(&folio).map(|()| None))?;
    let is_dirty = folio.is_dirty();
    drop(folio);
    if is_dirty {
        RegularFile::of(vma.file()).mapping().throttle();
    }
    Ok(())
}

/// `AMFS_IOC_PREFAULT`. A heap makes this call for each page that it changes.
#[inline]
pub(crate) fn prefault(open: &Open, address: UserPtr) -> Result {
    let place = address.as_const_ptr().addr();
    if !page_table::seems_writable(place) {
        open_without_fault(open, place);
    }
    page_table::fault_as_store(address)
}

/// Does the work of a store fault at `address`, which spares the exception. A fault meets any error again.
#[inline(never)]
fn open_without_fault(open: &Open, address: usize) {
    if let Some(vma) = open.own_vma(address).filter(|vma| !vma.is_watched()) {
        _ = vma
            .writable_page_at(address)
            .map(|index| open_page(&vma, index));
    }
}

fn check_within_file(file: RegularFile<'_>, index: u64) -> Result {
    if index >= Page::after(file.inode.size()).0 {
        return Err(EFAULT);
    }
    Ok(())
}

/// Begins to serve a fault. The size cannot change until the guard is dropped.
fn enter(file: RegularFile<'_>, index: u64) -> Result<ReadGuard<'_, ()>> {
    let faulting = file.mapping().invalidate_lock().read();
    check_within_file(file, index).map(|()| faulting)
}

/// The folio for a fault that has not yet [entered](enter): finding memory may take writeback of
/// this very file, which that would keep out. Until a new folio is filled, it hides nothing.
fn folio_for(vma: &Vma<Amfs>, index: u64) -> Result<Folio<'_, Amfs>> {
    let open = vma.file();
    let file = RegularFile::of(open);
    check_within_file(file, index)?;
    match file.fetch_if_cold(Page(index), Some(open))? {
        Some(folio) => Ok(folio),
        None => file.mapping().find_or_create(index),
    }
}
