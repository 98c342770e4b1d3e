//! Opens, locks and creates heaps.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{fstatfs, open, statfs, Mode, OFlags};
use rustix::io::Errno;
use rustix::rand::{getrandom, GetRandomFlags};
use zerocopy::IntoBytes;

use super::file::HeapFile;
use super::format::{field, FIRST_CHUNK, MAGIC, MAX_CAPACITY, PAGE, VERSION};
use super::lock::Lock;
use super::memory::Memory;
use super::{Contents, Heap};
use crate::{raw, Error, Result};

/// Linux puts nothing here by itself, and neither does AddressSanitizer.
const QUIET_ADDRESSES: Range<usize> = 0x2000_0000_0000..0x5000_0000_0000;
const USER_ADDRESSES: Range<usize> = 1 << 16..1 << 47;
const ADDRESS_ATTEMPTS: usize = 64;

/// How to open a [`Heap`]. By default: for writing, created if missing, and with no waiting.
#[derive(Clone, Debug)]
pub struct Options {
    creates: bool,
    is_writable: bool,
    waits: bool,
    address: Option<usize>,
    capacity: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            creates: true,
            is_writable: true,
            waits: false,
            address: None,
            capacity: 64 << 30,
        }
    }
}

impl Options {
    /// Whether a missing or empty file becomes a new heap.
    pub fn create(self, creates: bool) -> Self {
        Self { creates, ..self }
    }

    /// Whether to only read. Readers share a heap with each other, and not with a writer.
    pub fn read_only(self, only_reads: bool) -> Self {
        Self {
            is_writable: !only_reads,
            ..self
        }
    }

    /// Whether to wait for the lock, instead of failing with [`Error::Locked`].
    pub fn wait(self, waits: bool) -> Self {
        Self { waits, ..self }
    }

    /// The address at which a new heap will always be mapped. By default it is chosen at random.
    pub fn address(self, address: usize) -> Self {
        Self {
            address: Some(address),
            ..self
        }
    }

    /// The most bytes that a new heap can ever have: 64 GiB by default, and at most 32 TiB. It takes
    /// that many addresses, but only the space that it uses.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// Opens a heap.
    ///
    /// # Safety
    ///
    /// As for [`Heap::open`].
    pub unsafe fn open(&self, path: impl AsRef<Path>) -> Result<Heap> {
        if !is_plausible(self.address.unwrap_or(QUIET_ADDRESSES.start), self.capacity) {
            return Err(Error::Invalid(
                "a heap takes 8 KiB to 32 TiB of user addresses, in whole pages",
            ));
        }
        let file = Arc::new(self.open_file(path.as_ref())?);
        let lock = Lock::take(file.clone(), self.is_writable, self.waits)?;
        // SAFETY: The lock keeps out other users of this library, and the caller everyone else.
        let map = |addresses| unsafe { HeapFile::map(&file, addresses, self.is_writable) };
        let mapped = match file.metadata()?.len() {
            0 if self.creates && self.is_writable => {
                let mut mapped = self.place(map)?;
                let addresses = mapped.addresses();
                format(&mut mapped, addresses)?;
                HeapFile::commit(&mut [&mut mapped])?;
                mapped
            }
            _ => map(read_addresses(&file)?)?,
        };
        Ok(Heap {
            contents: Contents(mapped),
            lock,
        })
    }

    /// Opens or creates the file. It is not created if its directory is not on AMFS.
    fn open_file(&self, path: &Path) -> Result<File> {
        let access = if self.is_writable {
            OFlags::RDWR
        } else {
            OFlags::RDONLY
        };
        let flags = access | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
        let file = File::from(match open(path, flags, Mode::empty()) {
            Err(Errno::NOENT) if self.creates && self.is_writable => {
                let directory = path.parent().filter(|parent| parent != &Path::new(""));
                raw::require_amfs(&statfs(directory.unwrap_or(Path::new(".")))?)?;
                open(path, flags | OFlags::CREATE, Mode::from_raw_mode(0o666))?
            }
            opened => opened?,
        });
        raw::require_amfs(&fstatfs(&file)?)?;
        file.metadata()?
            .is_file()
            .then_some(file)
            .ok_or(Error::NotAHeap)
    }

    /// Finds addresses for a new heap.
    fn place(&self, map: impl Fn(Range<usize>) -> Result<HeapFile>) -> Result<HeapFile> {
        let stride = self.capacity.next_power_of_two().max(2 << 20);
        let attempt = || {
            let mut random = 0usize;
            getrandom(random.as_mut_bytes(), GetRandomFlags::INSECURE)?;
            let chosen = QUIET_ADDRESSES.start + random % (QUIET_ADDRESSES.len() / stride) * stride;
            let start = self.address.unwrap_or(chosen);
            map(start..start + self.capacity)
        };
        let is_settled =
            |outcome: &_| self.address.is_some() || !matches!(outcome, Err(Error::AddressTaken(_)));
        let mut outcomes = (0..ADDRESS_ATTEMPTS).map(|_| attempt());
        outcomes.find(is_settled).unwrap_or_else(attempt)
    }
}

fn is_plausible(address: usize, capacity: usize) -> bool {
    (address | capacity).is_multiple_of(PAGE as usize)
        && (2 * PAGE..=MAX_CAPACITY).contains(&(capacity as u64))
        && (USER_ADDRESSES.start..USER_ADDRESSES.end - capacity).contains(&address)
}

pub(super) fn format(heap: &mut impl Memory, addresses: Range<usize>) -> Result {
    heap.grow(FIRST_CHUNK)?;
    heap.set_word(field!(Header.magic), MAGIC)?;
    heap.set_word(field!(Header.version), VERSION)?;
    heap.set_word(field!(Header.address), addresses.start as u64)?;
    heap.set_word(field!(Header.capacity), addresses.len() as u64)?;
    heap.set_word(field!(Header.top), FIRST_CHUNK)
}

fn read_addresses(file: &File) -> Result<Range<usize>> {
    let word = |at| {
        let mut word = 0u64;
        match file.read_exact_at(word.as_mut_bytes(), at) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(Error::NotAHeap),
            read => Ok(read.map(|()| word)?),
        }
    };
    match (word(field!(Header.magic))?, word(field!(Header.version))?) {
        (MAGIC, VERSION) => {}
        (MAGIC, version) => return Err(Error::Version(version)),
        _ => return Err(Error::NotAHeap),
    }
    let (address, capacity) = (
        word(field!(Header.address))?,
        word(field!(Header.capacity))?,
    );
    if !is_plausible(address as usize, capacity as usize) {
        return Err(Error::Corrupt("its addresses are impossible"));
    }
    if !(FIRST_CHUNK..=file.metadata()?.len().min(capacity)).contains(&word(field!(Header.top))?) {
        return Err(Error::Corrupt("the file is shorter than its content"));
    }
    Ok(address as usize..(address + capacity) as usize)
}
