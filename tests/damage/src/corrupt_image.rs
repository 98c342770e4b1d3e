//! A damaged copy of the seed image, and the checks that a repair of it must pass.

use std::ops::Range;

use amfs_core::format::{InodeBlockHeader, BACKUP_SUPERBLOCK, INODE_SLOTS, SUPERBLOCK};
use amfs_core::repair::{repair, Loss, Lost};
use amfs_core::{Block, Kind, Volume};
use amfs_host::{Host, Image};

use crate::expected_file::{bytes_of, ExpectedFile};
use crate::seed_image::{SeedImage, NOW};

/// Bytes that have been changed, or made unreadable.
pub struct Mutation {
    pub bytes: Range<u64>,
    /// Whether the checksums over them have been corrected.
    pub is_forged: bool,
}

pub struct CorruptImage {
    pub image: Image,
    pub mutations: Vec<Mutation>,
}

impl Mutation {
    pub fn of(block: Block) -> Self {
        Self {
            bytes: bytes_of(block),
            is_forged: false,
        }
    }

    fn touches(&self, bytes: &Range<u64>) -> bool {
        self.bytes.start < bytes.end && bytes.start < self.bytes.end
    }
}

impl CorruptImage {
    pub fn poison(&mut self, block: Block) {
        self.image.poison(block);
        self.mutations.push(Mutation::of(block));
    }

    /// Repairs the image, and returns the losses unless it is beyond repair.
    ///
    /// Panics unless the volume is then clean, and each untouched file is intact. Only a
    /// volume whose superblock lies, or that has lost both, may be beyond repair.
    pub fn repair(&self) -> Option<Vec<Loss>> {
        let superblock_lies = self.is_forged(bytes_of(SUPERBLOCK));
        let outcome = match repair::<Host>(&self.image, NOW) {
            Ok(outcome) => outcome,
            Err(error) => {
                let has_lost_both = [SUPERBLOCK, BACKUP_SUPERBLOCK]
                    .iter()
                    .all(|&block| self.is_mutated(bytes_of(block)));
                assert!(superblock_lies || has_lost_both, "beyond repair: {error}");
                return None;
            }
        };
        assert_eq!(outcome.report.findings, []);
        if !superblock_lies {
            self.assert_untouched_files_are_intact(&outcome.losses);
        }
        Some(outcome.losses)
    }

    fn assert_untouched_files_are_intact(&self, losses: &[Loss]) {
        let seed_image = SeedImage::get();
        let volume = Volume::<Host>::open(self.image.clone(), false).unwrap();
        let mut directories = seed_image
            .files
            .iter()
            .filter(|one| one.kind == Kind::Directory);
        let names_are_mutated = directories.any(|directory| self.touches(directory));
        // With its entry and its bit in the bitmap both gone, nothing leads to an inode.
        let may_vanish = names_are_mutated && self.is_mutated(bytes_of(seed_image.inode_map));

        for untouched in seed_image.files.iter().filter(|one| !self.touches(one)) {
            let ino = untouched.ino;
            if may_vanish && volume.load(ino).is_err() {
                continue;
            }
            assert!(
                untouched.is_intact_in(&volume),
                "{ino:?} has changed: {losses:?}"
            );
            assert!(
                names_are_mutated || untouched.has_its_path_in(&volume),
                "{ino:?} has moved: {losses:?}"
            );
            let is_false = |loss: &&Loss| {
                loss.ino == Some(ino)
                    && matches!(
                        loss.what,
                        Lost::Inode
                            | Lost::Bytes(_)
                            | Lost::Blocks(_)
                            | Lost::Xattr(_)
                            | Lost::Xattrs
                    )
            };
            assert_eq!(losses.iter().find(is_false), None);
        }
    }

    /// A forged header of its inode block can say that the inode has been deleted.
    pub fn touches(&self, file: &ExpectedFile) -> bool {
        let header = Block(file.ino.0 / INODE_SLOTS).addr().0;
        file.places().any(|place| self.is_mutated(place))
            || self.is_forged(header..header + size_of::<InodeBlockHeader>() as u64)
    }

    fn is_mutated(&self, bytes: Range<u64>) -> bool {
        self.mutations
            .iter()
            .any(|mutation| mutation.touches(&bytes))
    }

