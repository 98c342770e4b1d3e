// SPDX-License-Identifier: GPL-2.0

//! Records every store, flush and fence to persistent memory, for the crash explorer.
//!
//! Only a test build has this: `CONFIG_AMFS_TRACE=y`. Reading `amfs/trace` in debugfs gives the
//! [events](event) since the module was loaded, and writing to it adds a mark.

mod event;
pub(crate) mod routines;

pub(crate) use event::SiteName;

use crate::{bindings, site::Site};
use core::{
    ptr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};
use event::{Event, Kind, Routine};
use kernel::{
    debugfs::{self, BinaryReader, BinaryWriter},
    fs::file::Offset,
    prelude::*,
    sizes::{SZ_128M, SZ_64K},
    sync::{global_lock, GlobalGuard},
    uaccess::{UserSliceReader, UserSliceWriter},
};

/// The record is allocated at once, since a store may be on its way to freeing memory.
const CAPACITY: usize = SZ_128M;
const MARK_MAX: usize = 64;
/// For the events that are not instructions of the module.
const NO_SITE: Site = Site {
    name: zero_padded(""),
};

global_lock! {
    /// The innermost lock. Gives `None` once the record has overflowed.
    // SAFETY: `Trace::start` initialises it, before the file system is registered.
    unsafe(uninit) static RECORD: Mutex<Option<VVec<u8>>> = None;
}

/// The recording, which lasts until this is dropped.
pub(crate) struct Trace {
    _file: Pin<KBox<debugfs::File<RecordFile>>>,
}

impl Trace {
    /// Starts the one recording of this module. It must precede any mount.
    pub(crate) fn start() -> Result<Self> {
        static HAS_STARTED: AtomicBool = AtomicBool::new(false);

        if HAS_STARTED.swap(true, Relaxed) {
            return Err(EBUSY);
        }
        // SAFETY: Only one call gets here.
        unsafe { RECORD.init() };
        let record = VVec::with_capacity(CAPACITY, GFP_KERNEL)?;
        let dir = debugfs::Dir::new(c"amfs");
        let file = dir.read_write_binary_file(c"trace", RecordFile);
        let _file = KBox::pin_init(file, GFP_KERNEL)?;
        *RECORD.lock() = Some(record);
        Ok(Self { _file })
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        *RECORD.lock() = None;
    }
}

/// Adds events. It is held while their instructions run, so the record has their true order.
struct Recorder {
    record: GlobalGuard<RECORD>,
    site: Site,
    routine: Routine,
}

impl Recorder {
    fn lock(site: Site, routine: Routine) -> Self {
        Self {
            record: RECORD.lock(),
            site,
            routine,
        }
    }

    /// # Safety
    ///
    /// If `kind` has bytes, `address` must be valid for reading `len` initialised ones.
    unsafe fn add(&mut self, kind: Kind, address: *const c_void, len: usize) {
        if len == 0 && kind != Kind::Fence {
            return;
        }
        let event = Event {
            address: address as u64,
            len: len as u64,
            thread: current!().pid(),
            site: self.site.name,
            routine: self.routine,
            kind,
        };
        // SAFETY: The event has no padding, and the caller vouches for the bytes.
        unsafe {
            self.append(event.as_bytes().as_ptr().cast(), size_of::<Event>());
            if kind.has_bytes() {
                self.append(address, len);
            }
        }
    }

    /// # Safety
    ///
    /// `source` must be valid for reading `len` initialised bytes.
    unsafe fn append(&mut self, source: *const c_void, len: usize) {
        match &mut *self.record {
            // SAFETY: There is room for the bytes, and the copy initialises them.
            Some(record) if len <= record.capacity() - record.len() => unsafe {
                bindings::memcpy(record.spare_capacity_mut().as_mut_ptr().cast(), source, len);
                record.inc_len(len);
            },
            record => *record = None,
        }
    }

    fn flush(&mut self, address: *const c_void, len: usize) {
        // SAFETY: It has no bytes.
        unsafe { self.add(Kind::Flush, address, len) }
    }

    fn fence(&mut self) {
        // SAFETY: It has no bytes.
        unsafe { self.add(Kind::Fence, ptr::null(), 0) }
    }
}

/// Copies `text` into an array, for use in constants. A text that is too long fails the build.
pub(crate) const fn zero_padded<const N: usize>(text: &str) -> [u8; N] {
    let mut padded = [0; N];
    let mut index = 0;
    while index < text.len() {
        padded[index] = text.as_bytes()[index];
        index += 1;
    }
    padded
}

/// Notes where a device is mapped.
pub(crate) fn device(address: *const c_void, len: usize) {
    // SAFETY: It has no bytes.
    unsafe { Recorder::lock(NO_SITE, Routine::Direct).add(Kind::Device, address, len) }
}

/// Both directions copy user memory outside the lock, as a page fault may store to a device.
struct RecordFile;

impl BinaryWriter for RecordFile {
    fn write_to_slice(&self, writer: &mut UserSliceWriter, offset: &mut Offset) -> Result<usize> {
        let mut piece = KVVec::from_elem(0, writer.len().min(SZ_64K), GFP_KERNEL)?;
        {
            let record = RECORD.lock();
            let record = record.as_ref().ok_or(EOVERFLOW)?;
            let rest = record.get(usize::try_from(*offset)?..).unwrap_or_default();
            piece.truncate(rest.len());
            let len = piece.len();
            piece.copy_from_slice(&rest[..len]);
        }
        writer.write_slice(&piece)?;
        *offset += piece.len() as Offset;
        Ok(piece.len())
    }
}

impl BinaryReader for RecordFile {
    fn read_from_slice(&self, reader: &mut UserSliceReader, _: &mut Offset) -> Result<usize> {
        let mut buffer = [0; MARK_MAX];
        let mark = buffer.get_mut(..reader.len()).ok_or(EMSGSIZE)?;
        reader.read_slice(mark)?;
        let mut recorder = Recorder::lock(NO_SITE, Routine::Direct);
        // SAFETY: The slice is readable for its length.
        unsafe { recorder.add(Kind::Mark, mark.as_ptr().cast(), mark.len()) };
        Ok(mark.len())
    }
}
