// SPDX-License-Identifier: GPL-2.0

//! The DAX device behind a block device: `struct dax_device`.

use crate::{bindings, super_block::NewSuperBlock, FileSystem};
use core::{ops::Range, ptr, ptr::NonNull};
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sync::{rcu, Arc},
};

/// Hears of failures of the memory that a file system has claimed.
pub trait Holder: Send + Sync {
    /// The given bytes of the volume have lost their content. May sleep.
    fn poisoned(&self, bytes: Range<u64>) -> Result;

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
    /// Its memory is not one range of addresses.
    NotLinear,
    /// Its memory has no `struct page`, so it cannot be mapped.
    NoPages,
    /// Its driver or the allocator failed.
    Failed(Error),
}

impl OpenError {
    /// The cause, in words for whoever tried to mount.
    pub fn message(self) -> &'static CStr {
        match self {
            Self::NotDax => c"the device does not support DAX",
            Self::Unaligned => c"the partition is not aligned to pages, as DAX requires",
            Self::Held => c"another file system holds the DAX device of this disk",
            Self::NotSynchronous => c"the DAX device is not synchronous: it needs device flushes",
            Self::NotLinear => c"the DAX device is not one linear range of memory",
            Self::NoPages => c"the DAX device has no page structures: use fsdax mode",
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
    /// The bytes of the disk that the partition covers.
    partition: Range<u64>,
}

/// Pages that follow each other both in physical memory and in the kernel's address space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) address: *mut u8,
    pub(crate) pfn: usize,
    pub(crate) pages: usize,
}

/// The part of a DAX device that one block device covers, claimed for one holder.
///
/// # Invariants
///
/// It owns a reference to `device`, whose holder is the address of `registration`.
pub(crate) struct DaxDevice {
    device: NonNull<bindings::dax_device>,
    registration: KBox<Registration>,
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

        // A first look, without a holder, finds the partition and tells the two refusals apart.
        let mut start = 0;
        // SAFETY: `bdev` is open, and the operations are not used without a holder.
        let unclaimed =
            unsafe { bindings::fs_dax_get_by_bdev(bdev, &mut start, ptr::null_mut(), ptr::null()) };
        if unclaimed.is_null() {
            return Err(OpenError::Unaligned);
        }
        // SAFETY: This gives back the reference just taken.
        unsafe { bindings::fs_put_dax(unclaimed, ptr::null_mut()) };

        // SAFETY: `bdev` is open.
        let len = unsafe { bindings::bdev_whole_pages(bdev) } * PAGE_SIZE as u64;
        let partition = start..start + len;
        let registration = KBox::new(Registration { holder, partition }, GFP_KERNEL)
            .map_err(|_| OpenError::Failed(ENOMEM))?;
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

    /// Finds the memory of the whole partition, which must be a single run.
    pub(crate) fn linear_run(&self) -> Result<Run, OpenError> {
        let partition = &self.registration.partition;
        let first = partition.start as usize / PAGE_SIZE;
        let pages = (partition.end - partition.start) as usize / PAGE_SIZE;

        // A stacked device answers one segment at a time, and so does one with bad blocks.
        let mut whole = self.run_at(first, pages)?;
        while whole.pages < pages {
            let next = self.run_at(first + whole.pages, pages - whole.pages)?;
            if next.pfn != whole.pfn + whole.pages
                || next.address != whole.address.wrapping_add(whole.pages * PAGE_SIZE)
            {
                return Err(OpenError::NotLinear);
            }
            whole.pages += next.pages;
        }
        Ok(whole)
    }

    fn run_at(&self, page: usize, limit: usize) -> Result<Run, OpenError> {
        let mut address = ptr::null_mut();
        let mut pfn = 0;
        // Plain access fails for the whole range if one block in it is bad. The recovery mode
        // stops short of that block instead, then names it alone, and changes nothing.
        // SAFETY: By the invariants the device is live, and its lock is held across the call.
        let found = unsafe {
            let lock = bindings::dax_read_lock();
            let found = bindings::dax_direct_access(
                self.device.as_ptr(),
                page,
                limit as isize,
                bindings::dax_access_mode_DAX_RECOVERY_WRITE,
                &mut address,
                &mut pfn,
            );
            bindings::dax_read_unlock(lock);
            found
        };
        match usize::try_from(found) {
            Ok(pages @ 1..) => Ok(Run {
                address: address.cast(),
                pfn,
                pages,
            }),
            Ok(0) => Err(OpenError::Failed(ERANGE)),
            Err(_) => Err(OpenError::Failed(Error::from_errno(found as c_int))),
        }
    }
}

impl Drop for DaxDevice {
    fn drop(&mut self) {
        // SAFETY: By the invariants, this is our reference and our holder.
        unsafe { bindings::fs_put_dax(self.device.as_ptr(), self.registration.token()) };
        // The DAX core does not wait for a notification that has already seen the holder.
        rcu::synchronize_rcu();
    }
}

impl Registration {
    fn token(&self) -> *mut c_void {
        ptr::from_ref(self).cast_mut().cast()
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
    let (holder, partition) = {
        let _rcu = rcu::read_lock();
        // SAFETY: By the caller's promise. A registration outlives its withdrawal by a grace
        // period.
        match unsafe { bindings::dax_holder(device).cast::<Registration>().as_ref() } {
            Some(found) => (found.holder.clone(), found.partition.clone()),
            None => return EOPNOTSUPP.to_errno(),
        }
    };
    if flags as u32 & bindings::mf_flags_MF_MEM_PRE_REMOVE != 0 {
        holder.removed();
        return 0;
    }
    let start = offset.max(partition.start);
    let end = offset.saturating_add(len).min(partition.end);
    if start >= end {
        return EOPNOTSUPP.to_errno();
    }
    let bytes = start - partition.start..end - partition.start;
    kernel::error::from_result(|| holder.poisoned(bytes).map(|()| 0))
}
