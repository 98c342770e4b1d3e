//! Every way to read and change one file, through two descriptions, in and out of write sections.

use std::os::unix::ffi::OsStrExt;
use std::{fs, io, path};

use amfs_core::Kind;
use amfs_model::generator::Draw::{self, Foreign, Mix};
use amfs_model::generator::{data::*, Profile};
use amfs_model::op::{create, entry, PAGE, ROOT};
use amfs_model::{FileOp, Model, Mounted, Op};
use anyhow::{Context, Result};
use fastrand::Rng;

use crate::{History, Options};

/// A file of this size takes two levels of a tree with 512 pointers to a node.
const MAX_SIZE: u64 = 640 * PAGE;

const ACCESS: Draw = Mix(&[
    (6, LOAD),
    (9, WRITE),
    (3, APPEND),
    (10, STORE),
    (2, TRUNCATE),
    (2, ALLOCATE),
    (2, ZERO),
    (2, PUNCH),
    (1, COLLAPSE),
    (1, INSERT),
]);

const PLAIN: Draw = Mix(&[
    (51, ACCESS),
    (17, Foreign(&ACCESS)),
    (10, READ),
    (4, MAP_AND_LOAD),
    (4, WRITE_BACK),
    (2, DROP_CACHE),
    (3, COMMIT),
    (1, CLOSE),
]);

const WITH_SECTIONS: Draw = Mix(&[(92, PLAIN), (6, BEGIN), (2, ABORT)]);

pub fn run(options: &Options, rng: &mut Rng, history: &mut History) -> Result<()> {
    let path = path::absolute(&options.path)?;
    let parts = path.parent().zip(path.file_name());
    let (directory, name) = parts.with_context(|| format!("{path:?} names no file"))?;
    match fs::remove_file(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        removed => removed.with_context(|| format!("cannot replace {path:?}"))?,
    }
    let mut mounted = Mounted::open(directory, Model::default(), MAX_SIZE)?;
    let file = mounted.model.new_id();
    mounted.run(&create(entry(ROOT, name.as_bytes()), file, Kind::Regular))?;

    let profile = Profile {
        max_size: MAX_SIZE,
        max_len: 32 * PAGE,
        ..Profile::of(if options.no_sections {
            PLAIN
        } else {
            WITH_SECTIONS
        })
    };
    for _ in 0..options.operations {
        for op in profile.draw(rng, &mounted.model) {
            history.push(&op);
            mounted.run(&op)?;
            if let Op::File(_, FileOp::Commit(_) | FileOp::Abort) | Op::Close(_) = op {
                mounted.verify(file)?;
            }
        }
    }
    mounted.verify(file)
}
