//! The endless series of changes that one thread makes in its directory.
//!
//! Each change is a few operations that together are atomic, and durable when the last returns. The
//! series follows from a seed, so the number of a change says what the directory must hold.

use amfs_core::Kind;
use amfs_explorer::state::Nodes;
use amfs_model::generator::Draw::{self, Mix};
use amfs_model::generator::{data::*, names::*, Profile};
use amfs_model::op::{create, entry, FileOp, Op, Section, PAGE, ROOT};
use amfs_model::{Durable, Expected, Model};
use anyhow::{bail, Result};
use fastrand::Rng;

/// With long names, this many make a directory split its buckets.
const MAX_NAMES: usize = 48;
/// How many files without a name stay open.
const MAX_ORPHANS: usize = 3;

const RESIZES: Draw = Mix(&[(8, PUNCH), (6, TRUNCATE), (3, ALLOCATE)]);
const WRITES: Draw = Mix(&[(12, WRITE), (7, APPEND)]);
const CACHE: Draw = Mix(&[(3, DROP_CACHE), (2, REMAP)]);
const IN_SECTION: Draw = Mix(&[(38, STORE), (38, WRITES), (19, RESIZES), (5, CACHE)]);
const ENDING: Draw = Mix(&[(17, COMMIT), (2, ABORT), (1, CLOSE)]);

/// No plain change needs `fsync`, as each call is durable when it returns.
const CONTENT: Draw = Mix(&[
    (9, WRITES),
    (5, RESIZES),
    (3, SYNCED_STORE),
    (1, DROP_CACHE),
]);
const IN_FULL_TREE: Draw = Mix(&[(6, RENAME), (6, UNLINK), (17, CONTENT), (7, CHMOD_OR_XATTR)]);
const IN_TREE: Draw = Mix(&[(36, IN_FULL_TREE), (10, CREATE), (3, PUBLISH), (3, LINK)]);

#[derive(Clone, Copy)]
pub enum Shape {
    /// One file of at most so many bytes. Each change is a section, if a kind is given.
    File(u64, Option<Section>),
    /// A tree that plain calls change. Its extended attributes have at most so many bytes.
    Tree(usize),
}

#[derive(Clone, Copy)]
pub struct Script {
    pub seed: u64,
    pub shape: Shape,
}

/// Something that runs operations and keeps their model.
pub trait Runner {
    fn model(&mut self) -> &mut Model;
    fn run(&mut self, op: &Op) -> Result<()>;
}

impl Runner for Model {
    fn model(&mut self) -> &mut Model {
        self
    }

    fn run(&mut self, op: &Op) -> Result<()> {
        self.apply(op);
        Ok(())
    }
}

impl Runner for amfs_model::Mounted {
    fn model(&mut self) -> &mut Model {
        &mut self.model
    }

    fn run(&mut self, op: &Op) -> Result<()> {
        self.run(op)
    }
}

impl Script {
    pub fn max_size(self) -> u64 {
        match self.shape {
            Shape::File(max_size, _) => max_size,
            Shape::Tree(_) => 32 * PAGE,
        }
    }

    /// The directory is empty after every so many changes, which bounds the replay in `after`.
    fn period(self) -> u64 {
        match self.shape {
            Shape::File(..) => 200,
            Shape::Tree(_) => 800,
        }
    }

    /// The model after change `number`. Changes count from 1.
    pub fn after(self, number: u64) -> Result<Model> {
        let mut model = Model::default();
        for number in number - number % self.period() + 1..=number {
            self.change(number, &mut model)?;
        }
        Ok(model)
    }

    /// Returns the change that `found` is the result of, and the model after it. That must be
    /// `acknowledged`, or the change after it.
    pub fn identify(self, found: &Nodes, acknowledged: u64) -> Result<(u64, Model)> {
        let (mut model, next) = (self.after(acknowledged)?, acknowledged + 1);
        let Some(from_acknowledged) = Durable::of(&model).difference(found) else {
            return Ok((acknowledged, model));
        };
        let ops = self.change(next, &mut model)?;
        let Some(from_next) = Durable::of(&model).difference(found) else {
            return Ok((next, model));
        };
        bail!(
            "it is as neither the last acknowledged change left it nor the one in flight\n  \
             change {acknowledged} (acknowledged): {from_acknowledged}\n  \
             change {next} (in flight): {from_next}\n  {ops:?}"
        )
    }

