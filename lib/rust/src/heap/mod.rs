//! A heap in one file, which is mapped at the same address in every process.
//!
//! A writer keeps a repeating section on the file. So every store belongs to some commit, and the
//! allocator needs no care for the order of its stores.

mod allocator;
mod check;
mod contents;
#[cfg(test)]
mod dram;
mod file;
mod format;
mod free_lists;
mod lock;
mod map;
mod memory;
mod open;
mod page_set;
mod realloc;
mod roots;
#[cfg(test)]
mod space_tests;
mod table;
#[cfg(test)]
mod tests;

use std::mem::{self, ManuallyDrop};
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

pub use check::Usage;
pub use contents::{Array, Contents, Plain, Ref};
pub use map::{Map, MapMut, MapRef};
pub use open::Options;

use crate::{Error, Result};
use file::HeapFile;
use lock::Lock;

/// A file of values that outlive the process. It dereferences to its [`Contents`].
///
/// ```no_run
/// use libamfs::{Heap, Map};
///
/// // SAFETY: Only libamfs changes this file.
/// let mut heap = unsafe { Heap::open("capitals.heap")? };
/// let mut transaction = heap.begin()?;
/// let capitals = transaction.root("capitals", Map::LAYOUT)?;
/// transaction.map_mut(capitals)?.insert(b"Japan", b"Tokyo")?;
/// transaction.commit()?;
/// assert_eq!(heap.map(capitals)?.get(b"Japan")?, Some(&b"Tokyo"[..]));
/// # Ok::<(), libamfs::Error>(())
/// ```
///
/// Every change needs new space until it is committed, even freeing. On a full volume a call fails
/// with `ENOSPC`, and the transaction can still be committed. See [`Contents::get_mut`] for stores.
///
/// Dropping it discards what is uncommitted and unlocks the file, even while a forked child lives.
/// A child that drops its copy, or a transaction that it has not used, disturbs nothing.
pub struct Heap {
    contents: Contents,
    /// It comes last, so that it is dropped after the mapping.
    lock: Lock,
}

impl Heap {
    /// Opens or creates a heap, with the default [`Options`].
    ///
    /// # Safety
    ///
    /// The heap lends references into a mapping. So while it is open, nothing may change or shorten
    /// the file except through this library, whose lock is advisory. After `fork`, only one of the
    /// two processes may go on using it. What the file holds does not matter.
    #[allow(unsafe_code)]
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self> {
        // SAFETY: The caller promises the same.
        unsafe { Options::default().open(path) }
    }

    /// Starts to make changes. This takes no system call.
    pub fn begin(&mut self) -> Result<Transaction<'_>> {
        if !self.contents.0.is_writable() {
            return Err(Error::ReadOnly);
        }
        self.lock.note_use();
        Ok(Transaction(self))
    }
}

impl Deref for Heap {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.contents
    }
}

impl AsRawFd for Heap {
    /// It is for [`raw::commit`](crate::raw::commit). Changing the file or aborting breaks the terms
    /// of `open`.
    fn as_raw_fd(&self) -> RawFd {
        self.contents.0.descriptor().as_raw_fd()
    }
}

/// Changes to a heap's [`Contents`] that become durable together. Dropping it aborts them, and
/// forgetting it leaves them to the next.
///
/// An abort changes the bytes under a reference, so none outlives the transaction:
///
/// ```compile_fail,E0505
/// # fn read(heap: &mut libamfs::Heap) -> libamfs::Result<u64> {
/// let mut transaction = heap.begin()?;
/// let number = transaction.insert(1u64)?;
/// let borrowed = transaction.get(number)?;
/// transaction.abort()?;
/// Ok(*borrowed)
/// # }
/// ```
#[must_use = "dropping a transaction aborts it"]
pub struct Transaction<'a>(&'a mut Heap);

impl Transaction<'_> {
    /// Makes the changes durable as one step. If that fails, it aborts.
    pub fn commit(mut self) -> Result {
        HeapFile::commit(&mut [self.file()])?;
        mem::forget(self);
        Ok(())
    }

    /// Commits the transactions of up to [`COMMIT_MAX`](crate::raw::COMMIT_MAX) heaps on one volume as one step. If
    /// that fails, it aborts them all.
    pub fn commit_together(transactions: impl IntoIterator<Item = Self>) -> Result {
        let mut all: Vec<Self> = transactions.into_iter().collect();
        HeapFile::commit(&mut all.iter_mut().map(Self::file).collect::<Vec<_>>())?;
        all.into_iter().for_each(mem::forget);
        Ok(())
    }

    /// Returns the heap to its last commit, allocations and roots included.
    pub fn abort(self) -> Result {
        ManuallyDrop::new(self).file().abort()
    }

    fn file(&mut self) -> &mut HeapFile {
        &mut self.deref_mut().0
    }
}

impl Deref for Transaction<'_> {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.0.contents
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Contents {
        self.0.lock.note_use();
        &mut self.0.contents
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.0.lock.is_used_here() {
            // The changes are discarded even if the call reports an error.
            let _ = self.file().abort();
        }
    }
}
