// SPDX-License-Identifier: GPL-2.0

//! The user ABI, generated from `uapi/amfs.h` and from the kernel's own headers.

pub use crate::bindings::{
    amfs_counters, amfs_defrag, amfs_free_space, AMFS_IOC_DEFRAG, AMFS_IOC_FABORT, AMFS_IOC_FBEGIN,
    AMFS_IOC_FBEGIN_REPEAT, AMFS_IOC_GET_COUNTERS, AMFS_IOC_GET_FREE_SPACE, AMFS_SUPER_MAGIC,
    FS_IOC_GETFSLABEL, FS_IOC_GETVERSION, FS_IOC_SETFSLABEL, FS_IOC_SHUTDOWN,
    FS_SHUTDOWN_FLAGS_DEFAULT, FS_SHUTDOWN_FLAGS_LOGFLUSH, FS_SHUTDOWN_FLAGS_NOLOGFLUSH,
};
