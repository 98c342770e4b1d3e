//! A sound volume with every kind of structure, and damage that gets past its checksums.

use std::ops::Range;
use std::sync::OnceLock;

use amfs_core::format::{
    checksum, struct_checksum, BucketHeader, EntryHeader, InodeBlockHeader, InodeRecord, Map,
    Pointer, Superblock, VolumeState, BACKUP_SUPERBLOCK, CELL_SIZE, FANOUT, INODE_SLOTS,
    MIN_BLOCKS, STATE_BLOCK, SUPERBLOCK, TAG_CONTINUED,
};
use amfs_core::{
    mkfs, Addr, Block, Ino, Inode, Kind, Media, MkfsOptions, Namespace, NewInode, Page, Result,
    Time, Volume, Xattr, XattrName, BLOCK_BYTES, BLOCK_SIZE,
};
use amfs_host::{Host, Image};
use zerocopy::{FromBytes, IntoBytes};

use crate::corrupt_image::{CorruptImage, Mutation};
use crate::expected_file::ExpectedFile;

pub const NOW: Time = Time {
    seconds: 1,
    nanoseconds: 2,
};
/// How many bytes of input make one change.
pub const EDIT_LEN: usize = 12;

/// An edit whose first byte is in this range fills a block with its word, so that many pointers
/// lead to one node.
const FILLS: Range<u8> = 0xe0..0xe8;
/// An edit whose first byte is in this range makes a block unreadable.
const POISONS: Range<u8> = 0xe8..0xf0;
/// An edit whose first byte is at least this leaves the checksums wrong.
const UNSEALED: u8 = 0xf0;
/// The marker at the start of each page of file data, which is not worth damaging.
const DATA: [u8; 8] = [7; 8];

/// A block that holds metadata.
struct Target {
    block: Block,
    /// The offsets of its words that are not zero.
    used: Vec<u64>,
}

/// A structure that starts with its checksum.
struct Sealed {
    bytes: Range<u64>,
    owner: u64,
}

pub struct SeedImage {
    image: Image,
    /// Every block up to the last that is in use, and the backup superblock.
    pub(crate) blocks: Vec<Block>,
    /// The bitmap of inode blocks.
    pub(crate) inode_map: Block,
    pub(crate) files: Vec<ExpectedFile>,
    metadata: Vec<Target>,
    sealed: Vec<Sealed>,
    /// Each inode that has extended attributes, and where their index lies.
    indexes: Vec<(Ino, Range<u64>)>,
}

pub(crate) fn get<T: FromBytes + IntoBytes>(image: &Image, at: Addr) -> T {
    let mut value = T::new_zeroed();
    image.read(at, value.as_mut_bytes()).unwrap();
    value
}

pub(crate) fn record(image: &Image, ino: Ino) -> InodeRecord {
    get(image, ino.addr())
}

fn bytes(image: &Image, range: &Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    image.read(Addr(range.start), &mut bytes).unwrap();
    bytes
}

pub fn of_kind(kind: Kind) -> NewInode<'static> {
    NewInode {
        mode: kind.mode() | 0o700,
        ..NewInode::default()
    }
}

pub fn user_xattr<'a>(suffix: &'a [u8], value: &'a [u8]) -> Xattr<'a> {
    Xattr {
        name: XattrName {
            namespace: Namespace::User,
            suffix,
        },
        value: Some(value),
    }
}

/// Writes from the start of a page. No two pages get the same bytes.
fn fill(volume: &Volume<Host>, file: &mut Inode, position: u64, len: usize) -> Result {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(file.ino().0 + position).fill(&mut bytes);
    for page in bytes.chunks_mut(BLOCK_SIZE) {
        page.iter_mut()
            .zip(DATA)
            .for_each(|(byte, mark)| *byte = mark);
    }
    volume
        .write(
            &volume.reservation(),
            file,
            position,
            len,
            &mut &*bytes,
            NOW,
        )
        .map(drop)
}

