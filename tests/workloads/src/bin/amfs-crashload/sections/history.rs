//! The sections that one file goes through, and what it holds after each.
//!
//! Both follow from a seed alone, so the guest that verifies needs nothing from the one that died
//! but the number of a section.

use amfs_workloads::Noise;
use fastrand::Rng;

use crate::content::{Dice, Step};

/// Every so many sections one empties the file and commits, which bounds the replay in
/// [`History::contents`] however long the load has run.
const ERA: u64 = 200;

/// The call that ends a section.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Fsync,
    Fdatasync,
    Msync,
    Fabort,
    Close,
}

impl End {
    pub fn commits(self) -> bool {
        matches!(self, Self::Fsync | Self::Fdatasync | Self::Msync)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Section {
    /// Counts from 1, aborted sections included. Commit 0 is the new, empty file.
    pub number: u64,
    pub steps: Vec<Step>,
    pub end: End,
}

/// The endless series of sections of one file.
#[derive(Clone, Copy)]
pub struct History<'a> {
    pub seed: u64,
    /// The size that the file never exceeds.
    pub limit: usize,
    pub noise: &'a Noise,
}

impl History<'_> {
    /// The sections that follow section `number`.
    pub fn after(&self, number: u64) -> impl Iterator<Item = Section> + '_ {
        self.since_era_of(number)
            .skip_while(move |section| section.number <= number)
    }

    /// The number of the first section after `number` that commits.
    pub fn next_commit(&self, number: u64) -> u64 {
        let next = self.after(number).find(|section| section.end.commits());
        next.expect("each era opens with a commit").number
    }

    /// What the file holds once section `number` has ended.
    pub fn contents(&self, number: u64) -> Vec<u8> {
        let mut contents = Vec::new();
        self.since_era_of(number)
            .take_while(|section| section.number <= number)
            .filter(|section| section.end.commits())
            .flat_map(|section| section.steps)
            .for_each(|step| step.model(&mut contents, self.noise));
        contents
    }

    fn since_era_of(&self, number: u64) -> impl Iterator<Item = Section> + '_ {
        let first = (number - number % ERA).max(1);
        (first..).scan(0, |committed_size, number| {
            let mut dice = Dice {
                rng: &mut Rng::with_seed(self.seed ^ number),
                size: *committed_size,
                limit: self.limit,
            };
            let section = dice.section(number);
            if section.end.commits() {
                *committed_size = dice.size;
            }
            Some(section)
        })
    }
}

impl Dice<'_> {
    fn section(&mut self, number: u64) -> Section {
        let mut steps = Vec::new();
        let opens_era = number.is_multiple_of(ERA);
        if opens_era {
            steps.push(Step::Truncate { size: 0 });
            self.size = 0;
        }
        // Small commits go through the journal and large ones through a shadow tree.
        let count = match self.rng.u8(..10) {
            0..2 => 1,
            2..9 => self.rng.usize(2..12),
            _ => self.rng.usize(12..48),
        };
        for _ in 0..count {
            let step = self.step();
            self.size = step.size_after(self.size);
            steps.push(step);
        }
        let end = match self.rng.u8(..20) {
            0..2 if !opens_era => End::Fabort,
            2 if !opens_era => End::Close,
            3..6 => End::Msync,
            6..9 => End::Fdatasync,
            _ => End::Fsync,
        };
        Section { number, steps, end }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::mem::discriminant;

    use super::*;

    const LIMIT: usize = 1 << 18;

    #[test]
    fn starting_anywhere_agrees_with_replaying_from_the_beginning() {
        let noise = &Noise::new(1);
        let history = History {
            seed: 7,
            limit: LIMIT,
            noise,
        };
        let mut contents = Vec::new();
        for section in history.after(0).take(2 * ERA as usize + 2) {
            if section.end.commits() {
                section
                    .steps
                    .iter()
                    .for_each(|step| step.model(&mut contents, noise));
            }
            let number = section.number;
            assert!(contents.len() <= LIMIT);
            assert!(history.contents(number) == contents, "section {number}");
            assert_eq!(history.after(number - 1).next(), Some(section));
        }
    }

    #[test]
    fn one_era_has_every_kind_of_step_and_end() {
        let noise = &Noise::new(1);
        let history = History {
            seed: 7,
            limit: LIMIT,
            noise,
        };
        let (mut steps, mut ends) = (HashSet::new(), HashSet::new());
        for section in history.after(0).take(ERA as usize) {
            steps.extend(section.steps.iter().map(discriminant));
            ends.insert(discriminant(&section.end));
        }
        assert_eq!((steps.len(), ends.len()), (7, 5));
    }
}
