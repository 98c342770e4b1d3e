//! Random operations on a volume that is kept nearly full, with many small files and a few large
//! ones. A call may fail for lack of space only where [`space`] allows it.

use std::collections::BTreeMap;
use std::fs;

use amfs_core::Kind;
use amfs_model::generator::Draw::{self, Mix, Oldest};
use amfs_model::generator::{data::*, names::*, Profile};
use amfs_model::op::{self, create, entry, numbered, span, Id, Reader, Size, PAGE, ROOT};
use amfs_model::syscalls::observe;
use amfs_model::{Durable, Expected, FileOp, Model, Mounted, Op};
use anyhow::{bail, ensure, Context, Result};
use fastrand::Rng;
use rustix::fs::fstatfs;

use crate::space::{self, with_margin, Promise};
use crate::{History, Options};

/// The oldest files take up all the space that the others leave.
const LARGE_FILES: usize = 3;
const SMALL_FILES: u16 = 200;
const DIRECTORIES: u16 = 8;
/// The volume is filled up again after about so many operations.
const REFILL_PERIOD: u8 = 20;
/// The model keeps all the data in DRAM.
const MAX_VOLUME: u64 = 256 << 20;

const CONTENT: Draw = Mix(&[
    (8, OVERWRITE),
    (4, FIRST_WRITE),
    (4, WRITE),
    (2, APPEND),
    (4, STORE),
    (3, ALLOCATE),
    (1, TRUNCATE),
    (1, PUNCH_PAGES),
    (1, PUNCH),
    (1, WRITE_BACK),
    (1, DROP_CACHE),
    (2, Mix(&[(1, READ), (1, LOAD)])),
    (2, Mix(&[(4, COMMIT), (3, ABORT), (1, CLOSE)])),
]);

/// Sections open only on a few files, so that they see many operations and end soon.
const FOCUSED: Draw = Mix(&[(30, CONTENT), (1, BEGIN)]);

const PROFILE: Profile = Profile {
    max_size: 64 * PAGE,
    max_value: 5000,
    name: |rng| numbered(rng.u16(..1000)),
    ..Profile::of(Mix(&[
        (60, Oldest(LARGE_FILES, &FOCUSED)),
        (50, Oldest(LARGE_FILES + 5, &FOCUSED)),
        (50, CONTENT),
        (10, CREATE),
        (8, UNLINK),
        (10, RENAME),
        (4, Mix(&[(1, LINK), (1, CHMOD_OR_XATTR)])),
        (1, Mix(&[(1, COMMIT_TOGETHER), (1, SYNC)])),
    ]))
};

struct Run<'a> {
    options: &'a Options,
    mounted: Mounted,
    rng: &'a mut Rng,
    history: &'a mut History,
    /// How often each promise was kept while the volume was full.
    kept: BTreeMap<Promise, u64>,
    /// How many operations failed for lack of space.
    refused: u64,
    /// How many of those should have succeeded.
    broken: u64,
}

pub fn run(options: &Options, rng: &mut Rng, history: &mut History) -> Result<()> {
    let path = &options.path;
    fs::create_dir(path).with_context(|| format!("cannot make {path:?}"))?;
    // The large files get holes and grow at their ends, so they can outgrow the volume.
    let mounted = Mounted::open(path, Model::default(), 16 * MAX_VOLUME)?;
    let size = fstatfs(mounted.file(ROOT))?.f_blocks * PAGE;
    ensure!(size <= MAX_VOLUME, "the volume is larger than 256 MiB");
    let mut run = Run {
        options,
        mounted,
        rng,
        history,
        kept: BTreeMap::new(),
        refused: 0,
        broken: 0,
    };
    run.populate()?;
    for _ in 0..options.operations {
        if run.rng.u8(..REFILL_PERIOD) == 0 {
            run.refill()?;
        }
        for op in PROFILE.draw(run.rng, &run.mounted.model) {
            run.perform(&op)?;
        }
        for id in run.mounted.model.select(|inode| inode.is_orphan()) {
            run.perform(&Op::Close(id))?;
        }
    }
    run.finish()
}

