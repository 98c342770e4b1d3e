//! What can be done to a tree. Each operation has at most one call that changes what is visible.

use crate::content::{Data, Step};

/// How many files without a name are kept open.
pub const HELD: usize = 3;

/// Paths are relative to the top of the tree.
#[derive(Clone, Debug)]
pub enum Operation {
    Create(String),
    /// Fills an `O_TMPFILE`, and then names it.
    Publish(String, Data),
    Mkdir(String),
    Symlink {
        path: String,
        target: String,
    },
    Link {
        from: String,
        to: String,
    },
    /// May replace a file.
    Rename {
        from: String,
        to: String,
    },
    Exchange(String, String),
    /// Unlinks a name, or removes an empty directory.
    Remove(String),
    /// Unlinks the last name of a file, and keeps it open in place of another.
    Hold {
        path: String,
        slot: usize,
    },
    /// Writes to an open file without a name.
    WriteHeld {
        slot: usize,
        data: Data,
    },
    /// A change outside any section. A store is followed by `msync`.
    Change(String, Step),
    /// A write with `O_APPEND`. The data lies at the end of the file.
    Append(String, Data),
    Chmod(String, u32),
    /// Sets an extended attribute, or removes one that exists.
    Xattr {
        path: String,
        name: String,
        value: Option<Data>,
    },
}
