//! The operations.
//!
//! Each is concrete, except that the model supplies the bytes of writes and stores. Some exist in
//! only one back end, and say so.

use std::ops::Range;

use amfs_core::tier::Tier;
use amfs_core::{Changes, Ino, Kind, Namespace, NewInode, Page, BLOCK_BYTES};
use amfs_explorer::state::Bytes;
use amfs_explorer::Luck;

pub const PAGE: u64 = BLOCK_BYTES;

/// The number of an inode in the model. The operation that creates the inode chooses it, and the
/// file system gives the inode a number of its own.
pub type Id = Ino;

pub const ROOT: Id = Ino(0);

/// A range of bytes in a file.
pub type Span = Range<u64>;

/// Extended attributes to set, or with no value to remove.
pub type Xattrs = Vec<((Namespace, Bytes), Option<Bytes>)>;

#[derive(Clone, Debug)]
pub enum Op {
    /// The new inode is open from then on.
    Create(Entry, New),
    /// Creates a regular file with no name.
    Tmpfile(Id),
    Link(Id, Entry),
    /// Unlinks a name, or removes a directory.
    Unlink(Entry),
    Rename(Entry, Entry, Rename),
    /// System calls can change only the mode and the `user.` attributes, and only one at a time.
    SetAttr(Id, Changes<'static>, Xattrs),
    /// Acts on a regular file, through the description that owns its sections.
    File(Id, FileOp),
    /// Acts through a second description of the file.
    Foreign(Id, FileOp),
    /// Releases the owning description, which aborts its section. An inode that has a name is
    /// opened again, and any other is deleted.
    Close(Id),
    /// Commits all the open sections as one step.
    CommitTogether,
    /// Writes back every dirty page.
    Sync,
    /// Moves to another CPU, and so to another lane of the journal. With system calls, the caller
    /// changes threads here.
    Migrate(usize),
    /// Core only: resumes the listing of a directory at each cookie.
    Seek(Id),
    /// Core only: removes names while listing a directory, as `rm -r` does, but keeps every nth.
    Drain(Id, Option<usize>),
    /// Core only: drops an inode and its dirty pages from DRAM.
    Evict(Id),
    /// Core only: mounts again without unmounting.
    PowerCut(Luck),
    /// Core only: cuts the power after the first number of fences, and again after the second
    /// number of fences in the recovery.
    PowerCutAfter([usize; 2], Luck),
}

#[derive(Clone, Debug)]
pub enum FileOp {
    Read(Span, Reader),
    Write(Span, Via),
    /// Stores through the shared mapping.
    Store(Span),
    Truncate(u64),
    Allocate(Span, Size),
    Zero(Span, Size),
    Punch(Span),
    Collapse(Span),
    Insert(Span),
    /// Writes back those of the pages that are dirty. They are in order.
    WriteBack(Vec<Page>),
    Begin(Section),
    /// Commits the section if there is one, and otherwise makes the dirty pages durable.
    Commit(SyncCall),
    Abort,
    /// System calls only: drops the page-table entries, and then the clean cached pages.
    DropCache,
    /// System calls only: replaces the shared mapping with a new one.
    Remap,
    /// Core only: truncates and sets the permissions in one step.
    TruncateWithMode(u64, u32),
    /// Core only: allocates until about so many blocks of the volume are free.
    Fill(u64),
    /// Core only: defragments from a page on.
    Defrag(Page),
    /// Core only: moves the rest of a leaf, and runs other operations between copy and commit.
    Move(Page, Tier, Vec<FileOp>),
    /// Core only.
    OpenSnapshot,
    /// Core only: checks the oldest snapshot, and closes it.
    CloseSnapshot,
    /// Core only.
    ReleaseWindow,
}

/// A name in a directory.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Entry {
    pub dir: Id,
    pub name: Bytes,
}

