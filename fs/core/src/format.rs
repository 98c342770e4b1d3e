// SPDX-License-Identifier: GPL-2.0

//! Every structure on media. `Documentation/format.md` explains how they fit together.
//!
//! All integers are little-endian, and reserved fields are written as zero.

use crate::platform::Platform;
use crate::units::{Addr, Block, Ino, Time, BLOCK_BYTES, BLOCK_SIZE};
use core::mem::size_of;
use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromZeros, Immutable, IntoBytes};

/// Declares a structure that can be copied to and from media, and asserts its size.
macro_rules! on_media {
    ($(#[$doc:meta])* $name:ident, $size:expr, { $($fields:tt)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        #[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes)]
        #[derive(zerocopy_derive::Immutable, zerocopy_derive::KnownLayout)]
        #[repr(C)]
        pub struct $name { $($fields)* }

        const _: () = assert!(size_of::<$name>() == $size);
    };
}

/// The checksum of `bytes`. The `seed` says where a structure belongs, so that a valid copy in the
/// wrong place does not pass.
#[inline]
pub fn checksum<P: Platform>(seed: u64, bytes: &[u8]) -> u32 {
    P::crc32c(!(seed ^ (seed >> 32)) as u32, bytes)
}

/// The checksum of a structure that keeps it in its first four bytes.
#[inline]
pub fn struct_checksum<P: Platform>(
    seed: u64,
    value: &(impl IntoBytes + Immutable + ?Sized),
) -> U32 {
    checksum::<P>(seed, value.as_bytes().get(4..).unwrap_or_default()).into()
}

// The volume.

/// Marks a superblock.
pub const MAGIC: [u8; 8] = *b"AMFSpmem";
/// The format that this code reads and writes.
pub const VERSION: u32 = 1;
/// The size of the smallest volume.
pub const MIN_BLOCKS: u64 = 4096;
/// The size of the largest volume.
pub const MAX_BLOCKS: u64 = 1 << Pointer::BLOCK_BITS;
/// Holds the [`Superblock`].
pub const SUPERBLOCK: Block = Block(0);
/// Holds the [`VolumeState`].
pub const STATE_BLOCK: Block = Block(1);
/// Where the journal starts, unless it has [moved](FEATURE_MOVED_JOURNAL).
pub const JOURNAL_START: Block = Block(2);
/// Holds a copy of the superblock, in the same place whatever the volume's size.
pub const BACKUP_SUPERBLOCK: Block = Block(MIN_BLOCKS - 1);
/// The incompatible feature of a volume that has a cold device.
pub const FEATURE_COLD: u64 = 1;
/// The incompatible feature of a volume whose inodes may have [`InodeRecord::inline`] pointers.
pub const FEATURE_INLINE_POINTERS: u64 = 2;
/// The incompatible feature of a volume whose leaves may be [extents](Pointer::to_extent).
pub const FEATURE_EXTENT_LEAVES: u64 = 4;
/// The incompatible feature of a volume whose journal ends where its bitmaps start.
pub const FEATURE_MOVED_JOURNAL: u64 = 8;
/// The features that a new volume has unless it is made without them.
pub const DEFAULT_FEATURES: u64 = FEATURE_INLINE_POINTERS | FEATURE_EXTENT_LEAVES;
/// The length of the longest path of a cold device.
pub const COLD_PATH_MAX: usize = 255;

on_media! {
    /// What mkfs decided, and what only a [`SuperblockUpdate`] changes.
    Superblock, 512, {
        /// See [`struct_checksum`]; the seed is 0.
        pub checksum: U32,
        /// [`VERSION`]. This and the magic keep their place in every version.
        pub version: U32,
        /// [`MAGIC`].
        pub magic: [u8; 8],
        /// Features that older code may ignore.
        pub compatible: U64,
        /// Features that older code may read but not write.
        pub read_only: U64,
        /// Features that older code must refuse.
        pub incompatible: U64,
        /// The size of the volume.
        pub blocks: U64,
        /// Names the volume.
        pub uuid: [u8; 16],
        /// Keys the hash of file names.
        pub hash_key: [U64; 2],
        /// The root directory's inode.
        pub root: U64,
        /// Where the bitmaps start.
        pub maps: U64,
        /// How many lanes the journal has.
        pub lanes: U32,
        /// With [`FEATURE_COLD`]: the size of the cold device.
        pub cold_blocks: U64,
        /// Where its [`Map::Used`] starts, in persistent memory.
        pub cold_map: U64,
        /// Names it.
        pub cold_uuid: [u8; 16],
        /// Where to look for it if a mount does not say. Padded with zeros.
        pub cold_path: [u8; COLD_PATH_MAX + 1],
        /// Reserved.
        pub reserved: [u8; 124],
    }
}

/// Where the [`SuperblockUpdate`] lies: right after the first superblock.
pub const SUPERBLOCK_UPDATE: Addr = Addr(size_of::<Superblock>() as u64);
/// Marks it.
pub const UPDATE_MAGIC: [u8; 4] = *b"next";

on_media! {
    /// Says that the two superblocks are being replaced. Its first word is zero at other times.
    SuperblockUpdate, 48, {
        /// See [`struct_checksum`]; the seed is 0.
        pub checksum: U32,
        /// [`UPDATE_MAGIC`].
        pub magic: [u8; 4],
        /// As in the [`VolumeState`] when the update began.
        pub mounts: U64,
        /// The first block and the length of the cold device's bitmap, before and after.
        pub cold_maps: [[U64; 2]; 2],
    }
}

/// Where the [`ErrorRecord`] lies, in the block of the first superblock.
pub const ERROR_RECORD: Addr = Addr(SUPERBLOCK_UPDATE.0 + 64);

on_media! {
    /// An error that the module has met.
    ErrorEvent, 128, {
        /// When, since the Unix epoch.
        pub seconds: I64,
        /// What and where, as text that is padded with zeros.
        pub message: [u8; 120],
    }
}

on_media! {
    /// The errors since the last full check. It has no checksum and is not journalled, since the journal
    /// may be what has failed. So a crash can tear the events, which are only shown.
    ErrorRecord, 264, {
        /// How many there were.
        pub count: U64,
        /// The first.
        pub first: ErrorEvent,
        /// The last.
        pub last: ErrorEvent,
    }
}

/// Marks a [`ColdHeader`].
pub const COLD_MAGIC: [u8; 8] = *b"AMFScold";

on_media! {
    /// Starts the first and the last block of a cold device. All its other blocks hold file data.
    ColdHeader, 64, {
        /// See [`struct_checksum`]; the seed is 0.
        pub checksum: U32,
        /// [`VERSION`].
        pub version: U32,
        /// [`COLD_MAGIC`].
        pub magic: [u8; 8],
        /// Names the volume that it belongs to.
        pub volume: [u8; 16],
        /// Names the device.
        pub uuid: [u8; 16],
        /// Its size.
        pub blocks: U64,
        /// Grows whenever data is written to the device. Only the first header is kept up to date.
        pub generation: U64,
    }
}

/// The length of the longest label.
pub const LABEL_MAX: usize = 64;
/// How many mounts the volume remembers.
pub const EPOCHS: usize = 32;
/// A change number is the mount count, shifted by this much, plus a counter.
pub const CHANGE_COUNTER_BITS: u32 = 40;
/// Stands for the generation of the cold device from the loss of the state to the next demotion.
pub const UNKNOWN_GENERATION: u64 = u64::MAX;

on_media! {
    /// The facts about the whole volume that change, through the journal.
    VolumeState, 640, {
        /// See [`struct_checksum`]; the seed is [`STATE_BLOCK`].
        pub checksum: U32,
        /// 1 once any inode may have been given a rich ACL, and else 0.
        pub has_rich_acls: U32,
        /// Reserved for a list of bad blocks.
        pub reserved: [u8; 24],
        /// The last generation that the cold device is known to have stored, or
        /// [`UNKNOWN_GENERATION`]. A new device has 0.
        pub cold_generation: U64,
        /// The generation that is being written to the cold device, and otherwise the same.
        pub next_cold_generation: U64,
        /// The count of mounts at the last repair that lost something, or 0.
        pub last_loss: U64,
        /// How often the volume has been made writable.
        pub mounts: U64,
        /// Padded with zeros.
        pub label: [u8; LABEL_MAX],
        /// A random number for each mount that the volume remembers, in any order.
        pub epochs: [U64; EPOCHS],
        /// For each of them, the highest change number that it has given out as a mark. The
        /// counter is 0 if it has given none.
        pub marks: [U64; EPOCHS],
    }
}

// Allocation.

/// How many blocks one block of a bitmap describes.
pub const GROUP_BLOCKS: u64 = 8 * BLOCK_BYTES;
/// How many bitmaps each group has.
pub const MAPS: u64 = 3;

/// The bitmaps, in the order in which each group's blocks of them lie.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Map {
    /// A committed structure refers to the block.
    Used = 0,
    /// The block holds inodes.
    Inodes = 1,
    /// The block holds inodes and has a free slot.
    Vacant = 2,
}

