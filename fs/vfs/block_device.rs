// SPDX-License-Identifier: GPL-2.0

//! A second block device that a volume uses besides the one it is mounted from: `struct
//! block_device`.

use crate::bindings;
use core::ptr::{self, NonNull};
use kernel::{
    error::{from_err_ptr, to_result},
    page::PAGE_SIZE,
    prelude::*,
};

/// The most bytes that always fit in one `struct bio`, even if no two of their pages are adjacent.
const BIO_BYTES: usize = bindings::BIO_MAX_VECS as usize * PAGE_SIZE;

/// A device that is claimed for this value alone. It is read and written in whole pages.
///
/// A device that fails or goes away only fails each request with `EIO`.
///
/// # Invariants
///
/// It owns `file`, an open block device whose holder is the address of `_holder`.
pub struct BlockDevice {
    file: NonNull<bindings::file>,
    _holder: KBox<u8>,
    is_writable: bool,
}

// SAFETY: Any task may use and close a block device.
unsafe impl Send for BlockDevice {}
// SAFETY: The fields never change, and the block layer takes requests from any task.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    /// Opens a device, for writing if it allows that. Fails with `EINVAL` if the device cannot
    /// write each page on its own.
    pub fn open(path: &CStr) -> Result<Self> {
        const READ: bindings::blk_mode_t =
            bindings::BLK_OPEN_READ | bindings::BLK_OPEN_RESTRICT_WRITES;
        let mut holder = KBox::new(0, GFP_KERNEL)?;
        let token = ptr::from_mut::<u8>(&mut holder).cast();
        let open = |mode| {
            // SAFETY: The path is a string, and the holder is only compared.
            from_err_ptr(unsafe {
                bindings::bdev_file_open_by_path(path.as_char_ptr(), mode, token, ptr::null())
            })
        };
        let (file, is_writable) = match open(READ | bindings::BLK_OPEN_WRITE) {
            Err(EACCES | EROFS) => (open(READ)?, false),
            opened => (opened?, true),
        };
        // INVARIANT: The call has opened and claimed it.
        let device = Self {
            file: NonNull::new(file).ok_or(ENODEV)?,
            _holder: holder,
            is_writable,
        };
        // SAFETY: The device is open.
        let suits = unsafe { bindings::bdev_takes_any_page(device.as_raw()) };
        suits.then_some(device).ok_or(EINVAL)
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::block_device {
        // SAFETY: By the invariants, this is an open block device.
        unsafe { bindings::file_bdev(self.file.as_ptr()) }
    }

    /// Whether it was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Its size in bytes, a multiple of the page size.
    pub fn size(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_whole_pages(self.as_raw()) * PAGE_SIZE as u64 }
    }

    /// Its number, in the kernel's 32-bit encoding.
    pub fn number(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_number(self.as_raw()) }
    }

    /// Fills `pages`, which must be aligned to a page, from `offset`.
    pub fn read(&self, offset: u64, pages: &mut [u8]) -> Result {
        // SAFETY: The slice is writable for its length.
        unsafe { self.read_raw(offset, pages.as_mut_ptr(), pages.len()) }
    }

    /// # Safety
    ///
    /// `target` must be valid for writing `len` bytes.
    pub(crate) unsafe fn read_raw(&self, offset: u64, target: *mut u8, len: usize) -> Result {
        // SAFETY: By the caller's promise.
        unsafe { self.transfer(bindings::REQ_OP_READ, offset, target, len) }
    }

    /// Writes `pages`, which must be aligned to a page. The data may stay in the device's volatile
    /// cache until [`Self::flush`].
    pub fn write(&self, offset: u64, pages: &[u8]) -> Result {
        const WRITE: bindings::blk_opf_t = bindings::REQ_OP_WRITE | bindings::REQ_SYNC;
        if !self.is_writable {
            return Err(EROFS);
        }
        // SAFETY: The slice is readable for its length, and a write only reads it.
        unsafe { self.transfer(WRITE, offset, pages.as_ptr().cast_mut(), pages.len()) }
    }

    /// The smallest number of bytes that it can discard, unless it can discard nothing.
    pub fn discard_granularity(&self) -> Option<u64> {
        // SAFETY: The device is open.
        let bytes = unsafe { bindings::bdev_discard_bytes(self.as_raw()) };
        (bytes > 0).then_some(bytes.into())
    }

    /// Tells the device that `len` bytes from `offset` on hold nothing.
    pub fn discard(&self, offset: u64, len: u64) -> Result {
        if !self.is_writable {
            return Err(EROFS);
        }
        let [first, count] = [offset, len].map(|bytes| bytes >> bindings::SECTOR_SHIFT);
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.as_raw(), first, count, bindings::GFP_NOIO)
        })
    }

    /// Makes all completed writes durable, by flushing the device's cache.
    pub fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_raw()) })
    }

    /// # Safety
    ///
    /// The device must be allowed to do `operation` with `len` bytes at `data`.
    unsafe fn transfer(
        &self,
        operation: bindings::blk_opf_t,
        offset: u64,
        data: *mut u8,
        len: usize,
    ) -> Result {
        // SAFETY: Both only compare the address.
        let (is_virtual, is_linear) = unsafe {
            (
                bindings::is_vmalloc_addr(data.cast()),
                bindings::virt_addr_valid(data.cast()),
            )
        };
        let is_aligned = (data.addr() | len | offset as usize) % PAGE_SIZE == 0;
        if len == 0 || !is_aligned || !(is_virtual || is_linear) {
            return Err(EINVAL);
        }
        let mut bio = ptr::null_mut();
        for done in (0..len).step_by(BIO_BYTES) {
            let step = (len - done).min(BIO_BYTES) as c_uint;
            // SAFETY: The device is open, and an allocation that may wait always succeeds. The bio
            // has a vector for each page, and the wait below keeps the bytes borrowed until the
            // whole chain has ended.
            unsafe {
                let (device, pages) = (self.as_raw(), step / PAGE_SIZE as c_uint);
                bio = bindings::blk_next_bio(bio, device, pages, operation, bindings::GFP_NOIO);
                bindings::bio_set_offset(bio, offset.wrapping_add(done as u64));
                if is_virtual {
                    _ = bindings::bio_add_vmalloc(bio, data.add(done).cast(), step)
                } else {
                    bindings::bio_add_virt_nofail(bio, data.add(done).cast(), step)
                }
            }
        }
        // SAFETY: The bio is ours, and the last of its chain.
        to_result(unsafe {
            let status = bindings::submit_bio_wait(bio);
            bindings::bio_put(bio);
            status
        })
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the file is ours. This gives up the claim at once.
        unsafe { bindings::bdev_fput(self.file.as_ptr()) }
    }
}
