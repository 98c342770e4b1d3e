//! The media at one instant, and the images that a power cut could then leave.

use std::collections::BTreeSet;
use std::rc::Rc;

use amfs_core::{Block, BLOCK_SIZE};
use fastrand::Rng;

use crate::image::Image;

pub const CACHE_LINE: usize = 64;
const WORD: usize = 8;
const SECTOR: usize = BLOCK_SIZE / 8;

/// A cache line as one store left it.
#[derive(Clone)]
pub struct Line {
    pub at: usize,
    bytes: [u8; CACHE_LINE],
    /// A bit for each word that the store changed.
    changed: u8,
    /// A bit for each CPU whose next fence makes it durable.
    pub flushed_by: u64,
}

impl Line {
    /// Nothing if the store changed nothing.
    pub fn new(at: usize, old: &[u8], new: &[u8]) -> Option<Self> {
        let words = old.chunks(WORD).zip(new.chunks(WORD)).enumerate();
        let changed = words
            .map(|(index, (old, new))| u8::from(old != new) << index)
            .sum();
        (changed != 0).then(|| Self {
            at,
            bytes: new.try_into().unwrap(),
            changed,
            flushed_by: 0,
        })
    }

    fn write(&self, image: &mut Image, words: u8) {
        if words == u8::MAX {
            return image.write(self.at, &self.bytes);
        }
        for (index, word) in self.bytes.chunks(WORD).enumerate() {
            if words & (1 << index) != 0 {
                image.write(self.at + index * WORD, word);
            }
        }
    }
}

/// Decides which of the words that are not yet durable survive a power cut.
#[derive(Clone, Copy, Debug)]
pub struct Luck {
    pub percent: u8,
    pub seed: u64,
}

/// For each pending line, a bit for each word that survives. Then for each cached cold block, a bit
/// for each sector.
pub type Survivors = Vec<u8>;

#[derive(Clone)]
pub struct Moment {
    pub durable: Image,
    /// The stores that are not durable, in their order.
    pub pending: Vec<Line>,
    /// The writes in the cache of the cold device, in their order.
    pub cached: Vec<(Block, Rc<[u8; BLOCK_SIZE]>)>,
}

impl Moment {
    pub fn fence(&mut self, cpu: u64) {
        let mut kept: Vec<Line> = Vec::new();
        for line in self.pending.drain(..) {
            if line.flushed_by & cpu == 0 {
                kept.push(line);
                continue;
            }
            line.write(&mut self.durable, line.changed);
            // A word cannot go back to what an older store left in it.
            for older in kept.iter_mut().filter(|older| older.at == line.at) {
                older.changed &= !line.changed;
            }
        }
        kept.retain(|line| line.changed != 0);
        self.pending = kept;
    }

    pub fn image(&self, survivors: &Survivors) -> Image {
        let mut image = self.durable.clone();
        for (line, &words) in self.pending.iter().zip(survivors) {
            line.write(&mut image, words);
        }
        for ((block, new), &sectors) in self.cached.iter().zip(&survivors[self.pending.len()..]) {
            let mut bytes = *image.cold(*block);
            for at in (0..8)
                .filter(|bit| sectors & (1 << bit) != 0)
                .map(|bit| bit * SECTOR)
            {
                bytes[at..][..SECTOR].copy_from_slice(&new[at..][..SECTOR]);
            }
            image.write_cold(*block, &Rc::new(bytes));
        }
        image
    }

    /// What may survive or not: the words of each line, and the sectors of each cold block.
    fn changes(&self) -> impl Iterator<Item = u8> + '_ {
        let lines = self.pending.iter().map(|line| line.changed);
        lines.chain(self.cached.iter().map(|_| u8::MAX))
    }

    pub fn after_cut(&self, luck: Luck) -> Image {
        let mut rng = Rng::with_seed(luck.seed);
        self.image(&self.by_word(|_| rng.u8(..100) < luck.percent))
    }

    /// Asks `survives` about each changed word, by its rank.
    fn by_word(&self, mut survives: impl FnMut(usize) -> bool) -> Survivors {
        let mut ranks = 0..;
        let words = |all: u8| {
            let changed = (0..WORD)
                .map(|index| 1 << index)
                .filter(|bit| all & bit != 0);
            changed
                .filter(|_| survives(ranks.next().unwrap()))
                .sum::<u8>()
        };
        self.changes().map(words).collect()
    }

    fn by_line(&self, mut survives: impl FnMut(usize) -> bool) -> Survivors {
        let lines = self.changes().enumerate();
        lines
            .map(|(rank, all)| if survives(rank) { all } else { 0 })
            .collect()
    }

    /// Every outcome if there are at most `most`. Else both extremes and a sample of the others.
    pub fn outcomes(&self, most: usize, rng: &mut Rng) -> BTreeSet<Survivors> {
        let lines = self.changes().count();
        let words: usize = self.changes().map(|all| all.count_ones() as usize).sum();
        if words <= most.ilog2() as usize {
            return (0..1 << words)
                .map(|subset| self.by_word(|rank| subset & (1 << rank) != 0))
                .collect();
        }
        let mut outcomes = BTreeSet::from([false, true].map(|all| self.by_line(|_| all)));
        for _ in 2..most {
            let (line, word) = (rng.usize(..lines), rng.usize(..words));
            outcomes.insert(match rng.u8(..8) {
                0 => self.by_word(|_| rng.bool()),
                1 => self.by_word(|rank| rank != word),
                2 => self.by_word(|rank| rank == word),
                3 => self.by_line(|_| rng.bool()),
                4 => self.by_line(|rank| rank != line),
                5 => self.by_line(|rank| rank == line),
                6 => self.by_line(|rank| rank <= line),
                _ => self.by_line(|rank| rank >= line),
            });
        }
        outcomes
    }
}
