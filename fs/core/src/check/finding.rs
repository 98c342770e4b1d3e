// SPDX-License-Identifier: GPL-2.0

//! What a check can find wrong.

use crate::error::{Damage, Error};
use crate::kind::Kind;
use crate::mount_error::MountError;
use crate::units::{Block, Ino, Page};
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

/// One thing that is wrong with a volume.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Finding {
    /// The inode that it concerns, if any. For an entry, that is its directory.
    pub ino: Option<Ino>,
    /// What is wrong.
    pub problem: Problem,
}

/// A number that is recorded on media and can also be counted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Count {
    /// The inodes of the volume.
    Inodes,
    /// The links to an inode.
    Links,
    /// The data blocks of an inode.
    Blocks,
    /// Those of them that are on the cold device.
    ColdBlocks,
    /// The blocks that an inode's extended attributes take.
    XattrBlocks,
    /// The entries of a directory.
    Entries,
    /// The buckets of a directory: its blocks, and those that lookups reach.
    Buckets,
}

/// A kind of inconsistency.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Problem {
    /// The superblock cannot be used.
    BadSuperblock(MountError),
    /// Its copy cannot be used.
    BadBackupSuperblock(MountError),
    /// Both are valid, but they differ.
    SuperblocksDiffer,
    /// A parser refused a structure.
    Damaged(Damage),
    /// A structure cannot be read at all.
    Unreadable(Error),
    /// A recorded number is not the true one.
    WrongCount {
        /// Which.
        count: Count,
        /// What the volume says.
        recorded: u64,
        /// What the check counted.
        found: u64,
    },
    /// These blocks are marked as used, and nothing refers to them.
    Leaked(Range<Block>),
    /// These blocks are referred to, and marked as free.
    MarkedFree(Range<Block>),
    /// Something else refers to the block too.
    SharedBlock(Block),
    /// The block is marked as holding inodes, and holds none or cannot.
    FalseInodeBlock(Block),
    /// The mark that says whether the block has a free inode slot is wrong.
    WrongVacancy(Block),
    /// The page has a block that an inode of its type and size cannot have.
    StrayPage(Page),
    /// The page of a regular file lies in this block, which cannot be read.
    PoisonedPage(Page, Block),
    /// The target of a symbolic link contains a zero byte.
    BadLinkTarget,
    /// Two extended attributes have this name, without its namespace.
    DuplicateXattr(Vec<u8>),
    /// An ACL is malformed, or its summary or its conversion does not match it.
    InconsistentAcl,
    /// The tags of a bucket do not describe its entries.
    WrongTags(Block),
    /// A bucket covers hashes that another one covers too.
    OverlappingBucket(Block),
    /// The entry is in a bucket where no lookup finds it.
    MisplacedEntry(Vec<u8>),
    /// Another entry has the name, or the cookie, of this one.
    DuplicateEntry(Vec<u8>),
    /// The entry names an inode that does not exist.
    DanglingEntry(Vec<u8>, Ino),
    /// The entry gives its inode a type other than this, the true one.
    WrongEntryKind(Vec<u8>, Kind),
    /// The entry names a directory that is the root, or has a name already.
    LinkedDirectory(Vec<u8>, Ino),
    /// The directory records a parent other than this, the one that names it.
    WrongParent(Ino),
    /// The root is not a directory that exists.
    BadRoot,
    /// The inode has links, and no path leads to it.
    Unreachable,
    /// The inode has no links and is on no orphan list, so it would never be deleted.
    LostOrphan,
    /// The inode has links, and is on an orphan list or marked as if it were.
    FalseOrphan,
    /// The orphan list of this lane leads to a wrong inode, or its links disagree.
    BrokenOrphanList(usize),
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(ino) = self.ino {
            write!(f, "inode {}: ", ino.0)?;
        }
        self.problem.fmt(f)
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Inodes => "inodes",
            Self::Links => "links",
            Self::Blocks => "data blocks",
            Self::ColdBlocks => "cold blocks",
            Self::XattrBlocks => "blocks of extended attributes",
            Self::Entries => "entries",
            Self::Buckets => "buckets",
        })
    }
}

/// Shows a name, which may be any bytes, as text that cannot disturb a terminal.
struct Quoted<'a>(&'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}

