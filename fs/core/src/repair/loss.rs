// SPDX-License-Identifier: GPL-2.0

//! What a repair could not save.

use crate::units::Ino;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

/// One thing that a user of the repaired volume should know.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Loss {
    /// The inode that it concerns, if any.
    pub ino: Option<Ino>,
    /// A path to that inode in the repaired volume, or the one that it had. Empty if there is none.
    pub path: Vec<u8>,
    /// What happened.
    pub what: Lost,
}

/// A kind of loss.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Lost {
    /// The volume's label.
    Label,
    /// A record in the journal. Its operation was interrupted, and may be half done.
    JournalRecord,
    /// A lane of the journal, which may have held such a record.
    Lane,
    /// The cold device.
    ColdDevice,
    /// The certainty that the cold device has what the volume wrote to it.
    ColdGeneration,
    /// That certainty, for a file that has data there.
    ColdCertainty,
    /// An inode, with all its content.
    Inode,
    /// The root's owner, mode, times and entries.
    Root,
    /// A name that could not stay, of an inode that has another.
    Name,
    /// All the names of an inode. It has a new one in `lost+found`.
    Place,
    /// Some entries of a directory.
    Entries,
    /// The certainty that a directory's entries are its latest.
    Certainty,
    /// These bytes of a file, which are now a hole.
    Bytes(Range<u64>),
    /// So many blocks of a file, whose places are now holes and cannot be told from its others.
    Blocks(u64),
    /// These bytes of a file were in another's blocks. Both have a copy, and one of them is wrong.
    Shared(Range<u64>),
    /// The extended attribute with this name, which lacks its namespace.
    Xattr(Vec<u8>),
    /// All extended attributes, ACLs included.
    Xattrs,
    /// One of its ACLs.
    Acl,
    /// The access of all but its owner, for want of the ACL that governed it.
    Access,
}

impl Loss {
    pub(super) fn of_volume(what: Lost) -> Self {
        Self {
            ino: None,
            path: Vec::new(),
            what,
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ino {
            Some(ino) if self.path.is_empty() => write!(f, "inode {}: ", ino.0)?,
            Some(ino) => write!(f, "\"{}\" (inode {}): ", self.path.escape_ascii(), ino.0)?,
            None => {}
        }
        match &self.what {
            Lost::Label => f.write_str("the label is lost"),
            Lost::JournalRecord => f.write_str("an operation that a crash interrupted is lost"),
            Lost::Lane => f.write_str("a part of the journal is lost: if a crash interrupted an operation, it may be half done"),
            Lost::ColdDevice => f.write_str("the volume no longer has a cold device"),
            Lost::ColdGeneration => f.write_str("the volume uses a cold device that does not match it"),
            Lost::ColdCertainty => f.write_str("its cold data may be wrong, and may be that of another user's file"),
            Lost::Inode => f.write_str("lost, with all its content"),
            Lost::Root => f.write_str("made anew; what it held goes to lost+found"),
            Lost::Name => f.write_str("this name is removed"),
            Lost::Place => f.write_str("its names are lost, and it has been given this one"),
            Lost::Entries => f.write_str("some entries are lost; their files go to lost+found"),
            Lost::Certainty => f.write_str("a file may have got back a name that it had earlier"),
            Lost::Bytes(Range { start, end }) => write!(f, "bytes {start} to {} are lost, and read as zeros", end - 1),
            Lost::Blocks(count) => write!(f, "blocks are lost, and read as zeros: {count}, at unknown places"),
            Lost::Shared(Range { start, end }) => write!(
                f,
                "bytes {start} to {} were shared with another file, and are wrong in one of the two",
                end - 1
            ),
            Lost::Xattr(name) => write!(f, "the extended attribute \"{}\" is lost", name.escape_ascii()),
            Lost::Acl => f.write_str("an ACL is lost"),
            Lost::Access => f.write_str("without its ACL, only its owner has access"),
            Lost::Xattrs => f.write_str("its extended attributes and ACLs are lost"),
        }
    }
}
