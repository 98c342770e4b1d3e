// SPDX-License-Identifier: GPL-2.0

//! The error numbers for the core's errors.

use amfs_core::{Error as CoreError, MountError};
use amfs_vfs::compat::{ENAMETOOLONG, ENODATA, ENOTEMPTY, ESTALE, EUCLEAN};
use kernel::prelude::*;

/// The number that user space sees. The core has already logged any damage.
pub(crate) fn errno(error: CoreError) -> Error {
    match error {
        CoreError::NoSpace => ENOSPC,
        CoreError::NoMemory => ENOMEM,
        CoreError::Corrupt => EUCLEAN,
        CoreError::Poisoned | CoreError::ColdFailed | CoreError::ShutDown => EIO,
        CoreError::Fault => EFAULT,
        CoreError::ReadOnly => EROFS,
        CoreError::NotFound => ENOENT,
        CoreError::Exists => EEXIST,
        CoreError::NotEmpty => ENOTEMPTY,
        CoreError::NameTooLong => ENAMETOOLONG,
        CoreError::TooManyLinks => EMLINK,
        CoreError::TooBig => EFBIG,
        CoreError::AclTooBig => E2BIG,
        CoreError::Stale => ESTALE,
        CoreError::Invalid => EINVAL,
        CoreError::Busy => EBUSY,
        CoreError::NoAttribute => ENODATA,
        CoreError::Range => ERANGE,
    }
}

/// The number that a failed mount returns.
pub(crate) fn mount_errno(error: MountError) -> Error {
    match error {
        MountError::Failed(error) => errno(error),
        MountError::BadSuperblock => EUCLEAN,
        MountError::NeedsRecovery | MountError::ReadOnlyFeatures(_) => EROFS,
        _ => EINVAL,
    }
}
