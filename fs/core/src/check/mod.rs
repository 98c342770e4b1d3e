// SPDX-License-Identifier: GPL-2.0

//! Checks a whole volume, with the parsers that the file system itself uses.
//!
//! The check trusts nothing that it has not verified, and enters no block twice. So its time and
//! memory follow the size of the volume, however that is damaged.

pub(crate) mod blocks;
mod directories;
mod finding;
mod inodes;
mod names;

pub use finding::{Count, Finding, Problem};

use crate::error::{Damage, Error, Result};
use crate::error_record;
use crate::format::Pointer;
use crate::format::{BACKUP_SUPERBLOCK, SUPERBLOCK};
use crate::geometry::Geometry;
use crate::inode::Inode;
use crate::mount_error::MountError;
use crate::platform::{Media, Platform};
use crate::superblock;
use crate::superblock_update;
use crate::units::Page;
use crate::units::{Block, Extent, Ino, BLOCK_SIZE};
use crate::volume::Volume;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use blocks::BlockSet;
use inodes::Facts;
use zerocopy::IntoBytes;

/// How many findings a report lists.
pub const MAX_FINDINGS: usize = 1000;

/// Media that remembers what it is [told](Media::report). Its clones are the same device.
pub trait Witness: Media + Clone {
    /// The damage that has been reported since the last call.
    fn take_damage(&self) -> Vec<Damage>;

    /// Hears that `done` of the `total` steps of a `task` are over.
    fn progress(&self, _task: &'static str, _done: usize, _total: usize) {}
}

/// The outcome of a check.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// What is wrong. Causes tend to come before their consequences.
    pub findings: Vec<Finding>,
    /// How many findings there were beyond [`MAX_FINDINGS`].
    pub omitted: u64,
    /// Whether the journal held a record. That is normal after a power cut.
    pub replayed_journal: bool,
    /// How many inodes were read.
    pub inodes: u64,
    /// How many of them have no name, and will be deleted by the next mount.
    pub orphans: u64,
    /// How many blocks are referred to, the fixed structures included.
    pub used_blocks: u64,
    /// The size of the volume's persistent memory.
    pub blocks: u64,
    /// How many blocks of the cold device hold data.
    pub used_cold_blocks: u64,
    /// The size of that device, or 0.
    pub cold_blocks: u64,
    /// Every inode that a finding concerns, listed or not.
    pub(crate) suspects: BTreeSet<Ino>,
}