impl Run<'_> {
    fn free(&self) -> Result<u64> {
        Ok(fstatfs(self.mounted.file(ROOT))?.f_bfree)
    }

    fn files(&self) -> Vec<Id> {
        (self.mounted.model).select(|inode| inode.kind() == Kind::Regular)
    }

    fn perform(&mut self, op: &Op) -> Result<()> {
        self.history.push(op);
        let is_full = self.free()? < with_margin(0);
        let promise = space::promise(&self.mounted.model, op);
        let Some(failed) = self.mounted.try_run(op)? else {
            if let Some(promise) = promise.filter(|it| is_full && !matches!(it, Promise::Blocks(_)))
            {
                *self.kept.entry(promise).or_default() += 1;
            }
            return Ok(());
        };
        if let Err(error) = space::judge(&self.mounted, &failed) {
            ensure!(self.options.keep_going, error);
            println!("exercise: {error:#}");
            self.broken += 1;
        }
        self.refused += 1;
        if let Op::File(id, FileOp::Write(bytes, _) | FileOp::Store(bytes)) = op {
            let read = FileOp::Read(bytes.clone(), Reader::Pread);
            self.mounted.run(&Op::File(*id, read))?;
        } else if let Op::File(id, _) = op {
            self.mounted.verify(*id)?;
        }
        Ok(())
    }

    fn add(&mut self, dir: Id, name: u16, kind: Kind) -> Result<Id> {
        let id = self.mounted.model.new_id();
        self.perform(&create(entry(dir, numbered(name)), id, kind))?;
        ensure!(self.refused == 0, "the volume is too full to start");
        Ok(id)
    }

    /// Makes the files. Half of the directories stay empty, for renames to go into.
    fn populate(&mut self) -> Result<()> {
        let mut dirs = Vec::new();
        for name in 0..DIRECTORIES {
            dirs.push(self.add(ROOT, name, Kind::Directory)?);
        }
        for name in 0..LARGE_FILES as u16 + SMALL_FILES {
            let dir = dirs[self.rng.usize(..dirs.len() / 2)];
            let (file, len) = (
                self.add(dir, name, Kind::Regular)?,
                self.rng.u64(1..3 * PAGE),
            );
            self.extend(file, len)?;
        }
        for (index, file) in self.files().into_iter().take(LARGE_FILES).enumerate() {
            self.extend(file, self.free()? / (LARGE_FILES - index) as u64 * PAGE)?;
        }
        Ok(())
    }

    /// Adds `len` bytes to a file, by a write or by `fallocate`.
    fn extend(&mut self, file: Id, len: u64) -> Result<()> {
        let size = self.mounted.model[file].size();
        let allocate = FileOp::Allocate(span(size, len), Size::Extend);
        let op = self.rng.choice([op::write(size, len), allocate]).unwrap();
        self.perform(&Op::File(file, op))
    }

    /// Grows a large file until at most a few dozen blocks are free, and mostly none.
    fn refill(&mut self) -> Result<()> {
        let files = self.files().into_iter().take(LARGE_FILES);
        let file = self.rng.choice(files).context("every file is gone")?;
        let leave = self.rng.choice([0, 0, 0, 4, 40]).unwrap();
        // Each step leaves room for its tree nodes, until single pages take the rest.
        while let spare @ 1.. = self.free()?.saturating_sub(leave) {
            let refused = self.refused;
            self.extend(
                file,
                spare.saturating_sub(with_margin(spare) - spare).max(1) * PAGE,
            )?;
            if self.refused > refused {
                break;
            }
        }
        Ok(())
    }

    /// Compares the whole tree with the model, and checks that the run was worth something.
    fn finish(mut self) -> Result<()> {
        for file in self.files() {
            self.perform(&Op::File(file, op::FSYNC))?;
        }
        let found = observe(&self.options.path)?;
        if let Some(difference) = Durable::of(&self.mounted.model).difference(&found) {
            bail!("at the end, {difference}");
        }
        let (kept, refused) = (&self.kept, self.refused);
        println!("exercise: {refused} calls found no space. Kept on a full volume: {kept:?}");
        ensure!(
            self.broken == 0,
            "{} calls were wrongly refused",
            self.broken
        );
        use Promise::*;
        for promise in [Overwrite, FirstWrite, Shrink, Removal, NeedsNothing] {
            ensure!(
                kept.contains_key(&promise),
                "too few operations to try {promise:?}"
            );
        }
        ensure!(refused > 0, "the volume never ran out of space");
        Ok(())
    }
}