// The journal.

/// The size of a lane: a [`LaneState`], then at most one record.
pub const LANE_BLOCKS: u64 = 16;
/// The most lanes that a journal has.
pub const MAX_LANES: usize = 32;
/// The most bytes in a record, with its header.
pub const RECORD_MAX: usize = LANE_BLOCKS as usize * BLOCK_SIZE - size_of::<LaneState>();

on_media! {
    /// A lane's share of volume-wide state, so that no one lock guards it.
    LaneState, 64, {
        /// The first inode on the lane's orphan list, or 0.
        pub orphans: U64,
        /// Inodes created through this lane, less those deleted through it.
        pub inodes: I64,
        /// Reserved.
        pub reserved: [u8; 48],
    }
}

on_media! {
    /// Starts a record. Its first word is zero while the lane is empty.
    RecordHeader, 16, {
        /// The [`struct_checksum`] of the whole record; the seed is the lane's index.
        pub checksum: U32,
        /// The size of the record, with this header.
        pub len: U32,
        /// Reserved for a chain of overflow blocks.
        pub reserved: U64,
    }
}

on_media! {
    /// Starts an operation in a record. The payload follows, padded to 8 bytes.
    OpHeader, 16, {
        /// One of the constants below.
        pub kind: U32,
        /// The size of the payload.
        pub len: U32,
        /// Depends on the kind.
        pub subject: U64,
    }
}

