// SPDX-License-Identifier: GPL-2.0

//! F2FS's atomic-write ioctls, by which SQLite commits without a journal.
//!
//! The checks and their order are those of `fs/f2fs/file.c`.

use super::{begin, fsync};
use crate::{cache::RegularFile, state::Style, Open};
use kernel::prelude::*;

fn check_caller(open: &Open) -> Result {
    if !open.is_writable() {
        return Err(EBADF);
    }
    if !open.caller().acts_as_owner() {
        return Err(EACCES);
    }
    Ok(())
}

pub(crate) fn start(open: &Open) -> Result {
    check_caller(open)?;
    if open.is_direct() {
        return Err(EINVAL);
    }
    if RegularFile::of(open).is_owned_in(Style::Batch, open.data()) {
        return Ok(());
    }
    begin::begin(open, Style::Batch)
}

/// With no section, this is `fsync`.
pub(crate) fn commit(open: &Open) -> Result {
    check_caller(open)?;
    fsync::commit_or_flush(open)
}

/// With no section, this does nothing.
pub(crate) fn abort(open: &Open) -> Result {
    check_caller(open)?;
    let file = RegularFile::of(open);
    if file.is_owned_in(Style::Batch, open.data()) {
        return begin::abort(open);
    }
    open.data().acknowledge(file.state());
    if file.is_in_section() {
        return Err(EBUSY);
    }
    Ok(())
}
