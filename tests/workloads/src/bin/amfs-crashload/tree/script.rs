//! The operations that one tree goes through. They follow from a seed alone.

use amfs_workloads::Noise;
use fastrand::Rng;

use super::model::{is_within, Kind, Model, PERMISSIONS};
use super::operation::{Operation, HELD};
use crate::content::{Data, Dice, Step};

/// The tree is empty after every so many operations, which bounds the replay in [`Script::after`].
pub const ERA: u64 = 800;
/// The size that no file exceeds.
pub const FILE_LIMIT: usize = 128 << 10;
/// With long names, this many make a directory split its buckets.
const NAMES: usize = 48;

#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub seed: u64,
    pub largest_xattr: usize,
    pub noise: &'a Noise,
}

/// A place in a script.
pub struct Cursor<'a> {
    script: Script<'a>,
    /// The last operation. They count from 1.
    pub number: u64,
    /// What it left.
    pub model: Model,
}

impl<'a> Script<'a> {
    pub fn after(self, number: u64) -> Cursor<'a> {
        let mut cursor = Cursor {
            script: self,
            number: number - number % ERA,
            model: Model::default(),
        };
        while cursor.number < number {
            cursor.advance();
        }
        cursor
    }
}

impl Cursor<'_> {
    pub fn advance(&mut self) -> Operation {
        let left = (ERA - self.number % ERA) as usize;
        self.number += 1;
        let mut draw = Draw {
            rng: Rng::with_seed(self.script.seed ^ self.number),
            model: &self.model,
            number: self.number,
            largest_xattr: self.script.largest_xattr,
        };
        // An operation adds at most one name, and the last path in order has none below it.
        let operation = match self.model.names.last_key_value() {
            _ if left > self.model.names.len() + 1 => draw.operation(),
            Some((last, _)) => Operation::Remove(last.clone()),
            None => draw.write_held(),
        };
        self.model.apply(&operation, self.script.noise);
        operation
    }
}

/// Draws one operation that can succeed.
struct Draw<'a> {
    rng: Rng,
    model: &'a Model,
    number: u64,
    largest_xattr: usize,
}

impl Draw<'_> {
    fn operation(&mut self) -> Operation {
        loop {
            let drawn = match self.rng.u8(..100) {
                0..28 => self.addition(),
                28..40 => self.rename(),
                40..52 => self.removal(),
                52..56 => Some(self.write_held()),
                56..86 => self.change(),
                _ => self.attribute(),
            };
            if let Some(operation) = drawn {
                return operation;
            }
        }
    }

    fn addition(&mut self) -> Option<Operation> {
        if self.model.names.len() >= NAMES {
            return None;
        }
        let path = self.new_path();
        Some(match self.rng.u8(..12) {
            0..5 => Operation::Create(path),
            5..7 => Operation::Publish(path, self.dice(0).data_below(FILE_LIMIT)),
            7..9 => Operation::Mkdir(path),
            9 => Operation::Symlink {
                path,
                target: self.new_path(),
            },
            _ => Operation::Link {
                from: self.path(&[Kind::File])?,
                to: path,
            },
        })
    }

    fn rename(&mut self) -> Option<Operation> {
        const ANY: &[Kind] = &[Kind::File, Kind::Symlink, Kind::Directory];
        const LEAF: &[Kind] = &[Kind::File, Kind::Symlink];
        let how = self.rng.u8(..4);
        let (from, to) = match how {
            0 => (self.path(ANY)?, self.path(ANY)?),
            1 => (self.path(LEAF)?, self.path(LEAF)?),
            _ => (self.path(ANY)?, self.new_path()),
        };
        // A directory that moved deeper again and again would outgrow `PATH_MAX`.
        let deepens = |from: &str, to: &str| {
            to.matches('/').count() > from.matches('/').count() && !self.is_childless(from)
        };
        if is_within(&from, &to)
            || is_within(&to, &from)
            || deepens(&from, &to)
            || deepens(&to, &from)
        {
            return None;
        }
        Some(match how {
            0 => Operation::Exchange(from, to),
            _ => Operation::Rename { from, to },
        })
    }

    fn removal(&mut self) -> Option<Operation> {
        let path = self.path(&[Kind::File, Kind::Symlink, Kind::Directory])?;
        let node = self.model.node(&path);
        if node.kind == Kind::File && node.links == 1 && self.rng.bool() {
            let slot = self.rng.usize(..HELD);
            return Some(Operation::Hold { path, slot });
        }
        self.is_childless(&path).then_some(Operation::Remove(path))
    }

    fn write_held(&mut self) -> Operation {
        Operation::WriteHeld {
            slot: self.rng.usize(..HELD),
            data: self.dice(0).data_below(FILE_LIMIT),
        }
    }

    fn change(&mut self) -> Option<Operation> {
        let path = self.path(&[Kind::File])?;
        let size = self.model.node(&path).content.len();
        let step = match self.dice(size).step() {
            Step::Write(data) if data.offset == size => return Some(Operation::Append(path, data)),
            // Outside a section, writeback may publish any part of a longer store.
            Step::Store(Data { offset, .. }) if self.rng.u8(..3) == 0 => {
                Step::Store(self.dice(size).data_at(offset, offset + 1))
            }
            Step::Store(_) | Step::Remap => return None,
            step => step,
        };
        Some(Operation::Change(path, step))
    }

    fn attribute(&mut self) -> Option<Operation> {
        let path = self.path(&[Kind::File, Kind::Directory])?;
        let name = format!("user.{}", self.rng.u8(..3));
        let value = match self.rng.u8(..6) {
            0 => return Some(Operation::Chmod(path, PERMISSIONS | self.rng.u32(..0o100))),
            1..4 if self.model.node(&path).xattrs.contains_key(&name) => None,
            _ => {
                let largest = self.largest_xattr;
                Some(self.dice(0).data_at(0, largest))
            }
        };
        Some(Operation::Xattr { path, name, value })
    }

    fn dice(&mut self, size: usize) -> Dice<'_> {
        Dice {
            rng: &mut self.rng,
            size,
            limit: FILE_LIMIT,
        }
    }

    /// One try at a path that exists and has one of these kinds.
    fn path(&mut self, kinds: &[Kind]) -> Option<String> {
        let (path, key) = self.rng.choice(&self.model.names)?;
        kinds
            .contains(&self.model.nodes[key].kind)
            .then(|| path.clone())
    }

    fn new_path(&mut self) -> String {
        let parent = (0..4).find_map(|_| self.path(&[Kind::Directory]));
        let parent = parent.filter(|path| path.matches('/').count() < 3);
        let len = if self.rng.bool() {
            0
        } else {
            self.rng.usize(100..=255)
        };
        let name = format!("{:_<len$}", self.number);
        parent.map_or_else(|| name.clone(), |parent| format!("{parent}/{name}"))
    }

    fn is_childless(&self, path: &str) -> bool {
        let prefix = format!("{path}/");
        let next = self.model.names.range(prefix.clone()..).next();
        next.is_none_or(|(next, _)| !next.starts_with(&prefix))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::mem::discriminant;

    use super::*;

    #[test]
    fn an_era_has_every_kind_of_operation_and_leaves_nothing() {
        let noise = &Noise::new(1);
        for seed in 0..20 {
            let mut cursor = Script {
                seed: seed << 32,
                largest_xattr: 9000,
                noise,
            }
            .after(0);
            let kinds: HashSet<_> = (0..ERA).map(|_| discriminant(&cursor.advance())).collect();
            assert_eq!(
                (kinds.len(), cursor.model.nodes.len()),
                (14, 0),
                "seed {seed}"
            );
        }
    }
}
