//! The functions of `include/libamfs.h`, which documents them.
//!
//! # Safety
//!
//! Each pointer is null or what the header asks for.

#![allow(clippy::missing_safety_doc)]

mod handles;
mod heap;
mod report;
mod section;
