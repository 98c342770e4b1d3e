// SPDX-License-Identifier: GPL-2.0

//! The user ABI, generated from `uapi/amfs.h`.

pub use crate::bindings::{
    amfs_counters, AMFS_IOC_FABORT, AMFS_IOC_FBEGIN, AMFS_IOC_FBEGIN_REPEAT, AMFS_IOC_GET_COUNTERS,
    AMFS_SUPER_MAGIC,
};