    fn is_forged(&self, bytes: Range<u64>) -> bool {
        self.mutations
            .iter()
            .any(|mutation| mutation.is_forged && mutation.touches(&bytes))
    }
}

#[cfg(test)]
mod tests {
    use amfs_core::check::check;
    use amfs_core::format::{InodeRecord, Pointer};
    use amfs_core::{Addr, Extent, Media, BLOCK_SIZE};

    use super::*;

    #[test]
    fn poison_in_any_block_costs_only_what_the_repair_names() {
        let seed_image = SeedImage::get();
        let (mut noticed, mut named) = (0, 0);
        for &block in &seed_image.blocks {
            let mut corrupt = seed_image.damaged(&[]);
            corrupt.poison(block);
            let is_noticed = !check::<Host>(corrupt.image.snapshot()).unwrap().is_clean();
            let losses = corrupt.repair().unwrap();
            assert!(is_noticed || losses.is_empty(), "{block:?}");
            noticed += usize::from(is_noticed);

            let volume = Volume::<Host>::open(corrupt.image.clone(), false).unwrap();
            for one in &seed_image.files {
                let is_named =
                    |one: &ExpectedFile| losses.iter().any(|loss| loss.ino == Some(one.ino));
                // A file that went in one block with its directory is told by that.
                let mut above = seed_image
                    .files
                    .iter()
                    .filter(|dir| one.path.starts_with(&dir.path));
                let is_told =
                    is_named(one) || above.any(|dir| is_named(dir) && corrupt.touches(dir));
                assert!(
                    one.is_intact_in(&volume) || is_told,
                    "{block:?}, {:?}",
                    one.ino
                );
                named += usize::from(is_named(one));
            }
            // Not every device can heal a block, so one that has no fixed place is left alone.
            if seed_image
                .files
                .iter()
                .any(|one| one.blocks.contains(&block))
            {
                assert_eq!(
                    corrupt.image.unpoisoned_len(Extent {
                        start: block,
                        len: 1
                    }),
                    0,
                    "{block:?}"
                );
            }
        }
        assert!(
            noticed > 60 && named > 40,
            "{noticed} noticed, {named} named"
        );
    }

    /// Where the root's inode points to its attributes. No other tree takes its blocks earlier.
    fn first_tree() -> Addr {
        let root = SeedImage::get().files[0].ino;
        root.addr() + std::mem::offset_of!(InodeRecord, xattrs) as u64
    }

    #[test]
    fn a_file_stays_whole_when_another_takes_any_of_its_blocks_at_any_level() {
        let seed_image = SeedImage::get();
        for &block in seed_image.files.iter().flat_map(|one| &one.blocks) {
            for level in 0..=4 {
                let corrupt = seed_image.forged(first_tree(), Pointer::new(block, level, false));
                corrupt.repair().unwrap();
            }
        }
    }

    #[test]
    fn a_lost_root_is_replaced_even_if_a_tree_has_taken_its_block() {
        let seed_image = SeedImage::get();
        let block_of = |one: &ExpectedFile| Block(one.ino.0 / INODE_SLOTS);
        let root = block_of(&seed_image.files[0]);
        let other = seed_image.files.iter().find(|one| block_of(one) != root);
        let at = other.unwrap().ino.addr() + std::mem::offset_of!(InodeRecord, xattrs) as u64;
        let mut corrupt = seed_image.forged(at, Pointer::new(root, 0, false));
        corrupt.image.zero(root.addr(), BLOCK_SIZE);
        corrupt.mutations.push(Mutation::of(root));
        let losses = corrupt.repair().unwrap();
        assert!(losses.iter().any(|loss| loss.what == Lost::Root));
    }

    #[test]
    #[should_panic(expected = "has changed")]
    fn a_change_that_no_mutation_explains_is_noticed() {
        let seed_image = SeedImage::get();
        let file = seed_image.files.iter().find(|one| one.path == [b"tiny"]);
        let corrupt = seed_image.damaged(&[]);
        corrupt.image.store(file.unwrap().blocks[0].addr(), b"T");
        corrupt.repair();
    }
}