/// Fills a volume, and returns its inodes.
fn populate(volume: &Volume<Host>) -> Result<Vec<Inode>> {
    let mut root = volume.load(volume.root())?;
    let xattrs = [
        user_xattr(b"small", b"value"),
        user_xattr(b"large", &[3; 5000]),
    ];
    let mut file = volume.create(
        &volume.reservation(),
        &mut root,
        b"file",
        &NewInode {
            xattrs: &xattrs,
            ..of_kind(Kind::Regular)
        },
        NOW,
    )?;
    for (position, len) in [
        (0, 3 * BLOCK_SIZE + 9),
        (600 * BLOCK_BYTES, 10),
        (1 << 40, 10),
    ] {
        fill(volume, &mut file, position, len)?;
    }
    volume.allocate(
        &volume.reservation(),
        &mut file,
        5 * BLOCK_BYTES..7 * BLOCK_BYTES,
        true,
        NOW,
    )?;
    // A leaf that is an extent.
    let chunk = Page(2 * FANOUT).start()..Page(3 * FANOUT).start();
    volume.allocate(&volume.reservation(), &mut file, chunk, true, NOW)?;
    let mut tiny = volume.create(
        &volume.reservation(),
        &mut root,
        b"tiny",
        &of_kind(Kind::Regular),
        NOW,
    )?;
    volume.write(
        &volume.reservation(),
        &mut tiny,
        0,
        4,
        &mut &b"tiny"[..],
        NOW,
    )?;
    let mut outer = volume.create(
        &volume.reservation(),
        &mut root,
        b"outer",
        &of_kind(Kind::Directory),
        NOW,
    )?;
    let mut crowd = volume.create(
        &volume.reservation(),
        &mut outer,
        b"crowd",
        &of_kind(Kind::Directory),
        NOW,
    )?;
    for number in 0..30 {
        volume.link(
            &volume.reservation(),
            &mut crowd,
            format!("{number:0>200}").as_bytes(),
            &mut tiny,
            NOW,
        )?;
    }
    let link = volume.create(
        &volume.reservation(),
        &mut outer,
        b"link",
        &NewInode {
            target: b"crowd",
            ..of_kind(Kind::Symlink)
        },
        NOW,
    )?;
    let pipe = volume.create(
        &volume.reservation(),
        &mut outer,
        b"pipe",
        &of_kind(Kind::Fifo),
        NOW,
    )?;
    let mut orphan = volume.create_orphan(&volume.reservation(), &of_kind(Kind::Regular), NOW)?;
    volume.write(
        &volume.reservation(),
        &mut orphan,
        BLOCK_BYTES,
        6,
        &mut &b"orphan"[..],
        NOW,
    )?;
    let other = volume.create_orphan(&volume.reservation(), &of_kind(Kind::Regular), NOW)?;

    // The files lie in a second inode block, to which only this directory and the bitmap lead.
    let mut aside = volume.create(
        &volume.reservation(),
        &mut root,
        b"aside",
        &of_kind(Kind::Directory),
        NOW,
    )?;
    let mut inodes = vec![root, file, tiny, outer, crowd, link, pipe, orphan, other];
    for name in b'a'..=b'e' {
        inodes.push(volume.create(
            &volume.reservation(),
            &mut aside,
            &[name],
            &of_kind(Kind::Socket),
            NOW,
        )?);
    }
    for (name, len) in [(b"one", 100), (b"two", 2 * BLOCK_SIZE)] {
        let new = NewInode {
            xattrs: &xattrs[..1],
            ..of_kind(Kind::Regular)
        };
        let mut file = volume.create(&volume.reservation(), &mut aside, name, &new, NOW)?;
        fill(volume, &mut file, 0, len)?;
        inodes.push(file);
    }
    inodes.push(aside);
    Ok(inodes)
}