/// An inode to create.
#[derive(Clone, Debug)]
pub struct New {
    pub id: Id,
    pub kind: Kind,
    /// The target of a symbolic link.
    pub target: Bytes,
    /// Core only.
    pub xattrs: Xattrs,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rename {
    Plain,
    NoReplace,
    Exchange,
    /// Core only: leaves a new inode under the old name.
    Whiteout(Id),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reader {
    Pread,
    /// The shared mapping, which has been there all along.
    SharedMapping,
    /// A new private mapping.
    PrivateMapping,
}

/// How a write gets its bytes. The core tells only `Faulty` from the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Buffer,
    /// The call asks for more than the span, but the rest of its source cannot be read.
    Faulty,
    /// Segments of many lengths, some of them empty.
    Vectors,
    /// The call appends. The span starts at the end of the file.
    Append,
    Direct,
    Splice,
    /// The file's own mapping, from this position.
    Mapping(u64),
}

/// What `fallocate` does to the size of the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Extend,
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Section {
    Once,
    /// Each commit or abort opens the next section.
    Repeating,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncCall {
    Fsync,
    Fdatasync,
    Msync,
}

pub const BEGIN: FileOp = FileOp::Begin(Section::Once);
pub const FSYNC: FileOp = FileOp::Commit(SyncCall::Fsync);
pub const MSYNC: FileOp = FileOp::Commit(SyncCall::Msync);

pub fn span(start: u64, len: u64) -> Span {
    start..start + len
}

pub fn write(start: u64, len: u64) -> FileOp {
    FileOp::Write(span(start, len), Via::Buffer)
}

pub fn store(start: u64, len: u64) -> FileOp {
    FileOp::Store(span(start, len))
}

pub fn entry(dir: Id, name: impl AsRef<[u8]>) -> Entry {
    let name = Bytes(name.as_ref().into());
    Entry { dir, name }
}

/// A name of 4 to 255 bytes. Most are short.
pub fn numbered(number: u16) -> Vec<u8> {
    let len = [4, 16, 17, 8, 48, 49, 12, 255][usize::from(number % 8)];
    let mut name = format!("{number:04x}").into_bytes();
    name.resize(len, 0xff);
    name
}

pub fn create(at: Entry, id: Id, kind: Kind) -> Op {
    Op::Create(at, New::of(id, kind))
}

pub fn symlink(at: Entry, id: Id, target_len: usize) -> Op {
    let mut new = New::of(id, Kind::Symlink);
    new.target = Bytes::random(id.0, target_len);
    Op::Create(at, new)
}

pub fn chmod(id: Id, mode: u32) -> Op {
    let changes = Changes {
        mode: Some(mode),
        ..Changes::default()
    };
    Op::SetAttr(id, changes, Vec::new())
}

/// Sets an attribute in the `user.` namespace to so many bytes, or removes it.
pub fn xattr(id: Id, name: &str, len: Option<usize>) -> Op {
    let key = (Namespace::User, Bytes(name.as_bytes().into()));
    let value = len.map(|len| Bytes::random(id.0 + len as u64, len));
    Op::SetAttr(id, Changes::default(), vec![(key, value)])
}

/// The same operations, each on one file.
pub fn on(id: Id, ops: impl IntoIterator<Item = FileOp>) -> Vec<Op> {
    ops.into_iter().map(|op| Op::File(id, op)).collect()
}

impl New {
    pub fn of(id: Id, kind: Kind) -> Self {
        let (target, xattrs) = (Bytes([].into()), Vec::new());
        Self {
            id,
            kind,
            target,
            xattrs,
        }
    }

    /// Its attributes. The usual umasks leave the permissions as they are.
    pub(crate) fn attributes(&self) -> NewInode<'_> {
        let is_symlink = self.kind == Kind::Symlink;
        NewInode {
            mode: self.kind.mode() | if is_symlink { 0o777 } else { 0o700 },
            uid: 1,
            gid: 2,
            flags: 3,
            device: 4,
            target: &self.target.0,
            xattrs: &[],
        }
    }
}