impl OpHeader {
    /// Copy the payload to the address in the subject.
    pub const STORE: u32 = 1;
    /// The tree in the payload replaces the one in the subject: update [`Map::Used`] to match.
    pub const SWITCH: u32 = 2;
    /// For the block in the subject, set a bit. The payload is two bytes: the [`Map`], the value.
    pub const MARK: u32 = 3;
    /// Data leaves the blocks from the subject on: update [`Map::Used`] to match. The payload is two
    /// words: the first of its new blocks, and their count. A move of blocks to themselves marks
    /// them as used.
    pub const MOVE: u32 = 4;
}

// Trees.

/// A node holds 2 to this power of pointers.
pub const FANOUT_BITS: u32 = 9;
/// How many pointers a node holds.
pub const FANOUT: u64 = 1 << FANOUT_BITS;
/// The level of the highest root.
pub const MAX_LEVEL: u32 = 5;
/// How many pages the highest tree spans.
pub const MAX_PAGES: u64 = 1 << (FANOUT_BITS * MAX_LEVEL);
/// The size of the largest file.
pub const MAX_FILE_SIZE: u64 = MAX_PAGES * BLOCK_BYTES;

/// Points to a data block (level 0) or to a node of pointers one level lower. Zero is a hole.
///
/// | Bits | Meaning |
/// | --- | --- |
/// | 0–39 | Block |
/// | 40–42 | Level |
/// | 43 | Unwritten: the block is allocated and reads as zeros |
/// | 44 | Cold: the block is on the cold device |
/// | 45 | [Extent](Self::to_extent), only in the first slot of a leaf |
/// | 46–47 | Reserved |
/// | 48–63 | Check bits |
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Pointer(pub u64);

impl Pointer {
    /// A hole.
    pub const NULL: Self = Self(0);
    const BLOCK_BITS: u32 = 40;
    const UNWRITTEN: u64 = 1 << 43;
    /// From the bit of [`Block::COLD`] to ours.
    const COLD_SHIFT: u32 = 4;
    const EXTENT: u64 = 1 << 45;
    const RESERVED: u64 = 3 << 46;
    const CHECK_SHIFT: u32 = 48;
    /// The exclusive or of the four 16-bit words of a pointer. Any one flipped bit changes that, and
    /// neither all zeros nor all ones passes.
    const CHECK: u16 = 0xa3f5;
    /// Within so many aligned blocks, pointers differ only in their first and their last word.
    pub(crate) const SERIES: u64 = 1 << 16;

