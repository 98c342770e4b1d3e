// SPDX-License-Identifier: GPL-2.0

//! The DAX device behind a block device: `struct dax_device`.

use crate::{
    bindings,
    compat::{EHWPOISON, EOPNOTSUPP},
    memory::Memory,
    pmem_address::Address,
    poison::{self, Poison},
    super_block::NewSuperBlock,
    weak_super_block::WeakSuperBlock,
    FileSystem,
};
use core::{
    ops::Range,
    ptr,
    ptr::NonNull,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};
use kernel::{
    error::from_err_ptr,
    page::PAGE_SIZE,
    prelude::*,
    sync::{rcu, Arc, ArcBorrow},
};

/// Receives notifications of failures in the memory that a file system has claimed.
pub trait Holder: Send + Sync {
    /// The given bytes of the volume have lost their content. Their pages are now refused to every
    /// access. May sleep.
    fn poisoned(&self, bytes: Range<u64>);

    /// The device is going away. Its memory stays mapped until the volume is unmounted.
    fn removed(&self);
}

/// Why a block device cannot serve as persistent memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenError {
    /// It offers no direct access.
    NotDax,
    /// It is a partition that does not consist of whole pages.
    Unaligned,
    /// A disk has one holder for all of its partitions, and this one has it already.
    Held,
    /// Flushing the processor's caches does not make its content durable.
    NotSynchronous,
    /// Its memory consists of too many ranges of addresses.
    Scattered,
    /// Its memory has no `struct page`, so it cannot be mapped.
    NoPages,
    /// It has been given other memory since it was mounted, or less.
    Moved,
    /// It has gained memory that must be flushed in a way that the mount has not prepared for.
    NeedsFlush,
    /// Its driver or the allocator failed.
    Failed(Error),
}

impl OpenError {
    /// The cause, in words for whoever tried to mount.
    pub fn message(self) -> &'static CStr {
        match self {
            Self::NotDax => c"the device does not support DAX: use persistent memory in fsdax mode",
            Self::Unaligned => c"the partition is not aligned to pages, as DAX requires: start it at a multiple of 4 KiB",
            Self::Held => c"another file system holds the DAX device of this disk: unmount its other partition",
            Self::NotSynchronous => c"the DAX device is not synchronous: it needs device flushes. Use an NVDIMM",
            Self::Scattered => c"the DAX device has more than 1024 pieces: join its parts, do not stripe them",
            Self::NoPages => c"the DAX device has no page structures: use fsdax mode",
            Self::Moved => c"the mounted part of the device has other memory now: restore its table",
            Self::NeedsFlush => c"the added memory has no persistence domain: grow the volume unmounted",
            Self::Failed(_) => c"the DAX device cannot be mapped",
        }
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Held => EBUSY,
            OpenError::Failed(error) => error,
            _ => EINVAL,
        }
    }
}

/// What the DAX core hands back to [`notify_failure`].
struct Registration {
    holder: Arc<dyn Holder>,
    /// The first byte of the disk that the partition covers, and how many it covers.
    start: u64,
    len: AtomicU64,
    poison: Poison,
    volume: WeakSuperBlock,
}

/// Pages that follow each other both in physical memory and in the kernel's address space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) address: Address,
    pub(crate) pfn: usize,
    pub(crate) pages: usize,
}

/// The part of a DAX device that one block device covers, claimed for one holder.
///
/// # Invariants
///
/// It owns a reference to `device`. Its holder is the address of `registration`, or null once the
/// driver is unbound.
pub(crate) struct DaxDevice {
    device: NonNull<bindings::dax_device>,
    registration: Arc<Registration>,
}

static HOLDER_OPERATIONS: bindings::dax_holder_operations = bindings::dax_holder_operations {
    notify_failure: Some(notify_failure),
};

impl DaxDevice {
    pub(crate) fn open<T: FileSystem>(
        super_block: &NewSuperBlock<T>,
        holder: Arc<dyn Holder>,
    ) -> Result<Self, OpenError> {
        // SAFETY: A superblock that is being filled has its block device open.
        let bdev = unsafe { (*super_block.as_raw()).s_bdev };
        // SAFETY: `bdev` is open.
        if !unsafe { bindings::bdev_is_dax(bdev) } {
            return Err(OpenError::NotDax);
        }

        // Look the device up without a holder first. That finds the partition's offset, and tells
        // an unaligned partition from a device that is already held. It also avoids making a claim
        // that must fail, for which the DAX core would leak a reference.
        let mut start = 0;
        // SAFETY: `bdev` is open, and the operations are not used without a holder.
        let unclaimed =
            unsafe { bindings::fs_dax_get_by_bdev(bdev, &mut start, ptr::null_mut(), ptr::null()) };
        if unclaimed.is_null() {
            return Err(OpenError::Unaligned);
        }
        // SAFETY: The reference just taken keeps the device.
        let is_held = !unsafe { bindings::dax_holder(unclaimed) }.is_null();
        // SAFETY: This gives that reference back.
        unsafe { bindings::fs_put_dax(unclaimed, ptr::null_mut()) };
        if is_held {
            return Err(OpenError::Held);
        }

        // SAFETY: `bdev` is open.
        let len = unsafe { bindings::bdev_whole_pages(bdev) } * PAGE_SIZE as u64;
        let registration = Registration {
            holder,
            start,
            len: AtomicU64::new(len),
            poison: Poison::default(),
            volume: super_block.downgrade(),
        };
        let registration =
            Arc::new(registration, GFP_KERNEL).map_err(|_| OpenError::Failed(ENOMEM))?;
        // SAFETY: `bdev` is open, and `drop` withdraws the registration before it is freed.
        let device = unsafe {
            bindings::fs_dax_get_by_bdev(bdev, &mut start, registration.token(), &HOLDER_OPERATIONS)
        };
        // INVARIANT: The call took a reference and installed the holder.
        let this = Self {
            device: NonNull::new(device).ok_or(OpenError::Held)?,
            registration,
        };

        // SAFETY: By the invariants, the device is live.
        if !unsafe { bindings::dax_synchronous(this.device.as_ptr()) } {
            return Err(OpenError::NotSynchronous);
        }
        Ok(this)
    }

