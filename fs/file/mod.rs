// SPDX-License-Identifier: GPL-2.0

//! The content of regular files: reads, writes, mappings and write sections.
//!
//! A page of a file is served from its block in persistent memory, unless the page cache has a
//! folio for it. That folio then takes the block's place in `read` and in every mapping. A page on
//! the cold device is always served from a folio.
//!
//! # Lock order
//!
//! 1. `i_rwsem`. Held by `write`, `truncate`, `fallocate` and `fbegin`. Then the lock around the
//!    descriptions that overlayfs has opened.
//! 2. The mmap lock or a VMA's lock, and then the locks of [tiering](crate::tier).
//! 3. `invalidate_lock`. Shared in a fault. Exclusive to change the file: see [`regular::Quiet`].
//! 4. A folio's lock.
//! 5. The tree lock, around the core's inode. Shared to use a block, exclusive to change the tree
//!    or to fill a folio.
//! 6. The core's own locks, and the lock around the section.
//!
//! A commit of several files takes all their locks of level 3 and then all those of level 5, each
//! in the order of inode numbers.
//!
//! A holder of the exclusive `invalidate_lock` may lock a filled folio under the tree lock.
//! Whoever waits for the tree lock with a filled folio locked holds `invalidate_lock` too, and so is
//! shut out.
//!
//! User memory may be a mapping of the same file. Past `i_rwsem` it is touched only with page
//! faults disabled.
//!
//! Past the mmap lock, only the allocation of page tables may enter file systems to reclaim memory.
//! Reclaim may then evict an inode, which waits for the core's own locks and for nothing else.

mod atomic;
mod batch;
mod begin;
mod cache;
mod census;
mod changers;
mod close;
mod cold;
mod defrag;
mod description;
mod extents;
mod fsync;
mod join;
mod mapping;
mod moves;
mod read;
mod regular;
mod resize;
mod section;
mod snapshot;
mod stranded;
mod together;
mod write;
mod writeback;
mod writers;

pub(crate) use atomic::{check_not_enclosed, commit_for_naming, make_atomic};
pub(crate) use begin::protect;
pub(crate) use census::get_sections;
pub(crate) use description::Description;
pub(crate) use extents::fiemap;
pub(crate) use moves::move_part;
pub(crate) use resize::{note_refused_truncation, truncate};
pub(crate) use stranded::{check_nothing_stranded, StrandedSummary};

use crate::{acl, attributes, inode::InodeExt, Amfs};
use amfs_vfs::{
    file::File,
    file_operations::{Fallocate, FileOperations, OpenFile, Seek},
    iov_iter::{Destination, Source},
    kiocb::Kiocb,
    table::{AddressSpaceTable, FileTable},
    uapi,
};
use core::ops::Range;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{atomic::Atomic, Arc, Mutex},
    uaccess::UserPtr,
};
use regular::Regular;
use section::Style;

pub(crate) const FILE_TABLE: FileTable<Amfs> = FileTable::regular::<Operations>();
pub(crate) const ADDRESS_SPACE_TABLE: AddressSpaceTable<Amfs> =
    AddressSpaceTable::of::<Operations>();

/// What an inode needs for its content, beside the core's inode.
#[pin_data]
pub(crate) struct State {
    /// Set exactly while the core's inode has a section. Changes only while the file is quiet.
    #[pin]
    section: Mutex<Option<section::Section>>,
    /// How many folios are claimed.
    claimed: Atomic<u64>,
    /// How many descriptions are open for writing.
    writers: Atomic<u32>,
    #[pin]
    stacked: Mutex<KVec<writers::StackedWriter>>,
    /// How many descriptions have their changes refused.
    refused: Atomic<u32>,
    /// How many rewrites have been torn.
    tears: Atomic<u32>,
    /// Whether an abort has discarded changes of a released description, and no `fsync` has said so.
    has_lost_orphans: Atomic<bool>,
    /// Whether an abort has changed the content, and no `IN_MODIFY` has been sent.
    has_unannounced_abort: Atomic<bool>,
    /// Whether a memory failure has taken a dirty folio since the section was last empty.
    has_lost_folio: Atomic<bool>,
}

