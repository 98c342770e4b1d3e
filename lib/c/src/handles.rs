//! The heaps that this process has open. A panic aborts the process, so no lock is ever poisoned.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};

use libamfs::{raw, Error, Heap, Result};

/// The open heaps, sorted by address. That is also the order in which they are locked.
static OPEN: RwLock<Vec<Arc<Open>>> = RwLock::new(Vec::new());

const CLOSED: Error = Error::Invalid("no such heap is open");

pub struct Open {
    address: usize,
    pub fd: RawFd,
    state: Mutex<State>,
}

pub struct State {
    pub heap: Heap,
    /// The error that commits give until the next abort.
    refusal: Option<c_int>,
}

impl Open {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    pub fn forbid_commit(&mut self, errno: c_int) -> Result {
        // A reader has nothing to commit.
        std::mem::forget(self.heap.begin()?);
        self.refusal.get_or_insert(errno);
        Ok(())
    }

    pub fn check_may_commit(&self) -> Result {
        match self.refusal {
            Some(errno) => Err(io::Error::from_raw_os_error(errno).into()),
            None => Ok(()),
        }
    }

    pub fn abort(&mut self) -> Result {
        self.refusal = None;
        self.heap.begin()?.abort()
    }
}

fn all() -> RwLockReadGuard<'static, Vec<Arc<Open>>> {
    OPEN.read().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the heap's address.
pub fn add(heap: Heap) -> usize {
    let (address, fd) = (heap.addresses().start, heap.as_raw_fd());
    let state = Mutex::new(State {
        heap,
        refusal: None,
    });
    let mut open = OPEN.write().unwrap_or_else(PoisonError::into_inner);
    open.push(Arc::new(Open { address, fd, state }));
    open.sort_by_key(|open| open.address);
    address
}

pub fn remove(address: usize) -> Result {
    let mut open = OPEN.write().unwrap_or_else(PoisonError::into_inner);
    let index = open.iter().position(|open| open.address == address);
    let _closed = open.remove(index.ok_or(CLOSED)?);
    // Closing can take long, and must not hold up the other heaps.
    drop(open);
    Ok(())
}

#[inline]
pub fn find(address: usize) -> Result<Arc<Open>> {
    match all().iter().find(|open| open.address == address) {
        Some(open) => Ok(open.clone()),
        None => Err(CLOSED),
    }
}

/// The address of the only open heap. It is an error if there are none or several.
pub fn only() -> Result<usize> {
    match &all()[..] {
        [open] => Ok(open.address),
        [] => Err(Error::Invalid("no heap is open")),
        _ => Err(Error::Invalid(
            "several heaps are open: name the one to use",
        )),
    }
}

/// Commits any files. It locks the heaps among them, or it could commit half of another thread's
/// allocation.
pub fn commit(files: &[BorrowedFd<'_>]) -> Result {
    let is_named = |open: &&Arc<Open>| files.iter().any(|file| file.as_raw_fd() == open.fd);
    let heaps: Vec<_> = all().iter().filter(is_named).cloned().collect();
    let states: Vec<_> = heaps.iter().map(|open| open.lock()).collect();
    states
        .iter()
        .try_for_each(|state| state.check_may_commit())?;
    raw::commit(files)
}
