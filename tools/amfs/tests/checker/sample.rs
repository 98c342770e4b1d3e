// SPDX-License-Identifier: GPL-2.0

//! A volume with every kind of structure, and the means to damage it.

use amfs_core::check::{check, Count, Finding, Problem, Report};
use amfs_core::format::{
    struct_checksum, BucketHeader, EntryHeader, InodeRecord, Map, OrphanLinks, Pointer, Superblock,
    CELL_SIZE, INODE_SIZE, MIN_BLOCKS, SUPERBLOCK, TAG_CONTINUED,
};
use amfs_core::repair::repair;
use amfs_core::{
    mkfs, Addr, Block, Changes, Ino, Inode, Kind, Media, MkfsOptions, MountError, Namespace,
    NewInode, Page, Storage, Time, Volume, Xattr, XattrName, BLOCK_BYTES, BLOCK_SIZE,
};
use amfs_host::{Host, Image};
use std::sync::{Arc, Mutex};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const NOW: Time = Time {
    seconds: 1,
    nanoseconds: 2,
};
pub const SIZE: u64 = 2 * MIN_BLOCKS * BLOCK_BYTES;
/// How many names `crowd` has: enough for several buckets.
pub const CROWD: u64 = 300;

pub struct Sample {
    pub image: Image,
    pub root: Ino,
    /// `/file` and `/second-name`: three pages, a far one, and an unwritten one past its end.
    pub file: Ino,
    /// `/tagged`, with the attributes `one`, `two` and the large `big`.
    pub tagged: Ino,
    pub link: Ino,
    /// `/outer`, which holds just the directory `inner`.
    pub outer: Ino,
    /// `/outer/inner`, which holds just the pipe `leaf`.
    pub inner: Ino,
    pub leaf: Ino,
    pub crowd: Ino,
    /// The orphan list of lane 0, in order.
    pub orphans: [Ino; 2],
}

fn of_kind(kind: Kind) -> NewInode<'static> {
    NewInode {
        mode: kind.mode() | 0o700,
        ..NewInode::default()
    }
}

fn fill(volume: &Volume<Host>, file: &mut Inode) {
    for (page, len) in [(0, 3 * BLOCK_SIZE), (600, 10)] {
        let bytes = vec![7; len];
        volume
            .write(
                &volume.reservation(),
                file,
                Page(page).start(),
                len,
                &mut &*bytes,
                NOW,
            )
            .unwrap();
    }
    volume
        .allocate(
            &volume.reservation(),
            file,
            Page(700).start()..Page(701).start(),
            true,
            NOW,
        )
        .unwrap();
}

fn tag(volume: &Volume<Host>, file: &mut Inode) {
    let values: [(&[u8], &[u8]); 3] = [(b"one", b"1"), (b"two", b"2"), (b"big", &[3; 5000])];
    let xattrs = values.map(|(suffix, value)| Xattr {
        name: XattrName {
            namespace: Namespace::User,
            suffix,
        },
        value: Some(value),
    });
    volume
        .update(
            &volume.reservation(),
            file,
            &Changes {
                xattrs: &xattrs,
                ..Changes::default()
            },
        )
        .unwrap();
}

impl Sample {
    pub fn new() -> Self {
        Self::on(Image::in_memory(SIZE))
    }

    /// A volume of [`SIZE`] at the start of `image`.
    pub fn on(image: Image) -> Self {
        let mkfs_options = MkfsOptions {
            bytes: Some(SIZE),
            ..MkfsOptions::default()
        };
        mkfs::<Host>(&image, &mkfs_options).unwrap();
        let volume = Volume::<Host>::open(image.clone(), true).unwrap();
        volume.make_writable(1).unwrap();
        let create = |dir: &mut Inode, name: &str, new: NewInode<'_>| {
            volume
                .create(&volume.reservation(), dir, name.as_bytes(), &new, NOW)
                .unwrap()
        };

