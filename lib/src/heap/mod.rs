//! A heap in one file, which is mapped at the same address in every process.
//!
//! A writer keeps a repeating section on the file. So every store belongs to some commit, and the
//! allocator needs no care for the order of its stores.

mod allocator;
mod check;
mod contents;
mod file;
mod format;
mod map;
mod memory;
mod open;
mod roots;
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

use crate::{raw, Error, Result};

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
/// A store to a page that has committed content needs a new block. If the volume has none, the
/// process gets `SIGBUS`, and the heap stays as it was committed.
pub struct Heap(Contents);

impl Heap {
    /// Opens or creates a heap, with the default [`Options`].
    ///
    /// # Safety
    ///
    /// The heap lends references into a mapping. So while it is open, nothing may change or shorten
    /// the file except through this library, whose lock is advisory. A child made by `fork` must not
    /// use or drop it. What the file holds does not matter.
    #[allow(unsafe_code)]
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self> {
        // SAFETY: The caller promises the same.
        unsafe { Options::default().open(path) }
    }

    /// Starts to make changes. This takes no system call.
    pub fn begin(&mut self) -> Result<Transaction<'_>> {
        match self.0 .0.is_writable() {
            true => Ok(Transaction(&mut self.0)),
            false => Err(Error::ReadOnly),
        }
    }
}

impl Deref for Heap {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.0
    }
}

impl AsRawFd for Heap {
    /// Committing through it is harmless. Changing the file or aborting breaks the terms of `open`.
    fn as_raw_fd(&self) -> RawFd {
        self.0 .0.descriptor().as_raw_fd()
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
pub struct Transaction<'a>(&'a mut Contents);

impl Transaction<'_> {
    /// Makes the changes durable as one step. If that fails, it aborts.
    pub fn commit(self) -> Result {
        raw::commit(&[self.0 .0.descriptor()])?;
        mem::forget(self);
        Ok(())
    }

    /// Commits the transactions of up to [`raw::COMMIT_MAX`] heaps on one volume as one step. If
    /// that fails, it aborts them all.
    pub fn commit_together(transactions: impl IntoIterator<Item = Self>) -> Result {
        let all: Vec<Self> = transactions.into_iter().collect();
        raw::commit(
            &all.iter()
                .map(|one| one.0 .0.descriptor())
                .collect::<Vec<_>>(),
        )?;
        all.into_iter().for_each(mem::forget);
        Ok(())
    }

    /// Returns the heap to its last commit, allocations and roots included.
    pub fn abort(self) -> Result {
        ManuallyDrop::new(self).0 .0.abort()
    }
}

impl Deref for Transaction<'_> {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        self.0
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Contents {
        self.0
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // Whatever the error, the changes are gone.
        let _ = self.0 .0.abort();
    }
}