    /// Makes change `number`, and returns its operations.
    pub fn change(self, number: u64, runner: &mut impl Runner) -> Result<Vec<Op>> {
        let mut change = Change {
            script: self,
            rng: Rng::with_seed(self.seed ^ number),
            runner,
            ops: Vec::new(),
        };
        // The clock seeds the data, which must not depend on where a replay has started.
        change.runner.model().now.seconds = change.rng.i64(0..1 << 60);
        let left = (self.period() - number % self.period()) % self.period();
        change.make(left as usize)?;
        Ok(change.ops)
    }
}

/// A change that is being made.
struct Change<'a, R> {
    script: Script,
    rng: Rng,
    runner: &'a mut R,
    ops: Vec<Op>,
}

impl<R: Runner> Change<'_, R> {
    /// `left` is the number of further changes in the period.
    fn make(&mut self, left: usize) -> Result<()> {
        let mut names = self.runner.model().walk(ROOT);
        // A change adds at most one name, and the last of the walk has none below it.
        let is_ending = left <= names.len();
        match self.script.shape {
            _ if is_ending => names
                .pop()
                .map_or(Ok(()), |last| self.run(Op::Unlink(last)))?,
            Shape::File(..) if names.is_empty() => {
                self.run(create(entry(ROOT, "file"), ROOT + 1, Kind::Regular))?;
            }
            Shape::File(_, section) => self.section(section)?,
            Shape::Tree(_) if names.len() < MAX_NAMES => self.draw(IN_TREE)?,
            Shape::Tree(_) => self.draw(IN_FULL_TREE)?,
        }
        // After a power cut, only regular files can be made again without a name.
        let mut room = if is_ending { 0 } else { MAX_ORPHANS };
        for id in self.runner.model().select(|inode| inode.is_orphan()) {
            if room > 0 && self.runner.model()[id].kind() == Kind::Regular && self.rng.u8(..16) > 0
            {
                room -= 1;
            } else {
                self.run(Op::Close(id))?;
            }
        }
        Ok(())
    }

    fn section(&mut self, section: Option<Section>) -> Result<()> {
        let is_open = !self.runner.model().sections().is_empty();
        if let Some(section) = section.filter(|_| !is_open) {
            self.run(Op::File(ROOT + 1, FileOp::Begin(section)))?;
        }
        // Small commits go through the journal, and large ones through a shadow tree.
        let count = match self.rng.u8(..10) {
            0..2 => 1,
            2..9 => self.rng.usize(2..12),
            _ => self.rng.usize(12..48),
        };
        (0..count).try_for_each(|_| self.draw(IN_SECTION))?;
        self.draw(if section.is_some() { ENDING } else { COMMIT })
    }

    /// Runs a step that succeeds.
    fn draw(&mut self, mix: Draw) -> Result<()> {
        let mut profile = Profile {
            max_size: self.script.max_size(),
            max_len: 64 * PAGE,
            name: long_name,
            ..Profile::of(mix)
        };
        if let Shape::Tree(max_value) = self.script.shape {
            profile.max_value = max_value;
        }
        loop {
            let model = &*self.runner.model();
            let step = profile.draw(&mut self.rng, model);
            let is_refused = |op: &Op| match op {
                Op::File(id, _) if !model.inodes.contains_key(id) => false,
                op => model.refusal(op).is_some(),
            };
            if !step.iter().any(is_refused) {
                return step.into_iter().try_for_each(|op| self.run(op));
            }
        }
    }

    fn run(&mut self, op: Op) -> Result<()> {
        self.runner.run(&op)?;
        self.ops.push(op);
        Ok(())
    }
}

