// SPDX-License-Identifier: GPL-2.0

//! Makes a damaged volume consistent, and says what that cost.
//!
//! It believes checksums and little else. Bitmaps, counts, parents and orphan lists are derived
//! afresh from the inodes and entries that are valid. A round has five passes:
//!
//! 1. [`fixed`]: the superblocks, the volume state and the journal.
//! 2. [`survey`]: finds the inodes, and reads what can be read of their directories.
//! 3. [`trees`]: gives each block to one owner, and cuts off what is damaged. Then [`cold`] deals
//!    with the data of a cold device that is lost or outdated.
//! 4. [`names`]: decides which names stay, and puts the nameless in `lost+found`.
//! 5. [`rewrite`]: stores the outcome.
//!
//! No pass destroys what a later round would need, so an interrupted repair can be run again.
//!
//! A loss takes no change numbers, so it is recorded in the volume state, where backup programs look
//! for it. The record is made first, in case the repair is interrupted, and is withdrawn at the end
//! if nothing was lost.

mod cold;
mod fixed;
mod loss;
mod names;
mod rewrite;
mod survey;
mod trees;

pub use cold::ColdData;
pub use loss::{Loss, Lost};

use crate::check::blocks::BlockSet;
use crate::check::{check, is_readable, Report, Witness};
use crate::directory::Entry;
use crate::error::Result;
use crate::error_record;
use crate::format::InodeRecord;
use crate::inode::Inode;
use crate::kind::Kind;
use crate::mount_error::MountError;
use crate::offline;
use crate::platform::Platform;
use crate::units::{Block, Ino, Time};
use crate::volume::Volume;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

/// Damage that only a first repair uncovers is rare, and more than this means beyond repair.
const ROUNDS: usize = 3;

/// The outcome of a repair.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// What could not be saved, or not in its place.
    pub losses: Vec<Loss>,
    /// The check that followed. Unless it is clean, the volume is beyond repair.
    pub report: Report,
}

/// Repairs the volume on `media`. `now` is the time for a directory that it has to make.
pub fn repair<P: Platform<Media: Witness>>(
    media: &P::Media,
    now: Time,
) -> Result<Outcome, MountError> {
    repair_with::<P>(media, now, ColdData::Keep)
}

/// As [`repair`], with a choice of what becomes of the data on the cold device.
pub fn repair_with<P: Platform<Media: Witness>>(
    media: &P::Media,
    now: Time,
    cold: ColdData,
) -> Result<Outcome, MountError> {
    let mut outcome = Outcome {
        losses: Vec::new(),
        report: Report::default(),
    };
    let mut earlier_loss = None;
    for number in 0..ROUNDS {
        let mut losses = Vec::new();
        let volume = fixed::restore::<P>(media, now, &mut losses)?;
        if !fixed::has_lost_state(&losses) {
            volume.change_state(|state| {
                earlier_loss.get_or_insert(state.last_loss);
                fixed::record_loss(state);
            })?;
        }
        let mut round = Round {
            owned: BlockSet::of_fixed_structures(volume.geometry()),
            volume: &volume,
            now,
            originals: BTreeSet::new(),
            inode_blocks: BTreeSet::new(),
            inodes: BTreeMap::new(),
            unreadable: BTreeSet::new(),
            losses,
        };
        round.survey()?;
        round.mend_trees();
        if number == 0 {
            round.settle_cold_data(cold);
        }
        round.settle_names()?;
        round.rewrite()?;
        outcome.losses.append(&mut round.losses);
        media.take_damage();
        outcome.report = check::<P>(media.clone())?;
        if outcome.report.is_clean() {
            break;
        }
    }
    if let Some(earlier_loss) = earlier_loss.filter(|_| outcome.losses.is_empty()) {
        fixed::open::<P>(media)?.change_state(|state| state.last_loss = earlier_loss)?;
    }
    if cold == ColdData::Drop && outcome.report.is_clean() {
        let (volume, superblock) = offline::open::<P>(media.clone())?;
        volume.forget_cold_device(superblock)?;
        outcome.report = check::<P>(media.clone())?;
    }
    if outcome.report.is_clean() {
        error_record::clear(media);
    }
    Ok(outcome)
}

/// A directory entry that was found.
struct Name {
    bytes: Vec<u8>,
    entry: Entry,
    /// Whether it came from a bucket without a valid header, and so may have been removed long ago.
    is_doubtful: bool,
}

/// An inode that will be kept.
struct Saved {
    kind: Kind,
    /// As it will be stored.
    record: InodeRecord,
    /// A directory's entries.
    names: Vec<Name>,
    /// Whether those differ from the ones on media.
    is_renamed: bool,
    /// Once it has been reached: the directory and the first name that lead to it.
    place: Option<(Ino, Vec<u8>)>,
}

impl Saved {
    fn new(inode: &Inode) -> Self {
        Self {
            kind: inode.kind,
            record: inode.record,
            names: Vec::new(),
            is_renamed: false,
            place: None,
        }
    }
}

/// What the passes of one round have decided.
struct Round<'a, P: Platform> {
    /// Not loaded: only its parsers and its journal are of use.
    volume: &'a Volume<P>,
    now: Time,
    /// The blocks that will be marked as used.
    owned: BlockSet,
    /// The blocks below shared nodes. They get copied, so they stay as they are even with no owner.
    originals: BTreeSet<Block>,
    inode_blocks: BTreeSet<Block>,
    inodes: BTreeMap<Ino, Saved>,
    /// Slots in use that hold no valid inode, and that no loss mentions yet.
    unreadable: BTreeSet<Ino>,
    losses: Vec<Loss>,
}

impl<P: Platform> Round<'_, P> {
    fn lose(&mut self, ino: Ino, what: Lost) {
        self.losses.push(Loss {
            ino: Some(ino),
            path: Vec::new(),
            what,
        });
    }

    /// Takes a readable block that nothing owns. Every tree must have been mended.
    fn take_free_block(&mut self, from: Block) -> Option<Block> {
        let is_free = |&block: &Block| {
            !self.owned.contains(block)
                && !self.originals.contains(&block)
                && is_readable(self.volume.media(), block)
        };
        let block = (from.0..self.volume.geometry().blocks)
            .map(Block)
            .find(is_free)?;
        self.owned.insert(block);
        Some(block)
    }
}
