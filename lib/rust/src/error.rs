//! What can go wrong.

use std::io;
use std::ops::Range;

use rustix::io::Errno;

/// The result of a call of this library.
pub type Result<T = ()> = std::result::Result<T, Error>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file is on another file system, or is reached through overlayfs or NFS.
    #[error("the file is not on AMFS, so changes to it cannot be atomic")]
    NotAmfs,
    /// The file's section is not the caller's.
    #[error("the file has a write section already, or another process is rewriting it: `amfs stats` lists them")]
    Busy,
    /// The description is not open for writing, or the heap was opened only for reading.
    #[error("the file is not open for writing")]
    ReadOnly,
    /// There is nothing to commit or to abort.
    #[error("the descriptor owns no write section")]
    NoSection,
    /// The heap is open elsewhere.
    #[error("the heap is locked: another process or handle has it open")]
    Locked,
    /// Something else is mapped within these addresses, which the heap's pointers need.
    #[error("the heap lives at addresses {:#x} to {:#x}, and this process has some of them in use", .0.start, .0.end)]
    AddressTaken(Range<usize>),
    /// The file holds something else.
    #[error("the file is not a heap")]
    NotAHeap,
    /// The heap has a format from a later release.
    #[error("the heap has format version {0}: use a newer libamfs")]
    Version(u64),
    /// A stray store has hit the heap's own structures. Aborting undoes it, unless it was committed.
    #[error("the heap is corrupt: {0}")]
    Corrupt(&'static str),
    /// The heap would outgrow the capacity that it was created with.
    #[error("the heap has reached its capacity: free something, or copy it to a larger heap")]
    Full,
    /// The reference is null, was freed, or is for a smaller value.
    #[error("no such allocation is in the heap")]
    Dangling,
    /// A root was created for another layout.
    #[error("the root {0}")]
    Layout(String),
    /// An argument is outside its limits.
    #[error("{0}")]
    Invalid(&'static str),
    /// A system call failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}

impl Error {
    /// Whether the heap or the volume is full.
    pub(crate) fn is_lack_of_space(&self) -> bool {
        matches!(self, Self::Full) || self.errno() == Errno::NOSPC.raw_os_error()
    }

    /// The `errno` that the C library reports for it.
    pub fn errno(&self) -> i32 {
        let errno = match self {
            Self::NotAmfs => Errno::OPNOTSUPP,
            Self::Busy => Errno::BUSY,
            Self::ReadOnly => Errno::BADF,
            Self::NoSection | Self::Dangling | Self::Invalid(_) => Errno::INVAL,
            Self::Locked => Errno::WOULDBLOCK,
            Self::AddressTaken(_) => Errno::ADDRINUSE,
            Self::NotAHeap | Self::Version(_) => Errno::MEDIUMTYPE,
            Self::Corrupt(_) => Errno::UCLEAN,
            Self::Full => Errno::NOMEM,
            Self::Layout(_) => Errno::PROTO,
            Self::Io(error) => Errno::from_io_error(error).unwrap_or(Errno::IO),
        };
        errno.raw_os_error()
    }
}