fn long_name(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.bool() { 0 } else { rng.usize(100..=255) };
    format!("{:_<len$}", rng.u32(..)).into_bytes()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const FILE: Script = Script {
        seed: 7,
        shape: Shape::File(64 * PAGE, Some(Section::Once)),
    };
    const TREE: Script = Script {
        seed: 3,
        shape: Shape::Tree(9000),
    };

    fn kind_of(op: &Op) -> String {
        let text = match op {
            Op::File(_, op) => format!("{op:?}"),
            op => format!("{op:?}"),
        };
        text.split('(').next().unwrap().into()
    }

    #[test]
    fn a_period_has_every_kind_of_operation_and_leaves_nothing() {
        let content =
            "Allocate Close Commit Create DropCache Punch Store Truncate Unlink Write WriteBack";
        for (script, more) in [
            (FILE, "Abort Begin Remap"),
            (TREE, "Link Rename SetAttr Tmpfile"),
        ] {
            for seed in 0..10 {
                let (script, mut model) = (
                    Script {
                        seed: seed << 32,
                        ..script
                    },
                    Model::default(),
                );
                let changes = (1..=script.period()).map(|number| script.change(number, &mut model));
                let ops = Vec::from_iter(changes.flat_map(Result::unwrap));
                let expected = content.split(' ').chain(more.split(' ')).map(String::from);
                assert_eq!(
                    BTreeSet::from_iter(ops.iter().map(kind_of)),
                    expected.collect()
                );
                assert_eq!(model.inodes.len(), 1);
            }
        }
    }

    #[test]
    fn starting_anywhere_agrees_with_replaying_from_the_beginning() {
        for script in [FILE, TREE] {
            let mut model = Model::default();
            for number in 1..=2 * script.period() + 20 {
                script.change(number, &mut model).unwrap();
                if (number + 2) % script.period() < 20 {
                    assert_eq!(script.identify(&model.durable(), number).unwrap().0, number);
                }
            }
        }
    }

    #[test]
    fn only_the_acknowledged_change_and_the_next_are_accepted() {
        let mut noticed = BTreeSet::new();
        for script in [FILE, TREE] {
            let mut model = Model::default();
            for number in 1..script.period() {
                let before = model.durable();
                let ops = script.change(number, &mut model).unwrap();
                // Some changes leave no trace. Of the others, try the first few and one of each kind.
                let has_effect = Durable::of(&model).difference(&before).is_some();
                if has_effect && (noticed.insert(kind_of(&ops[0])) || number < 50) {
                    let (after, identify) = (model.durable(), |found, acknowledged| {
                        script.identify(found, acknowledged).ok().map(|it| it.0)
                    });
                    assert_eq!(identify(&after, number), Some(number));
                    assert_eq!(identify(&after, number - 1), Some(number));
                    assert_eq!(identify(&before, number), None);
                    assert!(number == 1 || identify(&after, number - 2).is_none());
                }
            }
        }
        let all =
            "Allocate Begin Create Link Punch Rename SetAttr Store Tmpfile Truncate Unlink Write";
        assert_eq!(Vec::from_iter(noticed).join(" "), all);
    }

    #[test]
    fn part_of_a_section_is_rejected_even_if_it_aborts() {
        let (mut model, mut torn, mut aborted) = (FILE.after(1).unwrap(), 0, 0);
        for number in 2..80 {
            let mut partial = model.clone();
            let ops = FILE.change(number, &mut model).unwrap();
            partial.now.seconds = model.now.seconds - ops.len() as i64 + 1;
            let allowed = [&partial, &model].map(Durable::of);
            let commits = matches!(ops.last(), Some(Op::File(_, FileOp::Commit(_))));
            // Without the section, each operation is durable by itself.
            for op in &ops[1..] {
                partial.play(op);
                let found = partial.durable();
                if allowed
                    .iter()
                    .all(|state| state.difference(&found).is_some())
                {
                    assert!(FILE.identify(&found, number - 1).is_err());
                    *if commits { &mut torn } else { &mut aborted } += 1;
                }
            }
        }
        assert!(torn > 100 && aborted > 10, "{torn} torn, {aborted} aborted");
    }
}
