//! The files of the seed image: where each lies, and what a repair must keep of it.

use std::ops::Range;

use amfs_core::format::{Pointer, FANOUT, INODE_SIZE, XATTR_VALUE_MAX};
use amfs_core::{Block, Ino, Inode, Kind, Page, Result, Time, Volume, BLOCK_SIZE, FIRST_COOKIE};
use amfs_host::{Host, Image};

use crate::seed_image::{get, record};

/// An inode that has a name.
pub struct ExpectedFile {
    pub ino: Ino,
    pub kind: Kind,
    /// The first of its paths.
    pub path: Vec<Vec<u8>>,
    /// The blocks of its two trees.
    pub blocks: Vec<Block>,
    /// The pages that have a block. It is empty for a directory, whose layout a repair may change.
    pages: Vec<Page>,
    state: State,
}

#[derive(Default, PartialEq)]
struct State {
    owner: (u32, u32, u32),
    /// The size, the count of blocks and the modification time.
    outline: Option<(u64, u64, Time)>,
    content: Vec<u8>,
    xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl ExpectedFile {
    pub fn all(volume: &Volume<Host>) -> Result<Vec<Self>> {
        let mut found: Vec<Self> = Vec::new();
        let mut pending = vec![(volume.root(), Vec::new())];
        while let Some((ino, path)) = pending.pop() {
            if found.iter().any(|other| other.ino == ino) {
                continue;
            }
            let inode = volume.load(ino)?;
            let mut pages = Vec::new();
            if let Ok(dir) = inode.directory() {
                volume.read_dir(&dir, FIRST_COOKIE, |_, name, entry| {
                    pending.push((entry.ino, [&path[..], &[name.to_vec()]].concat()));
                    true
                })?;
            } else {
                volume.walk_content(&inode, |page, pointer| {
                    pages.extend((pointer.level() == 0).then_some(page));
                })?;
            }
            let (image, mut blocks) = (volume.media(), Vec::new());
            let record = record(image, ino);
            for root in [record.data, record.xattrs]
                .into_iter()
                .chain(record.inline)
            {
                collect_blocks(image, Pointer(root.get()), &mut blocks);
            }
            let state = State::of(volume, &inode, &pages)?;
            found.push(Self {
                ino,
                kind: inode.kind(),
                path,
                blocks,
                pages,
                state,
            });
        }
        Ok(found)
    }

    /// The bytes of the device that are its alone.
    pub fn places(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let slot = self.ino.addr().0..self.ino.addr().0 + INODE_SIZE;
        self.blocks
            .iter()
            .map(|&block| bytes_of(block))
            .chain([slot])
    }

    pub fn is_intact_in(&self, volume: &Volume<Host>) -> bool {
        let state = volume
            .load(self.ino)
            .and_then(|inode| State::of(volume, &inode, &self.pages));
        state.is_ok_and(|state| state == self.state)
    }

    pub fn has_its_path_in(&self, volume: &Volume<Host>) -> bool {
        let step = |dir, name: &Vec<u8>| -> Result<Ino> {
            Ok(volume.lookup(&volume.load(dir)?.directory()?, name)?.ino)
        };
        self.path.iter().try_fold(volume.root(), step) == Ok(self.ino)
    }
}

impl State {
    fn of(volume: &Volume<Host>, inode: &Inode, pages: &[Page]) -> Result<Self> {
        let found = inode.attributes();
        let mut state = Self {
            owner: (found.mode, found.uid, found.gid),
            outline: (inode.kind() != Kind::Directory).then_some((
                found.size,
                found.blocks,
                found.mtime,
            )),
            content: vec![0; pages.len() * BLOCK_SIZE],
            ..Self::default()
        };
        for (page, bytes) in pages.iter().zip(state.content.chunks_mut(BLOCK_SIZE)) {
            volume.read(inode, page.start(), bytes)?;
        }
        let mut outcome = Ok(());
        volume.list_xattrs(inode, |name| {
            let mut value = vec![0; XATTR_VALUE_MAX];
            match volume.get_xattr(inode, name, &mut value) {
                Ok(len) => state.xattrs.push((name.suffix.into(), value[..len].into())),
                Err(error) => outcome = Err(error),
            }
        })?;
        state.xattrs.sort();
        outcome.map(|()| state)
    }
}

pub fn bytes_of(block: Block) -> Range<u64> {
    block.addr().0..(block + 1).addr().0
}

fn collect_blocks(image: &Image, pointer: Pointer, blocks: &mut Vec<Block>) {
    if let Some(first) = pointer.first_of_extent() {
        return blocks.extend((0..FANOUT).map(|index| first.block() + index));
    }
    if !pointer.is_null() {
        blocks.push(pointer.block());
    }
    if pointer.level() > 0 {
        for child in get::<[u64; BLOCK_SIZE / 8]>(image, pointer.block().addr()) {
            collect_blocks(image, Pointer(child), blocks);
        }
    }
}
