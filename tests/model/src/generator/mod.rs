//! Draws random operations that suit the state of a model.
//!
//! A test describes its workload as a [`Profile`]: a weighted mix of the [`Draw`]s in [`data`],
//! [`names`] and [`mixes`], and some limits. Each draw gives a *step* of one or more operations.

pub mod data;
pub mod mixes;
pub mod names;

use amfs_core::Kind;
use fastrand::Rng;

use crate::op::{numbered, on, FileOp, Id, Op};
use crate::{Inode, Model};

/// A way to draw a step. Its function returns `None` if the model has nothing to act on.
#[derive(Clone, Copy)]
pub enum Draw {
    /// One of several, each with its weight.
    Mix(&'static [(u32, Draw)]),
    One(fn(&mut Dice) -> Option<Op>),
    Several(fn(&mut Dice) -> Option<Vec<Op>>),
    /// An operation on a random regular file.
    OnFile(fn(&mut Dice) -> Option<FileOp>),
    SeveralOnFile(fn(&mut Dice) -> Option<Vec<FileOp>>),
    /// The same as another draw, but on one of so many oldest files.
    Oldest(usize, &'static Draw),
    /// The same as another draw, but through the second description of the file.
    Foreign(&'static Draw),
}

#[derive(Clone, Copy)]
pub struct Profile {
    pub mix: Draw,
    /// No operation makes a file grow beyond this.
    pub max_size: u64,
    /// The longest range that is read, written or allocated.
    pub max_len: u64,
    /// The longest extended attribute, and the longest target of a symbolic link.
    pub max_value: usize,
    /// Draws a name, which a directory may have already.
    pub name: fn(&mut Rng) -> Vec<u8>,
}

impl Profile {
    /// A profile that goes a little beyond each limit of the format.
    pub const fn of(mix: Draw) -> Self {
        Self {
            mix,
            max_size: u64::MAX / 2,
            max_len: u64::MAX,
            max_value: usize::MAX,
            name: |rng| numbered(rng.u16(..24)),
        }
    }

    /// A step whose first operation is possible, though it may have to fail. The step is empty if
    /// the mix has none.
    pub fn draw(&self, rng: &mut Rng, model: &Model) -> Vec<Op> {
        let files = model.select(|inode| inode.kind() == Kind::Regular);
        let mut attempt = |_| {
            let mut dice = Dice {
                rng,
                model,
                profile: self,
                files: &files,
            };
            let step = dice.draw(self.mix)?;
            model.admits(step.first()?).then_some(step)
        };
        (0..100).find_map(&mut attempt).unwrap_or_default()
    }

    /// The `count` steps that a seed gives after `setup`, if none fails for lack of space.
    pub fn steps(&self, seed: u64, setup: &[Op], count: usize) -> Vec<Vec<Op>> {
        let (mut rng, mut model) = (Rng::with_seed(seed), Model::after(setup));
        let next = |_| {
            let step = self.draw(&mut rng, &model);
            step.iter().for_each(|op| model.play(op));
            step
        };
        (0..count).map(next).collect()
    }
}

/// What a draw works with.
pub struct Dice<'a> {
    pub rng: &'a mut Rng,
    pub model: &'a Model,
    profile: &'a Profile,
    /// The files to choose from. In a draw on a file, it is that one alone.
    files: &'a [Id],
}

impl<'a> Dice<'a> {
    fn draw(&mut self, draw: Draw) -> Option<Vec<Op>> {
        match draw {
            Draw::Mix(draws) => {
                let draw = self.weighted(draws);
                self.draw(draw)
            }
            Draw::One(draw) => Some(vec![draw(self)?]),
            Draw::Several(draw) => draw(self),
            Draw::OnFile(draw) => Some(on(self.choose_file()?, [draw(self)?])),
            Draw::SeveralOnFile(draw) => Some(on(self.choose_file()?, draw(self)?)),
            Draw::Oldest(count, draw) => {
                self.files = &self.files[..count.min(self.files.len())];
                self.draw(*draw)
            }
            Draw::Foreign(draw) => {
                let foreign = |op| match op {
                    Op::File(id, op) => Op::Foreign(id, op),
                    op => op,
                };
                Some(self.draw(*draw)?.into_iter().map(foreign).collect())
            }
        }
    }

    fn choose_file(&mut self) -> Option<Id> {
        self.files = self.rng.choice(self.files.chunks(1))?;
        Some(self.files[0])
    }

    /// The file that a draw is for.
    fn file(&self) -> &'a Inode {
        &self.model[self.files[0]]
    }

    /// One of the inodes that `suits` accepts.
    fn inode(&mut self, suits: impl Fn(&Inode) -> bool) -> Option<Id> {
        self.rng.choice(self.model.select(suits))
    }

    fn weighted<T: Clone>(&mut self, choices: &[(u32, T)]) -> T {
        let total: u32 = choices.iter().map(|(weight, _)| weight).sum();
        let mut rest = self.rng.u32(..total);
        for (weight, choice) in choices {
            if rest < *weight {
                return choice.clone();
            }
            rest -= weight;
        }
        unreachable!("the weights add up to their total")
    }

    /// A number from one of several ranges, each with its weight.
    fn number(&mut self, ranges: &[(u32, std::ops::Range<u64>)]) -> u64 {
        let range = self.weighted(ranges);
        self.rng.u64(range)
    }
}