impl Report {
    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.findings.is_empty()
    }

    fn add(&mut self, ino: impl Into<Option<Ino>>, problem: Problem) {
        let ino = ino.into();
        self.suspects.extend(ino);
        let finding = Finding { ino, problem };
        if self.findings.last() == Some(&finding) {
            return;
        }
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
        } else {
            self.omitted += 1;
        }
    }

    /// Adds what a parser has reported, or else the `error` with which it failed.
    fn add_damage(&mut self, media: &impl Witness, ino: Option<Ino>, error: Option<Error>) {
        let damage = media.take_damage();
        if let (Some(error), []) = (error, &*damage) {
            self.add(ino, Problem::Unreadable(error));
        }
        for damage in damage {
            self.add(ino, Problem::Damaged(damage));
        }
    }

    fn compare(&mut self, ino: impl Into<Option<Ino>>, count: Count, recorded: u64, found: u64) {
        if recorded != found {
            self.add(
                ino,
                Problem::WrongCount {
                    count,
                    recorded,
                    found,
                },
            );
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Shows `visit` each pointer of an inode's committed content with its first page, in order, and
    /// a node before its children.
    pub fn walk_content(&self, inode: &Inode, visit: impl FnMut(Page, Pointer)) -> Result {
        self.tree(inode.live()).walk(visit)
    }
}

/// Checks the volume on `media`, as it is after recovery.
///
/// This replays the journal and may restore the superblock, so `media` should be a private copy.
/// It fails only if there is no volume that this code understands.
pub fn check<P: Platform<Media: Witness>>(media: P::Media) -> Result<Report, MountError> {
    let mut report = Report::default();
    let Some(geometry) = check_superblocks::<P>(&media, &mut report)? else {
        return Ok(report);
    };
    (report.blocks, report.cold_blocks) = (geometry.blocks, geometry.cold_blocks);
    media.take_damage();
    // The parsers do not read all of these, but a commit may have to write any.
    for block in fixed_blocks(&geometry).filter(|&block| block != BACKUP_SUPERBLOCK) {
        let _reported = is_readable(&media, block);
    }
    report.add_damage(&media, None, None);
    report.replayed_journal = (0..geometry.lanes).any(|lane| {
        media
            .load(geometry.lane_record(lane))
            .is_ok_and(|word| word != 0)
    });

    let volume = match Volume::<P>::open(media.clone(), true) {
        Ok(volume) => volume,
        Err(MountError::Failed(error)) if error != Error::NoMemory => {
            report.add_damage(&media, None, Some(error));
            return Ok(report);
        }
        Err(error) => return Err(error),
    };
    // Recovery goes on past damage in a tree that it frees.
    report.add_damage(&media, None, None);

    let mut checker = Checker {
        volume: &volume,
        report,
        referenced: BlockSet::of_fixed_structures(&geometry),
        inodes: BTreeMap::new(),
        unreadable: BTreeSet::new(),
    };
    let directories = checker.check_inodes();
    for (done, directory) in directories.iter().enumerate() {
        media.progress("checking directories", done, directories.len());
        checker.check_directory(directory);
    }
    checker.check_orphans();
    checker.check_names();
    checker.check_allocation();
    Ok(checker.report)
}

/// Whether the volume on `media` has recorded no error, and shows none in what a mount reads. This reads no
/// inode but the root. As with [`check`], `media` should be a private copy.
pub fn seems_clean<P: Platform<Media: Witness>>(media: P::Media) -> bool {
    let mut report = Report::default();
    check_superblocks::<P>(&media, &mut report).is_ok()
        && report.is_clean()
        && error_record::read(&media).is_ok_and(|errors| errors.count == 0)
        && Volume::<P>::open(media.clone(), true)
            .is_ok_and(|volume| volume.load(volume.root()).is_ok())
        && media.take_damage().is_empty()
}

pub(crate) fn fixed_blocks(geometry: &Geometry) -> impl Iterator<Item = Block> {
    let blocks = |extent: Extent| (extent.start.0..extent.end().0).map(Block);
    geometry.fixed().into_iter().flat_map(blocks)
}

/// Poison takes a whole block, so one word tells.
pub(crate) fn is_readable(media: &impl Media, block: Block) -> bool {
    media.load(block.addr()).is_ok()
}

/// Whether a block is known to be unreadable. File data is too much to read only to find out.
pub(crate) fn is_known_bad(media: &impl Media, block: Block) -> bool {
    !block.is_cold() && media.unpoisoned_len(Extent::one(block)) == 0
}

/// Zeroes a block that cannot be read, as only overwriting all of it heals it.
pub(crate) fn heal(media: &impl Media, block: Block) {
    if !is_readable(media, block) {
        media.zero(block.addr(), BLOCK_SIZE);
    }
}

/// Returns the layout if either superblock is valid, and leaves a valid one in the first block.
pub(crate) fn check_superblocks<P: Platform>(
    media: &P::Media,
    report: &mut Report,
) -> Result<Option<Geometry>, MountError> {
    // Whatever keeps this from working is reported below, or when the volume is opened.
    let _ = superblock_update::recover::<P>(media, true);
    let [primary, backup] =
        [SUPERBLOCK, BACKUP_SUPERBLOCK].map(|block| superblock::read::<P>(media, block));
    match (primary, backup) {
        (Ok((primary, geometry)), Ok((backup, _))) => {
            if primary != backup {
                report.add(None, Problem::SuperblocksDiffer);
            }
            Ok(Some(geometry))
        }
        (Ok((_, geometry)), Err(error)) => {
            report.add(None, Problem::BadBackupSuperblock(error));
            Ok(Some(geometry))
        }
        (Err(MountError::ColdDevice), _) => Err(MountError::ColdDevice),
        (Err(error), Ok((backup, geometry))) => {
            report.add(None, Problem::BadSuperblock(error));
            heal(media, SUPERBLOCK);
            media.store(SUPERBLOCK.addr(), backup.as_bytes());
            Ok(Some(geometry))
        }
        (
            Err(
                error @ (MountError::BadSuperblock
                | MountError::OnlyBackup
                | MountError::Truncated { .. }
                | MountError::Failed(Error::Poisoned)),
            ),
            Err(backup),
        ) => {
            report.add(None, Problem::BadSuperblock(error));
            report.add(None, Problem::BadBackupSuperblock(backup));
            Ok(None)
        }
        (Err(error), Err(_)) => Err(error),
    }
}

/// What the passes over an open volume have learnt.
struct Checker<'a, P: Platform> {
    volume: &'a Volume<P>,
    report: Report,
    /// The blocks that some structure refers to.
    referenced: BlockSet,
    inodes: BTreeMap<Ino, Facts>,
    /// Slots that may be in use, but whose damage has been reported.
    unreadable: BTreeSet<Ino>,
}

impl<P: Platform<Media: Witness>> Checker<'_, P> {
    /// Turns the failure of a parser, which was reading `ino` if any, into findings.
    fn attempt<T>(&mut self, ino: impl Into<Option<Ino>>, result: Result<T>) -> Option<T> {
        let media = self.volume.media();
        result
            .map_err(|error| self.report.add_damage(media, ino.into(), Some(error)))
            .ok()
    }
}