/// Shows blocks as the subject of a sentence, with its verb.
struct BlocksAre<'a>(&'a Range<Block>);

impl fmt::Display for BlocksAre<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = *self.0;
        if start.is_cold() {
            f.write_str("cold ")?;
        }
        match (
            start.on_device(),
            Block(end.0.saturating_sub(1)).on_device(),
        ) {
            (first, last) if first == last => write!(f, "block {first} is"),
            (first, last) => write!(f, "blocks {first} to {last} are"),
        }
    }
}

/// Shows why a superblock was refused, without the advice that is meant for a failed mount.
struct Refusal(MountError);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            MountError::Unformatted | MountError::OnlyBackup => {
                f.write_str("its magic number is missing")
            }
            MountError::BadSuperblock => f.write_str("its checksum or its layout is wrong"),
            other => other.fmt(f),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadSuperblock(error) => write!(f, "bad superblock: {}", Refusal(*error)),
            Self::BadBackupSuperblock(error) => {
                write!(f, "bad backup superblock: {}", Refusal(*error))
            }
            Self::SuperblocksDiffer => write!(f, "the superblock and its backup differ"),
            Self::Damaged(damage) => damage.fmt(f),
            Self::Unreadable(error) => write!(f, "a structure was not checked: {error}"),
            Self::WrongCount {
                count,
                recorded,
                found,
            } => {
                write!(
                    f,
                    "the count of {count} is {recorded}, but {found} were found"
                )
            }
            Self::Leaked(blocks) => {
                write!(f, "{} marked as used, but not in use", BlocksAre(blocks))
            }
            Self::MarkedFree(blocks) => {
                write!(f, "{} in use, but marked as free", BlocksAre(blocks))
            }
            Self::SharedBlock(block) => {
                write!(f, "{} in use twice", BlocksAre(&(*block..*block + 1)))
            }
            Self::FalseInodeBlock(block) => {
                write!(f, "block {} is wrongly marked as holding inodes", block.0)
            }
            Self::WrongVacancy(block) => write!(
                f,
                "block {} has the wrong mark for a free inode slot",
                block.0
            ),
            Self::StrayPage(page) => {
                write!(f, "page {} does not fit the inode's type and size", page.0)
            }
            Self::PoisonedPage(page, block) => {
                write!(f, "page {}, in block {}, cannot be read", page.0, block.0)
            }
            Self::BadLinkTarget => write!(f, "the link's target contains a zero byte"),
            Self::InconsistentAcl => write!(f, "the ACL is malformed or contradicts the inode"),
            Self::DuplicateXattr(name) => {
                write!(f, "the extended attribute {} occurs twice", Quoted(name))
            }
            Self::WrongTags(block) => {
                write!(f, "the tags in block {} do not match its entries", block.0)
            }
            Self::OverlappingBucket(block) => {
                write!(f, "the bucket in block {} overlaps another", block.0)
            }
            Self::MisplacedEntry(name) => {
                write!(f, "entry {} is in the wrong bucket", Quoted(name))
            }
            Self::DuplicateEntry(name) => {
                write!(f, "entry {} repeats a name or a cookie", Quoted(name))
            }
            Self::DanglingEntry(name, ino) => {
                write!(f, "entry {} names the unused inode {}", Quoted(name), ino.0)
            }
            Self::WrongEntryKind(name, kind) => {
                write!(f, "entry {} should have the type {kind:?}", Quoted(name))
            }
            Self::LinkedDirectory(name, ino) => {
                write!(
                    f,
                    "entry {} is a hard link to directory {}",
                    Quoted(name),
                    ino.0
                )
            }
            Self::WrongParent(parent) => write!(f, "its parent should be inode {}", parent.0),
            Self::BadRoot => write!(f, "the root directory is missing"),
            Self::Unreachable => write!(f, "no path leads to it"),
            Self::LostOrphan => write!(f, "it has no links, but is on no orphan list"),
            Self::FalseOrphan => write!(f, "it has links, but is marked as an orphan"),
            Self::BrokenOrphanList(lane) => {
                write!(f, "the orphan list of lane {lane} is broken here")
            }
        }
    }
}