impl SeedImage {
    pub fn get() -> &'static Self {
        static SEED_IMAGE: OnceLock<SeedImage> = OnceLock::new();
        SEED_IMAGE.get_or_init(|| Self::new().unwrap())
    }

    fn new() -> anyhow::Result<Self> {
        let image = Image::in_memory(MIN_BLOCKS * BLOCK_BYTES);
        mkfs::<Host>(&image, &MkfsOptions::default())?;
        let volume = Volume::<Host>::open(image.clone(), true)?;
        volume.make_writable(1)?;
        let inodes = populate(&volume)?;

        let as_target = |block: Block| {
            let words: [[u8; 8]; BLOCK_SIZE / 8] = get(&image, block.addr());
            let used = (0..)
                .step_by(8)
                .zip(words)
                .filter(|(_, word)| *word != [0; 8]);
            let used: Vec<u64> = used.map(|(offset, _)| offset).collect();
            (!used.is_empty() && words[0] != DATA).then_some(Target { block, used })
        };
        let files = ExpectedFile::all(&volume)?;
        let last = files.iter().flat_map(|one| &one.blocks).max();
        let last = last.map_or(0, |block| block.0);
        let blocks: Vec<Block> = (0..=last).map(Block).chain([BACKUP_SUPERBLOCK]).collect();
        let maps = get::<Superblock>(&image, SUPERBLOCK.addr()).maps.get();
        let mut seed_image = Self {
            metadata: blocks.iter().copied().filter_map(as_target).collect(),
            image,
            blocks,
            inode_map: Block(maps + Map::Inodes as u64),
            files,
            sealed: Vec::new(),
            indexes: Vec::new(),
        };
        seed_image.note(SUPERBLOCK.addr(), size_of::<Superblock>(), 0);
        seed_image.note(STATE_BLOCK.addr(), size_of::<VolumeState>(), STATE_BLOCK.0);
        for inode in &inodes {
            seed_image.note_inode(&volume, inode)?;
        }
        Ok(seed_image)
    }

    fn note(&mut self, at: Addr, len: usize, owner: u64) {
        self.sealed.push(Sealed {
            bytes: at.0..at.0 + len as u64,
            owner,
        });
    }

    fn note_inode(&mut self, volume: &Volume<Host>, inode: &Inode) -> Result {
        let (ino, image) = (inode.ino(), self.image.clone());
        let block = Block(ino.0 / INODE_SLOTS);
        self.note(block.addr(), size_of::<InodeBlockHeader>(), block.0);
        self.note(ino.addr(), size_of::<InodeRecord>(), ino.0);
        let record = record(&image, ino);
        if record.xattr_len != 0 {
            let mut first = Pointer(record.xattrs.get());
            while first.level() > 0 {
                first = Pointer(get(&image, first.block().addr()));
            }
            let start = first.block().addr().0;
            self.indexes
                .push((ino, start..start + u64::from(record.xattr_len.get())));
        }
        volume.walk_content(inode, |_, pointer| {
            if inode.kind() != Kind::Directory || pointer.level() > 0 {
                return;
            }
            let bucket = pointer.block().addr();
            self.note(bucket, size_of::<BucketHeader>(), ino.0);
            let tags = get::<BucketHeader>(&image, bucket).tags;
            for cell in (0..tags.len()).filter(|&cell| tags[cell] > TAG_CONTINUED) {
                let at = bucket + (size_of::<BucketHeader>() + cell * CELL_SIZE) as u64;
                self.note(
                    at,
                    size_of::<EntryHeader>() + usize::from(get::<EntryHeader>(&image, at).len),
                    ino.0,
                );
            }
        })
    }

    /// A copy with one change for each [`EDIT_LEN`] bytes of `input`.
    pub fn damaged(&self, input: &[u8]) -> CorruptImage {
        let image = self.image.snapshot();
        let (mut mutations, mut poisoned) = (Vec::new(), Vec::new());
        for edit in input.chunks_exact(EDIT_LEN) {
            let (how, value) = (edit[0], u64::from_le_bytes(edit[4..].try_into().unwrap()));
            if POISONS.contains(&how) {
                poisoned.push(self.blocks[usize::from(edit[1]) % self.blocks.len()]);
                continue;
            }
            let at = self.word(&edit[1..4]);
            let old: u64 = get(&image, at);
            let pointer = |level| {
                Pointer::new(
                    self.metadata[value as usize % self.metadata.len()].block,
                    level,
                    false,
                )
                .0
            };
            let new = match how % 8 {
                0 => value,
                1 => old ^ (1 << (value % 64)),
                2 => old.wrapping_add((value as i8 as u64) << ((value >> 8) % 8 * 8)),
                3 => get(&image, self.word(&edit[4..7])),
                4 => pointer(Pointer(old).level()),
                5 => pointer((value >> 32) as u32 % 6),
                6 => [0, u64::MAX, i64::MAX as u64, u32::MAX.into()][value as usize % 4],
                _ => old ^ (value & 0xff) << ((value >> 8) % 8 * 8),
            };
            if FILLS.contains(&how) {
                let block = Block(at.0 / BLOCK_BYTES);
                image.store(block.addr(), [new; BLOCK_SIZE / 8].as_bytes());
                mutations.push(Mutation::of(block));
                continue;
            }
            image.store(at, new.as_bytes());
            let (bytes, is_forged) = (at.0..at.0 + 8, how < UNSEALED);
            mutations.push(Mutation { bytes, is_forged });
            if is_forged {
                self.reseal(&image, at);
            }
        }
        let mut corrupt = CorruptImage { image, mutations };
        poisoned.into_iter().for_each(|block| corrupt.poison(block));
        corrupt
    }

    /// A copy in which the word at `at` is `pointer`, under a sound checksum.
    #[cfg(test)]
    pub(crate) fn forged(&self, at: Addr, pointer: Pointer) -> CorruptImage {
        let mut corrupt = self.damaged(&[]);
        corrupt.image.store(at, pointer.0.as_bytes());
        self.reseal(&corrupt.image, at);
        corrupt.mutations.push(Mutation {
            bytes: at.0..at.0 + 8,
            is_forged: true,
        });
        corrupt
    }

    /// A word of metadata. Half of all choices fall on those that are not zero.
    fn word(&self, choice: &[u8]) -> Addr {
        let Target { block, used } = &self.metadata[usize::from(choice[0]) % self.metadata.len()];
        let pick = u16::from_le_bytes([choice[1], choice[2]]);
        match pick % 2 {
            0 => block.addr() + u64::from(pick) / 2 * 8 % BLOCK_BYTES,
            _ => block.addr() + used[usize::from(pick) / 2 % used.len()],
        }
    }

    /// Corrects every checksum that covers the word at `at`.
    fn reseal(&self, image: &Image, mut at: Addr) {
        let covers = |range: &Range<u64>, at: Addr| range.start < at.0 + 8 && at.0 < range.end;
        if let Some((ino, index)) = self.indexes.iter().find(|(_, index)| covers(index, at)) {
            at = ino.addr() + std::mem::offset_of!(InodeRecord, xattr_checksum) as u64;
            image.store(at, checksum::<Host>(0, &bytes(image, index)).as_bytes());
        }
        for sealed in self
            .sealed
            .iter()
            .filter(|sealed| covers(&sealed.bytes, at))
        {
            let sum = struct_checksum::<Host>(sealed.owner, &*bytes(image, &sealed.bytes));
            image.store(Addr(sealed.bytes.start), sum.as_bytes());
        }
    }
}

/// An input for [`SeedImage::damaged`] with a few changes.
pub fn random_input(seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut input = vec![0; random.usize(1..8) * EDIT_LEN];
    random.fill(&mut input);
    input
}
