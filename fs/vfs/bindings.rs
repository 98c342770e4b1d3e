// SPDX-License-Identifier: GPL-2.0

//! The kernel's C interface: `kernel::bindings`, and what bindgen generates from `bindings/`.
//!
//! A generated item hides one of the same name in `kernel::bindings`. That is how a structure
//! which is opaque there gets its fields; pointers to it are cast where the two meet.

#![allow(
    clippy::all,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub use kernel::bindings::*;

include!(env!("AMFS_BINDINGS"));
