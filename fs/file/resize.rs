// SPDX-License-Identifier: GPL-2.0

//! `truncate` and `fallocate`.

use crate::{
    cache::RegularFile,
    device::errno,
    space::with_reservation,
    state::{Change, FileState, InodeExt, Reservation},
    Amfs, Open,
};
use amfs_core::{format::MAX_FILE_SIZE, Page};
use amfs_vfs::{file::File, file_operations::Fallocate, iattr};
use core::ops::Range;
use kernel::{prelude::*, sync::Arc};

/// Sets the size and the times, and clears the set-ID bits that `change` drops, as one step.
pub(crate) fn truncate(change: &iattr::Change<'_, Amfs>, size: u64) -> Result {
    let inode = change.inode();
    let file = RegularFile::new(inode);
    let kind = if size == inode.size() {
        Change::Append
    } else if change.is_by_open() {
        Change::Replace
    } else {
        Change::Edit
    };
    let through = |writer: Option<&Arc<FileState>>| {
        let outcome = with_reservation(inode.super_block(), |reservation| {
            set_size(
                reservation,
                change,
                size,
                writer.map(|writer| (writer, kind)),
            )
        });
        if let Some(writer) = writer {
            file.note_outcome(writer, kind, &outcome);
        }
        outcome
    };
    match change.file() {
        Some(open) => through(Some(Open::complete(open)?.data())),
        None => file.with_stacked_writer(through),
    }
}

/// Follows a truncation through `open` that the VFS has refused, as past the limit on size.
pub(crate) fn note_refused_truncation(open: &File<Amfs>, error: Error) {
    if let Ok(open) = Open::complete(open) {
        RegularFile::of(open).note_outcome::<()>(open.data(), Change::Edit, &Err(error));
    }
}

fn set_size(
    reservation: &Reservation<'_>,
    change: &iattr::Change<'_, Amfs>,
    size: u64,
    writer: Option<(&Arc<FileState>, Change)>,
) -> Result {
    let inode = change.inode();
    let file = RegularFile::new(inode).lock_invalidate();
    file.check_writable()?;
    match writer {
        Some((writer, kind)) => {
            writer.check_may_rewrite()?;
            file.join(writer, kind)?;
        }
        None => file.join_anonymously()?,
    }
    let cut = size..inode.size();
    file.change(&cut, size, |tree, now| {
        let Some(mode) = change.unprivileged_mode() else {
            return file.core().truncate(reservation, tree, size, now);
        };
        let outcome = file
            .core()
            .truncate_with_mode(reservation, tree, size, mode.into(), now);
        outcome.inspect(|()| inode.set_permissions(mode))
    })
    .map_err(errno)?;
    // Only now that it cannot fail may dirty folios and private copies go.
    if !cut.is_empty() {
        file.truncate_range(size..u64::MAX);
        file.mapping()
            .unmap_with_copies(Page::after(size).0..u64::MAX);
    }
    Ok(())
}

pub(crate) fn fallocate(open: &Open, mode: Fallocate, bytes: Range<u64>) -> Result {
    let (file, writer) = (RegularFile::of(open), open.data());
    let only_allocates = matches!(mode, Fallocate::Allocate { .. });
    if !only_allocates {
        writer.check_may_rewrite()?;
    }
    let change = match mode {
        Fallocate::Allocate { keep_size } if keep_size || open.appends() => Change::Append,
        Fallocate::Allocate { .. } if writer.check_may_rewrite().is_err() => Change::Append,
        // These cannot be a part of a section. A logger uses them to drop the start of its log.
        Fallocate::Collapse | Fallocate::Insert if open.appends() => Change::Append,
        Fallocate::Collapse | Fallocate::Insert
            if file.is_atomic() && file.is_rewrite(writer, Change::Edit) =>
        {
            return Err(EBUSY)
        }
        _ => Change::Edit,
    };
    let outcome = check_and_change_blocks(open, mode, bytes, change);
    match outcome {
        // Programs probe for space this way, and the content is no worse for it. But one that has
        // emptied the file before may now give up.
        Err(error) if only_allocates => {
            if file.inode.size() < file.inode.read().committed_size() {
                file.note_shortfall(writer, change, error);
            }
        }
        _ => file.note_outcome(writer, change, &outcome),
    }
    outcome
}

fn check_and_change_blocks(
    open: &Open,
    mode: Fallocate,
    bytes: Range<u64>,
    change: Change,
) -> Result {
    let inode = open.inode();
    let _writing = inode.rwsem().write();
    let (old_size, len) = (inode.size(), bytes.end - bytes.start);
    let size = match mode {
        Fallocate::Allocate { keep_size: false } | Fallocate::Zero { keep_size: false } => {
            bytes.end
        }
        Fallocate::Insert => old_size.saturating_add(len),
        _ => old_size,
    };
    if size > old_size {
        open.check_growth(size)?;
    }
    open.remove_privileges()?;

    with_reservation(inode.super_block(), |reservation| {
        change_blocks(reservation, open, mode, bytes.clone(), size, change)
    })
}

/// `size` is the most that the file grows to.
fn change_blocks(
    reservation: &Reservation<'_>,
    open: &Open,
    mode: Fallocate,
    bytes: Range<u64>,
    size: u64,
    change: Change,
) -> Result {
    let inode = open.inode();
    let file = RegularFile::new(inode).lock_invalidate();
    file.join(open.data(), change)?;
    let old_size = inode.size();
    let changed = match mode {
        Fallocate::Allocate { .. } => 0..0,
        Fallocate::Zero { .. } | Fallocate::Punch => bytes.clone(),
        Fallocate::Collapse | Fallocate::Insert => {
            file.write_back(Page::holding(bytes.start).0..u64::MAX)?;
            bytes.start..MAX_FILE_SIZE
        }
    };
    let volume = file.core();
    let apply = |tree: &mut _, now| match mode {
        Fallocate::Allocate { keep_size } => {
            volume.allocate(reservation, tree, bytes, keep_size, now)
        }
        Fallocate::Zero { keep_size } => {
            volume.zero_range(reservation, tree, bytes, keep_size, now)
        }
        Fallocate::Punch => volume.punch_hole(reservation, tree, bytes, now),
        Fallocate::Collapse => volume.collapse_range(reservation, tree, bytes, now),
        Fallocate::Insert => volume.insert_range(reservation, tree, bytes, now),
    };
    let outcome = file.change(&changed, size, |tree, now| {
        tree.keeping_times(open.keeps_times(), |tree| apply(tree, now))
    });
    match outcome {
        Ok(()) => file.truncate_range(changed),
        Err(_) => file.forget_clean(&changed),
    }
    if inode.size() < old_size {
        file.mapping()
            .unmap_with_copies(Page::after(inode.size()).0..u64::MAX);
    }
    outcome.map_err(errno)
}