    /// Points to `block`. Only a data block can be unwritten or cold.
    #[inline]
    pub const fn new(block: Block, level: u32, unwritten: bool) -> Self {
        let flags = if unwritten { Self::UNWRITTEN } else { 0 };
        let cold = (block.0 & Block::COLD.0) << Self::COLD_SHIFT;
        Self::with_check(block.on_device() | cold | ((level as u64) << Self::BLOCK_BITS) | flags)
    }

    #[inline]
    const fn with_check(body: u64) -> Self {
        Self(body | (((Self(body).fold() ^ Self::CHECK) as u64) << Self::CHECK_SHIFT))
    }

    #[inline]
    const fn fold(self) -> u16 {
        let half = self.0 ^ (self.0 >> 32);
        (half ^ (half >> 16)) as u16
    }

    /// The same pointer to the block that lies `count` further on, which must exist.
    #[inline]
    pub(crate) const fn plus(self, count: u64) -> Self {
        Self::with_check((self.0 & ((1 << Self::CHECK_SHIFT) - 1)).wrapping_add(count))
    }

    /// A number that is one higher for the same pointer to the next block of the
    /// [series](Self::SERIES). So long runs can be written and recognised by counting.
    #[inline]
    pub(crate) const fn serial(self) -> u64 {
        self.0 ^ (self.0 << Self::CHECK_SHIFT)
    }

    /// The inverse of [`serial`](Self::serial).
    #[inline]
    pub(crate) const fn from_serial(serial: u64) -> Self {
        Self(Self(serial).serial())
    }

    /// What the first slot of a leaf holds in the place of this pointer, if all the pages of the leaf
    /// lie in consecutive blocks from this one on, with the same flags. Each other slot of such a leaf
    /// is either zero or the pointer of its page.
    #[inline]
    pub const fn to_extent(self) -> Self {
        // The flag's check bit lies one word higher.
        Self(self.0 ^ Self::EXTENT ^ (Self::EXTENT << 16))
    }

    /// The inverse of [`to_extent`](Self::to_extent), if this has the flag.
    #[inline]
    pub const fn first_of_extent(self) -> Option<Self> {
        match self.0 & Self::EXTENT {
            0 => None,
            _ => Some(self.to_extent()),
        }
    }

    /// Whether this is a hole.
    #[inline]
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }

    /// The block that it points to.
    #[inline]
    pub const fn block(self) -> Block {
        Block((self.0 & (MAX_BLOCKS - 1)) | ((self.0 >> Self::COLD_SHIFT) & Block::COLD.0))
    }

    /// Whether both point to the same block, whatever their other bits say.
    #[inline]
    pub(crate) const fn has_block_of(self, other: Self) -> bool {
        (self.0 ^ other.0) & ((MAX_BLOCKS - 1) | (Block::COLD.0 << Self::COLD_SHIFT)) == 0
    }

    /// Whether its block is on the cold device.
    #[inline]
    pub const fn is_cold(self) -> bool {
        self.block().is_cold()
    }

    /// Whether it has a block in persistent memory.
    #[inline]
    pub const fn is_fast(self) -> bool {
        !self.is_null() && !self.is_cold()
    }

    /// How many nodes lie between it and the data.
    #[inline]
    pub const fn level(self) -> u32 {
        (self.0 >> Self::BLOCK_BITS) as u32 & 7
    }

    /// Whether the block is allocated but reads as zeros.
    #[inline]
    pub const fn is_unwritten(self) -> bool {
        self.0 & Self::UNWRITTEN != 0
    }

    /// Whether the block holds data.
    #[inline]
    pub const fn is_written(self) -> bool {
        !self.is_null() && !self.is_unwritten()
    }

    /// Whether [`new`](Self::new) could have made it.
    #[inline(always)]
    pub const fn is_well_formed(self) -> bool {
        let level = self.level();
        self.fold() == Self::CHECK
            && self.0 & (Self::EXTENT | Self::RESERVED) == 0
            && (level == 0 || (level <= MAX_LEVEL && !self.is_unwritten() && !self.is_cold()))
    }
}

// Inodes.