        let mut root = volume.load(volume.root()).unwrap();
        let mut file = create(&mut root, "file", of_kind(Kind::Regular));
        fill(&volume, &mut file);
        volume
            .link(
                &volume.reservation(),
                &mut root,
                b"second-name",
                &mut file,
                NOW,
            )
            .unwrap();
        let mut tagged = create(&mut root, "tagged", of_kind(Kind::Regular));
        tag(&volume, &mut tagged);
        let link = create(
            &mut root,
            "link",
            NewInode {
                target: b"file",
                ..of_kind(Kind::Symlink)
            },
        );
        let mut outer = create(&mut root, "outer", of_kind(Kind::Directory));
        let mut inner = create(&mut outer, "inner", of_kind(Kind::Directory));
        let leaf = create(&mut inner, "leaf", of_kind(Kind::Fifo));
        let mut crowd = create(&mut root, "crowd", of_kind(Kind::Directory));
        for number in 0..CROWD {
            create(
                &mut crowd,
                &format!("a name that takes two cells {number:03}"),
                of_kind(Kind::Regular),
            );
        }
        let orphan = || {
            volume
                .create_orphan(&volume.reservation(), &of_kind(Kind::Regular), NOW)
                .unwrap()
                .ino()
        };
        let (last, first) = (orphan(), orphan());

