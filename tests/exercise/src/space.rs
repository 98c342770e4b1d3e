//! The rules that say when a call may fail for lack of space.

use amfs_core::{Kind, Page};
use amfs_model::op::{FileOp, Id, Op, Rename, Span, PAGE, ROOT};
use amfs_model::{Inode, Model, Mounted};
use anyhow::{bail, ensure, Result};
use rustix::fs::{fstatfs, syncfs};

/// What a call is promised, however full the volume is.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Promise {
    /// Outside a section, a write or store to pages that all have blocks succeeds in full.
    Overwrite,
    /// So does the first one to pages that were allocated and never written, even in a section.
    FirstWrite,
    /// Truncating to a smaller size succeeds, and so does punching whole pages outside a section.
    Shrink,
    /// Unlink and rmdir succeed, and so does a rename over a name or into an empty directory.
    Removal,
    /// Reading, writing back, and beginning or ending a section succeed.
    NeedsNothing,
    /// The call succeeds if `statfs` shows so many free blocks, and a margin for tree nodes.
    Blocks(u64),
}

/// How many blocks must be free for a call that takes `blocks` of them for its data.
pub fn with_margin(blocks: u64) -> u64 {
    blocks + 16 + blocks / 256
}

/// What `op` is promised in the state of `model`, if anything.
pub fn promise(model: &Model, op: &Op) -> Option<Promise> {
    match op {
        Op::File(id, op) | Op::Foreign(id, op) => promise_of_file(&model[*id], op),
        Op::Create(_, new) => Some(Promise::Blocks(1 + u64::from(new.kind == Kind::Symlink))),
        Op::Tmpfile(_) => Some(Promise::Blocks(1)),
        Op::Unlink(_) => Some(Promise::Removal),
        Op::Rename(_, to, Rename::Plain | Rename::NoReplace) => {
            let has_place = model.lookup(to).is_some() || model[to.dir].node.entries.is_empty();
            has_place.then_some(Promise::Removal)
        }
        Op::Close(_) | Op::CommitTogether | Op::Sync => Some(Promise::NeedsNothing),
        _ => None,
    }
}

fn promise_of_file(file: &Inode, op: &FileOp) -> Option<Promise> {
    let (blocks, is_plain) = (&file.node.content.pages, file.section.is_none());
    let holes = |bytes| {
        pages(bytes)
            .filter(|page| !blocks.contains_key(page))
            .count() as u64
    };
    match op {
        FileOp::Write(bytes, _) | FileOp::Store(bytes) if is_first_write(file, bytes) => {
            Some(Promise::FirstWrite)
        }
        FileOp::Write(bytes, _) | FileOp::Store(bytes) if is_plain && holes(bytes) == 0 => {
            Some(Promise::Overwrite)
        }
        FileOp::Write(bytes, _) | FileOp::Store(bytes) | FileOp::Allocate(bytes, _) => {
            is_plain.then(|| Promise::Blocks(holes(bytes)))
        }
        FileOp::Truncate(size) => (*size < file.size()).then_some(Promise::Shrink),
        FileOp::Punch(bytes) => {
            let is_whole = bytes.start % PAGE == 0 && bytes.end % PAGE == 0;
            (is_plain && is_whole).then_some(Promise::Shrink)
        }
        FileOp::Zero(..) | FileOp::Collapse(_) | FileOp::Insert(_) => None,
        _ => Some(Promise::NeedsNothing),
    }
}

fn is_first_write(file: &Inode, bytes: &Span) -> bool {
    let is_unwritten =
        |page| file.node.content.pages.get(&page) == Some(&None) && !file.dirty.contains_key(&page);
    pages(bytes).all(is_unwritten)
}

fn pages(bytes: &Span) -> impl Iterator<Item = Page> {
    let pages = Page::covering(bytes);
    (pages.start.0..pages.end.0).map(Page)
}

/// Fails unless `op` had the right to fail for lack of space, as it just has.
pub fn judge(mounted: &Mounted, op: &Op) -> Result<()> {
    let Some(promise) = promise(&mounted.model, op) else {
        return Ok(());
    };
    let root = mounted.file(ROOT);
    syncfs(root)?;
    let free = fstatfs(root)?.f_bfree;
    // When the cold device is full, a page that lies there needs a new block to be overwritten.
    let cold = match op {
        Op::File(id, FileOp::Write(bytes, _) | FileOp::Store(bytes)) => {
            cold_pages(mounted, *id, bytes)?
        }
        _ => 0,
    };
    let is_stuck = cold > 0 && amfs_abi::tiers(root)?.cold_free_bytes < with_margin(0) * PAGE;
    let need = match promise {
        Promise::Blocks(blocks) if is_stuck => blocks + cold,
        Promise::Blocks(blocks) => blocks,
        Promise::Overwrite if is_stuck => cold,
        _ => bail!("{op:?} found no space, with {free} blocks free. That breaks {promise:?}"),
    };
    ensure!(
        free < with_margin(need),
        "{op:?} found no space. It needs {need} blocks, and {free} are free"
    );
    Ok(())
}

/// How many pages of a span lie on the cold device.
fn cold_pages(mounted: &Mounted, id: Id, bytes: &Span) -> Result<u64> {
    let mut extents = amfs_abi::extents(mounted.file(id))?;
    extents.retain(amfs_abi::Extent::is_cold);
    let is_cold = |page: &Page| {
        (extents.iter())
            .any(|it| (it.logical..it.logical + it.len).contains(&(page.start() as usize)))
    };
    Ok(pages(bytes).filter(is_cold).count() as u64)
}

#[cfg(test)]
mod tests {
    use amfs_model::op::*;

    use super::*;

    #[test]
    fn a_promise_follows_the_blocks_and_the_section() {
        let file = ROOT + 1;
        let after = |ops: &[FileOp], op| {
            let blocks = [write(0, PAGE), FileOp::Allocate(0..3 * PAGE, Size::Extend)];
            let ops = on(file, [&blocks, ops].concat());
            let model = Model::after([&Op::Tmpfile(file)].into_iter().chain(&ops));
            promise(&model, &Op::File(file, op))
        };
        assert_eq!(after(&[], write(9, PAGE)), Some(Promise::Overwrite));
        assert_eq!(after(&[], write(9, 4 * PAGE)), Some(Promise::Blocks(2)));
        assert_eq!(after(&[BEGIN], write(9, PAGE)), None);
        assert_eq!(after(&[BEGIN], store(PAGE, 9)), Some(Promise::FirstWrite));
        assert_eq!(after(&[BEGIN, store(PAGE, 9)], write(PAGE, 9)), None);
        assert_eq!(after(&[BEGIN], FileOp::Truncate(9)), Some(Promise::Shrink));
        assert_eq!(after(&[BEGIN], FileOp::Punch(0..PAGE)), None);
    }
}