    /// Makes the partition `pages` long, unless the device has become asynchronous.
    pub(crate) fn resize(&self, pages: usize) -> Result<(), OpenError> {
        // SAFETY: By the invariants, the device is live.
        if !unsafe { bindings::dax_synchronous(self.device.as_ptr()) } {
            return Err(OpenError::NotSynchronous);
        }
        (self.registration.len).store((pages * PAGE_SIZE) as u64, Relaxed);
        Ok(())
    }

    /// How many pages the partition has.
    pub(crate) fn pages(&self) -> usize {
        pages_of(&self.registration.partition()).len()
    }

    /// Finds the memory of one or more pages of the partition, from `page` on.
    pub(crate) fn run_at(&self, page: usize) -> Result<Run> {
        let Range { start, end } = pages_of(&self.registration.partition());
        // SAFETY: By the invariants, the device is live.
        unsafe { locate(self.device.as_ptr(), start + page..end, ANY) }
    }

    /// Takes note of those of `pages` that were marked as poisoned before this mount, and marks those that
    /// the driver lists as bad.
    pub(crate) fn find_poison(&self, memory: &Memory, pages: Range<usize>) -> Result {
        for frames in memory.frames(pages.clone()) {
            // SAFETY: Every frame of the memory has a page structure.
            unsafe { self.poison().survey(frames) };
        }
        let first = pages_of(&self.registration.partition()).start;
        let end = first + pages.end;
        let (mut next, mut limit) = (first + pages.start, end);
        while next < end {
            // SAFETY: By the invariants, the device is live.
            match unsafe { locate(self.device.as_ptr(), next..limit, UNPOISONED) } {
                Ok(run) => (next, limit) = (next + run.pages, end),
                Err(EHWPOISON) if limit > next + 1 => limit = next + (limit - next) / 2,
                Err(EHWPOISON) => {
                    let pfn = memory.frame(((next - first) * PAGE_SIZE) as u64)?;
                    // SAFETY: Every frame of the memory has a page structure.
                    unsafe { self.poison().mark(pfn) };
                    (next, limit) = (next + 1, end);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn poison(&self) -> &Poison {
        &self.registration.poison
    }
}

/// In this mode, a lookup fails for the whole range if the driver lists any block in it as bad.
const UNPOISONED: bindings::dax_access_mode = bindings::dax_access_mode_DAX_ACCESS;
/// In this mode, a lookup also returns bad blocks, though perhaps as a separate run. Despite its
/// name in C, it changes nothing.
const ANY: bindings::dax_access_mode = bindings::dax_access_mode_DAX_RECOVERY_WRITE;

fn pages_of(bytes: &Range<u64>) -> Range<usize> {
    bytes.start as usize / PAGE_SIZE..(bytes.end as usize).div_ceil(PAGE_SIZE)
}

/// Finds the memory of the first one or more of `pages` of the disk.
///
/// # Safety
///
/// `device` must be live.
unsafe fn locate(
    device: *mut bindings::dax_device,
    pages: Range<usize>,
    mode: bindings::dax_access_mode,
) -> Result<Run> {
    // The pmem driver counts sectors in 32 bits, and would overlook bad blocks in a longer range.
    const MAX_PAGES: usize = (1 << 40) / PAGE_SIZE;

    let limit = pages.len().min(MAX_PAGES) as isize;
    let (mut address, mut pfn) = (ptr::null_mut(), 0);
    // SAFETY: By the caller's promise, and the device's lock is held across the call.
    let found = unsafe {
        let lock = bindings::dax_read_lock();
        let found =
            bindings::dax_direct_access(device, pages.start, limit, mode, &mut address, &mut pfn);
        bindings::dax_read_unlock(lock);
        found
    };
    match usize::try_from(found) {
        Ok(pages @ 1..) => Ok(Run {
            address: Address::new(address),
            pfn,
            pages,
        }),
        Ok(0) => Err(ERANGE),
        Err(_) => Err(Error::from_errno(found as c_int)),
    }
}

impl Drop for DaxDevice {
    fn drop(&mut self) {
        // SAFETY: By the invariants, this is our reference and our holder.
        unsafe { bindings::fs_put_dax(self.device.as_ptr(), self.registration.token()) };
        // The DAX core does not wait for a notification that has already read the holder's address,
        // so wait for it here before the registration is freed.
        // SAFETY: The caller may sleep.
        unsafe { bindings::synchronize_rcu() };
    }
}

/// Waits, when dropped, for notifications that began before the last unmount. They run the module's
/// code and hold no reference to it, so the module keeps one of these.
///
/// The DAX core waits for them only when it kills a device. This is a device kept for that.
///
/// # Invariants
///
/// It owns a device from `alloc_dax`, of which nobody else knows.
pub(crate) struct NotificationBarrier(NonNull<bindings::dax_device>);

// SAFETY: Any task may kill and release the device.
unsafe impl Send for NotificationBarrier {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for NotificationBarrier {}

impl NotificationBarrier {
    /// Allocates the device in advance, because unloading the module must not fail.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: A device needs neither private data nor operations.
        let device = from_err_ptr(unsafe { bindings::alloc_dax(ptr::null_mut(), ptr::null()) })?;
        // INVARIANT: The device is new.
        NonNull::new(device).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for NotificationBarrier {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the device is ours. It is killed before its last release.
        unsafe {
            bindings::kill_dax(self.0.as_ptr());
            bindings::put_dax(self.0.as_ptr());
        }
    }
}

impl Registration {
    /// The bytes of the disk that the partition covers.
    fn partition(&self) -> Range<u64> {
        self.start..self.start + self.len.load(Relaxed)
    }

    fn token(self: &Arc<Self>) -> *mut c_void {
        Arc::as_ptr(self).cast_mut().cast()
    }

    /// Marks the pages that hold `bytes` of the disk, if they belong to the partition.
    ///
    /// # Safety
    ///
    /// `device` must be live, and those pages must have page structures.
    unsafe fn retire(&self, device: *mut bindings::dax_device, bytes: Range<u64>) -> Result {
        let Range { start: origin, end } = self.partition();
        let bytes = bytes.start.max(origin)..bytes.end.min(end);
        if bytes.is_empty() {
            return Err(EOPNOTSUPP);
        }
        for page in pages_of(&bytes) {
            // SAFETY: By the caller's promise.
            unsafe { self.poison.mark(locate(device, page..page + 1, ANY)?.pfn) };
        }
        self.holder
            .poisoned(bytes.start - origin..bytes.end - origin);
        Ok(())
    }
}

/// # Safety
///
/// `device` must be live, and its holder null or a [`Registration`].
unsafe extern "C" fn notify_failure(
    device: *mut bindings::dax_device,
    offset: u64,
    len: u64,
    flags: c_int,
) -> c_int {
    let registration: Arc<Registration> = {
        let _rcu = rcu::read_lock();
        // SAFETY: By the caller's promise.
        let token = unsafe { bindings::dax_holder(device) };
        if token.is_null() {
            return EOPNOTSUPP.to_errno();
        }
        // SAFETY: The token came from `Arc::as_ptr`, and outlives its withdrawal by a grace period.
        Arc::from(unsafe { ArcBorrow::<Registration>::from_raw(token.cast()) })
    };
    if flags as u32 & bindings::mf_flags_MF_MEM_PRE_REMOVE != 0 {
        registration.holder.removed();
        return 0;
    }

    // SAFETY: The weak reference keeps the superblock live for the call.
    let activate = |raw| unsafe { bindings::try_activate_super(raw) }.then_some(raw);
    let active = registration.volume.with(activate).flatten();
    // SAFETY: The device is live, and the driver reports only memory that has page structures.
    let outcome = unsafe { registration.retire(device, offset..offset.saturating_add(len)) };
    if let Some(volume) = active {
        // SAFETY: The reference was taken above. The caller holds `mf_mutex` and the DAX read lock,
        // but no lock of a file system, so this may finish an unmount.
        unsafe {
            poison::unmap_all(volume);
            bindings::deactivate_super(volume);
        }
    }
    // After a machine check, the kernel goes on to remove the page from its own page tables. A task
    // that checked the page before it was marked must have finished its store by then. No task
    // sleeps between the check and the store, so an RCU-tasks grace period waits for all of them,
    // and the stores themselves need no lock.
    // SAFETY: The caller may sleep.
    unsafe { bindings::synchronize_rcu_tasks() };
    match outcome {
        // The interrupted instruction cannot be resumed. An error makes the kernel kill the task.
        Ok(()) if flags as u32 & bindings::mf_flags_MF_MUST_KILL != 0 => EIO.to_errno(),
        Ok(()) => 0,
        Err(error) => error.to_errno(),
    }
}