/// The size of a slot in an inode block.
pub const INODE_SIZE: u64 = 256;
/// The slots of an inode block. The first holds its header. An inode number counts slots.
pub const INODE_SLOTS: u64 = BLOCK_BYTES / INODE_SIZE;
/// How many pages an inode can point to without a node.
pub const INLINE_POINTERS: usize = 8;
/// The highest link count.
pub const LINK_MAX: u32 = i32::MAX as u32;
/// The `atomic` attribute. Linux keeps this bit of the inode flags from its own use.
pub const FLAG_ATOMIC: u32 = 1 << 31;
/// The `pinned` attribute, in a bit of the inode flags that Linux has not assigned.
pub const FLAG_PINNED: u32 = 1 << 24;
/// The length of the longest target of a symbolic link.
pub const SYMLINK_MAX: usize = BLOCK_SIZE - 1;

on_media! {
    /// Starts an inode block.
    InodeBlockHeader, 16, {
        /// See [`struct_checksum`]; the seed is the block.
        pub checksum: U32,
        /// A bit for each slot in use, the header's own included.
        pub used: U16,
        /// Reserved.
        pub reserved: [u8; 10],
    }
}

on_media! {
    /// A [`Time`].
    Timestamp, 12, {
        /// Since the Unix epoch.
        pub seconds: I64,
        /// Below a billion.
        pub nanoseconds: U32,
    }
}

impl From<Time> for Timestamp {
    #[inline]
    fn from(time: Time) -> Self {
        Self {
            seconds: time.seconds.into(),
            nanoseconds: time.nanoseconds.into(),
        }
    }
}

impl From<Timestamp> for Time {
    #[inline]
    fn from(stamp: Timestamp) -> Self {
        Self {
            seconds: stamp.seconds.get(),
            nanoseconds: stamp.nanoseconds.get(),
        }
    }
}

on_media! {
    /// An inode. What a write changes comes first, so that a commit stores a short prefix.
    InodeRecord, 232, {
        /// See [`struct_checksum`]; the seed is the inode number.
        pub checksum: U32,
        /// How many names it has; for a directory, two and its subdirectories.
        pub links: U32,
        /// Grows with each change, across the volume.
        pub change: U64,
        /// When the content last changed.
        pub mtime: Timestamp,
        /// When anything last changed.
        pub ctime: Timestamp,
        /// In bytes.
        pub size: U64,
        /// How many data blocks the tree holds.
        pub blocks: U64,
        /// The [`Pointer`] to the content: to its root node, or else to its first page.
        pub data: U64,
        /// How many names a directory holds.
        pub entries: U64,
        /// A directory's parent.
        pub parent: U64,
        /// When the content was last read.
        pub atime: Timestamp,
        /// When the inode was created.
        pub btime: Timestamp,
        /// Type and permissions, as in `st_mode`.
        pub mode: U32,
        /// The owner.
        pub uid: U32,
        /// The group.
        pub gid: U32,
        /// As in `FS_IOC_GETFLAGS`, and [`FLAG_ATOMIC`] and [`FLAG_PINNED`].
        pub flags: U32,
        /// A special file's device, in the kernel's 32-bit encoding.
        pub device: U32,
        /// Tells the inode from earlier ones with its number.
        pub generation: U32,
        /// The [`Pointer`] to the extended attributes.
        pub xattrs: U64,
        /// The size of their index.
        pub xattr_len: U32,
        /// The [`checksum`] of their index; the seed is 0.
        pub xattr_checksum: U32,
        /// What can be said of access without reading an ACL.
        pub acl: AclSummary,
        /// How many of its data blocks are on the cold device.
        pub cold: U64,
        /// The pointers of the pages after the first, if `data` is no node. Otherwise, and without
        /// [`FEATURE_INLINE_POINTERS`], they are zero.
        pub inline: [U64; INLINE_POINTERS - 1],
        /// Reserved.
        pub reserved: [u8; 8],
    }
}

on_media! {
    /// Follows each [`InodeRecord`]. Neighbours change it, so it is outside the checksum.
    OrphanLinks, 24, {
        /// One more than the lane whose list holds the inode, or 0.
        pub lane: U64,
        /// The inode before it, or 0.
        pub previous: U64,
        /// The inode after it, or 0.
        pub next: U64,
    }
}

const _: () = assert!(size_of::<InodeRecord>() + size_of::<OrphanLinks>() == INODE_SIZE as usize);

impl Ino {
    /// The block that holds the inode.
    #[inline]
    pub(crate) fn block(self) -> Block {
        Block(self.0 / INODE_SLOTS)
    }

    /// The inode's bit in the `used` mask of that block.
    #[inline]
    pub(crate) fn bit(self) -> u16 {
        1 << (self.0 % INODE_SLOTS)
    }

