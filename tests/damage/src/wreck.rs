//! A damaged copy of the specimen, and what a repair owes to it.

use std::ops::Range;

use amfs_core::format::{InodeBlockHeader, BACKUP_SUPERBLOCK, INODE_SLOTS, SUPERBLOCK};
use amfs_core::repair::{repair, Loss, Lost};
use amfs_core::{Block, Kind, Volume};
use amfs_host::{Host, Image};

use crate::belongings::{bytes_of, Belonging};
use crate::specimen::{Specimen, NOW};

/// Bytes that have been changed, or made unreadable.
pub struct Hit {
    pub bytes: Range<u64>,
    /// Whether the checksums over them have been corrected.
    pub is_forged: bool,
}

pub struct Wreck {
    pub image: Image,
    pub hits: Vec<Hit>,
}

impl Hit {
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

impl Wreck {
    pub fn poison(&mut self, block: Block) {
        self.image.poison(block);
        self.hits.push(Hit::of(block));
    }

    /// Repairs the image, and returns the losses unless it is beyond repair.
    ///
    /// Panics unless the volume is then clean, and each file that no hit touched is intact. Only a
    /// volume whose superblock lies, or that has lost both, may be beyond repair.
    pub fn repair(&self) -> Option<Vec<Loss>> {
        let superblock_lies = self.is_forged(bytes_of(SUPERBLOCK));
        let outcome = match repair::<Host>(&self.image, NOW) {
            Ok(outcome) => outcome,
            Err(error) => {
                let has_lost_both = [SUPERBLOCK, BACKUP_SUPERBLOCK]
                    .iter()
                    .all(|&block| self.is_hit(bytes_of(block)));
                assert!(superblock_lies || has_lost_both, "beyond repair: {error}");
                return None;
            }
        };
        assert_eq!(outcome.report.findings, []);
        if !superblock_lies {
            self.assert_bystanders_are_intact(&outcome.losses);
        }
        Some(outcome.losses)
    }

    fn assert_bystanders_are_intact(&self, losses: &[Loss]) {
        let specimen = Specimen::get();
        let volume = Volume::<Host>::open(self.image.clone(), false).unwrap();
        let mut directories = specimen
            .belongings
            .iter()
            .filter(|one| one.kind == Kind::Directory);
        let names_are_hit = directories.any(|directory| self.touches(directory));
        // With its entry and its bit in the bitmap both gone, nothing leads to an inode.
        let may_vanish = names_are_hit && self.is_hit(bytes_of(specimen.inode_map));

        for bystander in specimen.belongings.iter().filter(|one| !self.touches(one)) {
            let ino = bystander.ino;
            if may_vanish && volume.load(ino).is_err() {
                continue;
            }
            assert!(
                bystander.is_intact_in(&volume),
                "{ino:?} has changed: {losses:?}"
            );
            assert!(
                names_are_hit || bystander.has_its_path_in(&volume),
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
    pub fn touches(&self, belonging: &Belonging) -> bool {
        let header = Block(belonging.ino.0 / INODE_SLOTS).addr().0;
        belonging.places().any(|place| self.is_hit(place))
            || self.is_forged(header..header + size_of::<InodeBlockHeader>() as u64)
    }

    fn is_hit(&self, bytes: Range<u64>) -> bool {
        self.hits.iter().any(|hit| hit.touches(&bytes))
    }

    fn is_forged(&self, bytes: Range<u64>) -> bool {
        self.hits
            .iter()
            .any(|hit| hit.is_forged && hit.touches(&bytes))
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
        let specimen = Specimen::get();
        let (mut noticed, mut named) = (0, 0);
        for &block in &specimen.blocks {
            let mut wreck = specimen.damaged(&[]);
            wreck.poison(block);
            let is_noticed = !check::<Host>(wreck.image.snapshot()).unwrap().is_clean();
            let losses = wreck.repair().unwrap();
            assert!(is_noticed || losses.is_empty(), "{block:?}");
            noticed += usize::from(is_noticed);

            let volume = Volume::<Host>::open(wreck.image.clone(), false).unwrap();
            for one in &specimen.belongings {
                let is_named =
                    |one: &Belonging| losses.iter().any(|loss| loss.ino == Some(one.ino));
                // A file that went in one block with its directory is told by that.
                let mut above = specimen
                    .belongings
                    .iter()
                    .filter(|dir| one.path.starts_with(&dir.path));
                let is_told = is_named(one) || above.any(|dir| is_named(dir) && wreck.touches(dir));
                assert!(
                    one.is_intact_in(&volume) || is_told,
                    "{block:?}, {:?}",
                    one.ino
                );
                named += usize::from(is_named(one));
            }
            // Not every device can heal a block, so one that has no fixed place is left alone.
            if specimen
                .belongings
                .iter()
                .any(|one| one.blocks.contains(&block))
            {
                assert_eq!(
                    wreck.image.sound_blocks(Extent {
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
        let root = Specimen::get().belongings[0].ino;
        root.addr() + std::mem::offset_of!(InodeRecord, xattrs) as u64
    }

    #[test]
    fn a_file_stays_whole_when_another_takes_any_of_its_blocks_at_any_level() {
        let specimen = Specimen::get();
        for &block in specimen.belongings.iter().flat_map(|one| &one.blocks) {
            for level in 0..=4 {
                let wreck = specimen.forged(first_tree(), Pointer::new(block, level, false));
                wreck.repair().unwrap();
            }
        }
    }

    #[test]
    fn a_lost_root_is_replaced_even_if_a_tree_has_taken_its_block() {
        let specimen = Specimen::get();
        let block_of = |one: &Belonging| Block(one.ino.0 / INODE_SLOTS);
        let root = block_of(&specimen.belongings[0]);
        let other = specimen.belongings.iter().find(|one| block_of(one) != root);
        let at = other.unwrap().ino.addr() + std::mem::offset_of!(InodeRecord, xattrs) as u64;
        let mut wreck = specimen.forged(at, Pointer::new(root, 0, false));
        wreck.image.zero(root.addr(), BLOCK_SIZE);
        wreck.hits.push(Hit::of(root));
        let losses = wreck.repair().unwrap();
        assert!(losses.iter().any(|loss| loss.what == Lost::Root));
    }

    #[test]
    #[should_panic(expected = "has changed")]
    fn a_change_that_no_hit_explains_is_noticed() {
        let specimen = Specimen::get();
        let file = specimen.belongings.iter().find(|one| one.path == [b"tiny"]);
        let wreck = specimen.damaged(&[]);
        wreck.image.store(file.unwrap().blocks[0].addr(), b"T");
        wreck.repair();
    }
}