impl State {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            section <- new_mutex!(None),
            claimed: Atomic::new(0),
            writers: Atomic::new(0),
            stacked <- new_mutex!(KVec::new()),
            refused: Atomic::new(0),
            tears: Atomic::new(0),
            has_lost_orphans: Atomic::new(false),
            has_unannounced_abort: Atomic::new(false),
            has_lost_folio: Atomic::new(false),
        })
    }
}

struct Operations;

impl FileOperations for Operations {
    type FileSystem = Amfs;
    type Vm = Self;

    fn open(file: &File<Amfs>) -> Result<Arc<Description>> {
        file.inode().volume().check_alive()?;
        let description = Description::new(file, acl::is_append_only(file)?)?;
        if file.is_writable() {
            Regular::of(file).add_writer(&description)?;
        }
        Ok(description)
    }

    fn read(request: &Kiocb<Self>, destination: &mut Destination<'_>) -> Result<usize> {
        read::read(request, destination)
    }

    fn write(request: &Kiocb<Self>, source: &mut Source<'_>) -> Result<usize> {
        write::write(request, source)
    }

    fn seek(file: &OpenFile<Self>, offset: u64, target: Seek) -> Result<u64> {
        extents::seek(Regular::of(file), offset, target)
    }

    fn fallocate(file: &OpenFile<Self>, mode: Fallocate, bytes: Range<u64>) -> Result {
        resize::fallocate(file, mode, bytes)
    }

    fn fsync(file: &OpenFile<Self>, only_data: bool) -> Result {
        let outcome = fsync::fsync(file);
        section::announce_abort(file);
        outcome?;
        if only_data {
            return Ok(());
        }
        attributes::sync_atime(file.inode())
    }

    fn ioctl(file: &OpenFile<Self>, command: u32, argument: UserPtr) -> Result<isize> {
        let outcome = match command {
            uapi::AMFS_IOC_FBEGIN => begin::begin(file, Style::Once).map(|()| 0),
            uapi::AMFS_IOC_FBEGIN_REPEAT => begin::begin(file, Style::Repeating).map(|()| 0),
            uapi::AMFS_IOC_FBEGIN_ENCLOSING => begin::begin(file, Style::Enclosing).map(|()| 0),
            uapi::AMFS_IOC_FABORT => begin::abort(file).map(|()| 0),
            uapi::AMFS_IOC_FEND => begin::end(file).map(|()| 0),
            uapi::AMFS_IOC_DEFRAG => defrag::step(file, argument).map(|()| 0),
            uapi::AMFS_IOC_COMMIT => together::commit(file, argument).map(|()| 0),
            uapi::AMFS_IOC_SNAPSHOT => snapshot::open(file, argument).map(|()| 0),
            uapi::AMFS_IOC_START_BATCH => batch::start(file).map(|()| 0),
            uapi::AMFS_IOC_COMMIT_BATCH => batch::commit(file).map(|()| 0),
            uapi::AMFS_IOC_ABORT_BATCH => batch::abort(file).map(|()| 0),
            _ => crate::ioctl::volume(file, command, argument),
        };
        section::announce_abort(file);
        outcome
    }

    fn flush(file: &OpenFile<Self>) -> Result {
        let outcome = close::flush(file);
        section::announce_abort(file);
        outcome
    }

    fn closing(file: &OpenFile<Self>) {
        // No truncation may find the description once it has left the section.
        Regular::of(file).remove_stacked_writer(file.data());
        close::release(file);
        section::announce_abort(file);
        Regular::of(file).remove_writer(file.data());
    }

    fn taking_record_lock(file: &OpenFile<Self>) {
        atomic::taking_record_lock(file);
    }

    fn dropping_locks(file: &OpenFile<Self>) {
        close::dropping_locks(file);
        section::announce_abort(file);
    }
}