    /// Where the inode lies.
    #[inline]
    pub fn addr(self) -> Addr {
        Addr(self.0.wrapping_mul(INODE_SIZE))
    }

    /// Where the inode's links in an orphan list lie.
    #[inline]
    pub(crate) fn links_addr(self) -> Addr {
        self.addr() + size_of::<InodeRecord>() as u64
    }
}

impl InodeBlockHeader {
    pub(crate) fn with_checksum<P: Platform>(block: Block, used: u16) -> Self {
        let mut header = Self {
            used: used.into(),
            ..Self::new_zeroed()
        };
        header.checksum = struct_checksum::<P>(block.0, &header);
        header
    }
}

// Directories.

/// The length of the longest name.
pub const NAME_MAX: usize = 255;
/// The most hash bits that choose a bucket.
pub const MAX_DEPTH: u32 = 32;
/// The size of a cell. An entry takes consecutive cells.
pub const CELL_SIZE: usize = 32;
/// How many cells follow a bucket's header.
pub const CELLS: usize = 120;
/// The tag of a free cell.
pub const TAG_FREE: u16 = 0;
/// The tag of an entry's cells after its first. Any higher tag is taken from a name's hash.
pub const TAG_CONTINUED: u16 = 1;

on_media! {
    /// Starts a bucket, which is one block.
    BucketHeader, BLOCK_SIZE - CELLS * CELL_SIZE, {
        /// See [`struct_checksum`]; the seed is the directory.
        pub checksum: U32,
        /// Reserved.
        pub reserved: [u8; 12],
        /// What each cell holds.
        pub tags: [U16; CELLS],
    }
}

on_media! {
    /// Starts a directory entry. The name follows.
    EntryHeader, 16, {
        /// The [`struct_checksum`] of header and name; the seed is the directory.
        pub checksum: U32,
        /// The length of the name.
        pub len: u8,
        /// The inode's type, as in `d_type`.
        pub kind: u8,
        /// Tells apart names with the same hash.
        pub ordinal: u8,
        /// Reserved.
        pub reserved: u8,
        /// The inode.
        pub ino: U64,
    }
}

// Extended attributes.

/// The size of the largest value.
pub const XATTR_VALUE_MAX: usize = 64 << 10;
/// The size of the largest value that the index holds itself.
pub const XATTR_INLINE_MAX: usize = 2 << 10;
/// The size of the largest index, which starts the attribute tree. The slots follow.
pub const XATTR_INDEX_MAX: usize = 256 << 10;

on_media! {
    /// Starts an attribute in the index. The name follows, and then an inline value.
    XattrHeader, 12, {
        /// A [`Namespace`](crate::Namespace).
        pub namespace: u8,
        /// The length of the name, without the namespace's prefix.
        pub name_len: u8,
        /// 0 for an inline value, else which slot of [`XATTR_VALUE_MAX`] bytes holds it, from 1.
        pub slot: U16,
        /// The size of the value.
        pub value_len: U32,
        /// The [`checksum`] of a value in a slot; the seed is 0.
        pub value_checksum: U32,
    }
}

// Access control lists.

on_media! {
    /// A [`Summary`](crate::acl::Summary). It is all zeros for an inode that has only its mode.
    AclSummary, 16, {
        /// A [`Model`](crate::acl::Model).
        pub model: u8,
        /// Zero.
        pub reserved: [u8; 3],
        /// The floor and the ceiling of the owner, of the group and of the others.
        pub bounds: [U16; 6],
    }
}

on_media! {
    /// A rich ACL, or the conversion of a POSIX one, is an array of these.
    AclEntry, 8, {
        /// 0 for `OWNER@`, 2 for `GROUP@`, 4 for `EVERYONE@`, 6 for a user and 8 for a group. One
        /// more if it denies.
        pub kind: u8,
        /// An [`Inheritance`](crate::acl::Inheritance).
        pub inheritance: u8,
        /// The bits of its [`Rights`](crate::acl::Rights).
        pub rights: U16,
        /// The user or the group, and else 0.
        pub id: U32,
    }
}

on_media! {
    /// Starts the value of `trusted.amfs.unmasked`. The entries follow.
    UnmaskedAclHeader, 16, {
        /// Of the inode's rich ACL: the number of its entries times 2^32, plus their CRC-32C.
        pub digest: U64,
        /// 1 if the list was inherited, and else 0.
        pub is_inherited: U64,
    }
}