        Self {
            image,
            root: root.ino(),
            file: file.ino(),
            tagged: tagged.ino(),
            link: link.ino(),
            outer: outer.ino(),
            inner: inner.ino(),
            leaf: leaf.ino(),
            crowd: crowd.ino(),
            orphans: [first, last],
        }
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, at: Addr) -> T {
        let mut value = T::new_zeroed();
        self.image.read(at, value.as_mut_bytes()).unwrap();
        value
    }

    pub fn edit<T: FromBytes + IntoBytes + Immutable>(
        &self,
        at: Addr,
        change: impl FnOnce(&mut T),
    ) {
        let mut value = self.get(at);
        change(&mut value);
        self.image.store(at, value.as_bytes());
    }

    /// Changes a structure and keeps its checksum right, as a bug would.
    pub fn edit_sealed<T>(&self, at: Addr, owner: u64, change: impl FnOnce(&mut T))
    where
        T: FromBytes + IntoBytes + Immutable,
    {
        self.edit(at, change);
        self.image.store(
            at,
            struct_checksum::<Host>(owner, &self.get::<T>(at)).as_bytes(),
        );
    }

    pub fn flip(&self, at: Addr) {
        self.edit(at, |byte: &mut u8| *byte ^= 1);
    }

    pub fn record(&self, ino: Ino) -> InodeRecord {
        self.get(slot(ino))
    }

    pub fn edit_inode(&self, ino: Ino, change: impl FnOnce(&mut InodeRecord)) {
        self.edit_sealed(slot(ino), ino.0, change);
    }

    pub fn edit_orphan_links(&self, ino: Ino, change: impl FnOnce(&mut OrphanLinks)) {
        self.edit(slot(ino) + size_of::<InodeRecord>() as u64, change);
    }

    /// The first written page of an inode from `page` on, with its block.
    pub fn written_from(&self, ino: Ino, mut page: Page) -> (Page, Block) {
        let volume = Volume::<Host>::open(self.image.snapshot(), false).unwrap();
        let inode = volume.load(ino).unwrap();
        loop {
            assert!(page.start() < inode.size());
            if let Storage::Written(block) = volume.map_blocks(&inode, page, 1).unwrap().storage {
                return (page, block);
            }
            page = page + 1;
        }
    }

    pub fn first_block(&self, ino: Ino) -> Block {
        self.written_from(ino, Page(0)).1
    }

    /// Where a slot of an inode's root node lies.
    pub fn root_slot(&self, ino: Ino, index: u64) -> Addr {
        Pointer(self.record(ino).data.get()).block().addr() + index * 8
    }

    /// Where each entry of a directory's first bucket lies.
    pub fn entries(&self, dir: Ino) -> Vec<Addr> {
        let bucket = self.first_block(dir).addr();
        let tags = self.get::<BucketHeader>(bucket).tags;
        (0..tags.len())
            .filter(|&cell| tags[cell] > TAG_CONTINUED)
            .map(|cell| bucket + (size_of::<BucketHeader>() + cell * CELL_SIZE) as u64)
            .collect()
    }

    /// Changes the only entry of `dir`, whose name has `N` bytes.
    pub fn edit_entry<const N: usize>(&self, dir: Ino, change: impl FnOnce(&mut EntryHeader)) {
        let at = self.entries(dir)[0];
        self.edit(at, change);
        let name: [u8; N] = self.get(at + size_of::<EntryHeader>() as u64);
        let entry = [self.get::<EntryHeader>(at).as_bytes(), &name].concat();
        self.image
            .store(at, struct_checksum::<Host>(dir.0, &*entry).as_bytes());
    }

    /// Inverts the bit of a block of the first group.
    pub fn toggle(&self, map: Map, block: Block) {
        let maps = Block(self.get::<Superblock>(SUPERBLOCK.addr()).maps.get());
        self.edit((maps + map as u64).addr() + block.0 / 8, |byte: &mut u8| {
            *byte ^= 1 << (block.0 % 8)
        });
    }

    /// Whatever the check finds, a repair must mend, unless it has no superblock to go by.
    pub fn check(&self) -> Report {
        match repair::<Host>(&self.image.snapshot(), NOW) {
            Ok(outcome) => assert_eq!(outcome.report.findings, []),
            Err(error) => assert!(!matches!(error, MountError::Failed(_)), "{error}"),
        }
        check::<Host>(self.image.snapshot()).unwrap()
    }

    /// Wherever `reshape` stops, the volume must be clean and have all its inodes.
    pub fn interrupt(&self, reshape: impl FnOnce(&Image)) {
        let (before, states) = (self.check(), Arc::new(Mutex::new(Vec::new())));
        let seen = states.clone();
        let keep = move |image: &Image| seen.lock().unwrap().push(image.snapshot());
        reshape(&self.image.clone().with_observer(keep));
        assert_eq!(self.check().findings, []);

        let states = states.lock().unwrap();
        for image in states.iter() {
            Volume::<Host>::open(image.snapshot(), true).unwrap();
            let report = check::<Host>(image.snapshot()).unwrap();
            assert_eq!((report.inodes, report.findings), (before.inodes, vec![]));
        }
        assert!(states.len() > 2);
    }

    /// Expects this finding, whatever follows from it.
    #[track_caller]
    pub fn finds(&self, ino: impl Into<Option<Ino>>, problem: Problem) {
        let (findings, wanted) = (
            self.check().findings,
            Finding {
                ino: ino.into(),
                problem,
            },
        );
        assert!(findings.contains(&wanted), "no {wanted:?} in {findings:?}");
    }

    /// Expects this finding and no other.
    #[track_caller]
    pub fn finds_only(&self, ino: impl Into<Option<Ino>>, problem: Problem) {
        assert_eq!(
            self.check().findings,
            [Finding {
                ino: ino.into(),
                problem
            }]
        );
    }

    /// Expects the first finding to be a parser's complaint that contains `words`.
    #[track_caller]
    pub fn finds_damage(&self, ino: impl Into<Option<Ino>>, words: &str) {
        let first = self.check().findings.into_iter().next().expect("a finding");
        assert!(matches!(first.problem, Problem::Damaged(_)), "{first}");
        assert!(
            first.ino == ino.into() && first.to_string().contains(words),
            "{first}"
        );
    }
}

/// Where an inode lies.
pub fn slot(ino: Ino) -> Addr {
    Addr(ino.0 * INODE_SIZE)
}

pub fn wrong(count: Count, recorded: u64, found: u64) -> Problem {
    Problem::WrongCount {
        count,
        recorded,
        found,
    }
}
