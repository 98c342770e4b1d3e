//! Makes changes to files on AMFS all-or-nothing, so that a program needs no log.
//!
//! - A [`Section`] covers any changes to one file, and several sections can commit as one step.
//! - A [`Heap`] keeps typed values and [`Map`]s in a file. A [`Transaction`] covers those and the
//!   allocator.
//!
//! On any other file system each call fails with [`Error::NotAmfs`].
//!
//! ```no_run
//! use std::{fs::File, os::unix::fs::FileExt};
//!
//! let file = File::options().write(true).open("ledger")?;
//! let section = libamfs::Section::begin(&file)?;
//! file.write_all_at(b"debit", 0)?;
//! file.write_all_at(b"credit", 8192)?;
//! section.commit()?; // An early return above aborts instead.
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![deny(missing_docs, unsafe_code)]

mod error;
mod heap;
mod process;
pub mod raw;
mod section;

pub use error::{Error, Result};
pub use heap::{
    Array, Contents, Heap, Map, MapMut, MapRef, Options, Plain, Ref, Transaction, Usage,
};
pub use section::Section;
