//! What the workers do, and how each thing may fail when another worker gets in its way.

use std::io::{Read, Result};
use std::ops::Range;

use rustix::fs::{fadvise, Advice};
use rustix::mm::Advice as MapAdvice;

use super::subject::{Subject, SIZE, STRIDE};
use super::worker::Step;
use crate::support::calls::{lend_pages, read_into, write_from};
use crate::support::prelude::*;
use crate::support::process::{exit, try_fork};
use crate::support::transfers::pipe;

pub struct Operation {
    pub name: &'static str,
    /// How often it is chosen, beside the others.
    pub weight: usize,
    pub errors: &'static [Errno],
    pub run: fn(&mut Step) -> Result<()>,
}

const fn operation(
    name: &'static str,
    weight: usize,
    errors: &'static [Errno],
    run: fn(&mut Step) -> Result<()>,
) -> Operation {
    Operation {
        name,
        weight,
        errors,
        run,
    }
}

const NONE: &[Errno] = &[];
const FULL: &[Errno] = &[Errno::NOSPC];
/// The page is past the end of the file, or a store to it found no space.
const NO_PAGE: &[Errno] = &[Errno::FAULT];
/// The range is past the end of the file, or the file has a section.
const NO_SHIFT: &[Errno] = &[Errno::INVAL, Errno::BUSY, Errno::NOSPC];
/// The file has a section already, or a change within the new one failed.
const NO_SECTION: &[Errno] = &[Errno::BUSY, Errno::FAULT, Errno::NOSPC, Errno::IO];
/// Another description has the section, or an abort has discarded changes. Never `ENOSPC`.
const NO_SYNC: &[Errno] = &[Errno::BUSY, Errno::IO];
const NO_NAME: &[Errno] = &[Errno::NOENT, Errno::NOSPC];

#[rustfmt::skip]
pub const OPERATIONS: &[Operation] = &[
    operation("read", 2, NONE, read),
    operation("write", 4, FULL, write),
    operation("write from a mapping", 1, &[Errno::FAULT, Errno::NOSPC], copy),
    operation("load", 3, NO_PAGE, load),
    operation("store", 6, NO_PAGE, store),
    operation("private mapping", 1, NO_PAGE, use_private_mapping),
    operation("direct I/O into a mapping", 2, NO_PAGE, read_direct),
    operation("direct I/O from a mapping", 2, NO_PAGE, write_direct),
    operation("vmsplice", 2, NO_PAGE, lend),
    operation("mmap", 1, NONE, map_again),
    operation("mremap", 1, NONE, move_mapping),
    operation("madvise", 1, NONE, drop_entries),
    operation("fork", 1, NO_PAGE, use_in_child),
    operation("shrink", 1, FULL, |step| resize(step.file(), step.bytes.start)),
    operation("grow", 3, FULL, |step| resize(step.file(), SIZE)),
    operation("punch", 1, FULL, |step| step.allocate(PUNCH_HOLE)),
    operation("allocate", 1, FULL, |step| step.allocate(FallocateFlags::empty())),
    operation("zero", 1, FULL, |step| step.allocate(FallocateFlags::ZERO_RANGE)),
    operation("collapse", 1, NO_SHIFT, |step| step.shift(FallocateFlags::COLLAPSE_RANGE)),
    operation("insert", 1, NO_SHIFT, |step| step.shift(FallocateFlags::INSERT_RANGE)),
    operation("fbegin", 1, &[Errno::BUSY], begin),
    operation("fsync", 2, NO_SYNC, |step| step.file().sync_all()),
    operation("short section, committed", 2, NO_SECTION, commit),
    operation("short section, aborted", 2, NO_SECTION, abort),
    operation("writeback", 1, NONE, |step| write_back(step.file(), 0, 0)),
    operation("fadvise", 1, NONE, advise),
    operation("fiemap", 1, NONE, |step| extents(step.file()).map(drop)),
    operation("snapshot", 1, NONE, read_snapshot),
    operation("xattr", 1, NO_NAME, use_xattr),
    operation("close and open", 2, NO_NAME, open_again),
    operation("other files", 1, NO_NAME, churn),
    operation("store to a file of its own", 2, NO_PAGE, keep_diary),
    operation("fill the page cache", 1, NONE, cross_desert),
];

/// The value of the bytes that no shared file may ever show.
const FOREIGN: u8 = 0xee;

impl Step<'_> {
    fn file(&self) -> &File {
        &self.subject.file
    }

    fn allocate(&self, mode: FallocateFlags) -> Result<()> {
        allocate(self.file(), mode, self.bytes.start, self.bytes.len())
    }

    fn shift(&self, mode: FallocateFlags) -> Result<()> {
        allocate(self.file(), mode, self.pages.start, self.pages.len())
    }

    fn load(&self, map: &Mapping) -> Result<()> {
        let len = write_from(&self.kit.buffer, 0, map, self.bytes.clone())?;
        self.subject.tag.check(&get(&self.kit.buffer, 0, len)?);
        Ok(())
    }

    /// Returns how many of `bytes` it has stored.
    fn store(&self, map: &Mapping, part: Range<usize>, bytes: &[u8]) -> Result<usize> {
        put(&self.kit.buffer, 0, bytes)?;
        read_into(&self.kit.buffer, 0, map, part)
    }

    fn fill(&self, map: &Mapping, byte: u8) -> Result<()> {
        let bytes = vec![byte; self.bytes.len()];
        self.store(map, self.bytes.clone(), &bytes).map(drop)
    }
}

fn read(step: &mut Step) -> Result<()> {
    let mut bytes = vec![FOREIGN; step.bytes.len()];
    let len = step.file().read_at(&mut bytes, step.bytes.start as u64)?;
    step.subject.tag.check(&bytes[..len]);
    Ok(())
}

fn write(step: &mut Step) -> Result<()> {
    let bytes = vec![step.subject.tag.0; step.bytes.len()];
    put(step.file(), step.bytes.start, &bytes)
}

/// The two ranges often overlap.
fn copy(step: &mut Step) -> Result<()> {
    let to = step.rng.usize(..step.bytes.end);
    write_from(step.file(), to, &step.subject.map, step.bytes.clone()).map(drop)
}

fn load(step: &mut Step) -> Result<()> {
    step.load(&step.subject.map)
}

fn store(step: &mut Step) -> Result<()> {
    step.fill(&step.subject.map, step.subject.tag.0)
}

fn use_private_mapping(step: &mut Step) -> Result<()> {
    let map = Mapping::private(step.file(), SIZE)?;
    step.load(&map)?;
    step.fill(&map, FOREIGN)
}

fn read_direct(step: &mut Step) -> Result<()> {
    let Subject { tag, map, .. } = &step.subject;
    read_into(&step.kit.device, tag.on_device(), map, step.pages.clone()).map(drop)
}

fn write_direct(step: &mut Step) -> Result<()> {
    let (device, at) = (&step.kit.device, step.kit.scratch_on_device);
    let len = write_from(device, at, &step.subject.map, step.pages.clone())?;
    // A new buffer would not do: tmpfs reports a failed allocation of its inode as `ENOSPC`.
    resize(&step.kit.buffer, len)?;
    let copy = Mapping::shared(&step.kit.buffer, len)?;
    let len = read_into(device, at, &copy, 0..len)?;
    step.subject.tag.check(&copy.bytes(0, len));
    Ok(())
}

/// Reads the pages that were lent long ago, and lends others.
fn lend(step: &mut Step) -> Result<()> {
    if let Some((mut reader, tag)) = step.kit.lent.take() {
        let mut bytes = vec![0; STRIDE];
        let len = reader.read(&mut bytes)?;
        tag.check(&bytes[..len]);
    }
    let (reader, writer) = pipe()?;
    lend_pages(&writer, &Mapping::read_only(step.file(), STRIDE)?)?;
    step.kit.lent = Some((reader, step.subject.tag));
    Ok(())
}

fn map_again(step: &mut Step) -> Result<()> {
    step.subject.map = Mapping::shared(step.file(), SIZE)?;
    Ok(())
}

fn move_mapping(step: &mut Step) -> Result<()> {
    let mut map = Mapping::shared(step.file(), step.pages.end)?;
    map.resize(SIZE)?;
    step.subject.map = map;
    Ok(())
}

fn drop_entries(step: &mut Step) -> Result<()> {
    let advice = [MapAdvice::LinuxDontNeed, MapAdvice::LinuxPageOut];
    step.subject.map.advise(advice[step.rng.usize(..2)])
}

/// The child uses the entries that it has inherited, and may exit with a section open.
fn use_in_child(step: &mut Step) -> Result<()> {
    let child = try_fork(|| {
        let Subject { tag, file, map, .. } = &step.subject;
        let _ = fbegin(file);
        tag.check(&map.bytes(step.bytes.start, step.bytes.len()));
        map.fill(step.bytes.start, step.bytes.len(), tag.0);
        exit(0)
    })?;
    let status = child.wait().ok();
    // If the child's exit has aborted a section, the description's changes are refused until this.
    _ = step.file().sync_all();
    if status.and_then(|status| status.terminating_signal()) == Some(libc::SIGBUS) {
        return Err(Errno::FAULT.into());
    }
    assert_eq!(status.and_then(|status| status.exit_status()), Some(0));
    Ok(())
}

fn begin(step: &mut Step) -> Result<()> {
    match step.rng.bool() {
        true => fbegin(step.file()),
        false => fbegin_repeat(step.file()),
    }
}

/// Ends any section that the description has, then opens one and changes the file in it.
fn change_in_section(step: &mut Step) -> Result<()> {
    match fabort(step.file()) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
        aborted => aborted?,
    }
    fbegin(step.file())?;
    write(step)?;
    store(step)
}

fn commit(step: &mut Step) -> Result<()> {
    change_in_section(step)?;
    let committed = step.file().sync_all();
    let error = committed.as_ref().err().and_then(|e| e.raw_os_error());
    assert_ne!(error, Some(libc::ENOSPC), "a commit ran out of space");
    committed
}

fn abort(step: &mut Step) -> Result<()> {
    change_in_section(step)?;
    fabort(step.file())
}

fn advise(step: &mut Step) -> Result<()> {
    let advice = [Advice::DontNeed, Advice::WillNeed][step.rng.usize(..2)];
    Ok(fadvise(step.file(), 0, None, advice)?)
}

fn use_xattr(step: &mut Step) -> Result<()> {
    let value = vec![FOREIGN; step.bytes.len()];
    set_xattr(Subject::name(step.subject.index), "user.foreign", &value)
}

/// Closing aborts a section, and may delete the file.
fn open_again(step: &mut Step) -> Result<()> {
    if step.rng.u8(..16) == 0 {
        fs::remove_file(Subject::name(step.subject.index))?;
    }
    *step.subject = Subject::open(step.subject.index)?;
    Ok(())
}

/// Takes over freed blocks, and leaves inodes for reclaim to evict.
fn churn(step: &mut Step) -> Result<()> {
    let [name, other] = [(); 2].map(|()| format!("other{}", step.rng.u8(..32)));
    match step.rng.u8(..4) {
        0 => fs::remove_file(name),
        1 => fs::rename(name, other),
        _ => fs::write(name, vec![FOREIGN; step.bytes.len()]),
    }
}

fn keep_diary(step: &mut Step) -> Result<()> {
    let page = step.rng.usize(..step.kit.diary.words.len());
    let (at, word) = (page * PAGE, step.rng.u64(..));
    let len = step.store(&step.kit.diary.map, at..at + 8, &word.to_ne_bytes())?;
    assert_eq!(len, 8);
    step.kit.diary.words[page] = word;
    Ok(())
}

/// Each page of a hole that is touched takes a page of memory.
fn cross_desert(step: &mut Step) -> Result<()> {
    let desert = &step.kit.desert;
    for _ in 0..256 {
        assert_eq!(
            desert.load(step.rng.usize(..desert.size() / PAGE) * PAGE),
            0
        );
    }
    Ok(())
}

/// Whatever the others do meanwhile, it reads the same twice.
fn read_snapshot(step: &mut Step) -> Result<()> {
    let (view, state) = amfs_abi::snapshot(step.file())?;
    let first = get(&view, 0, state.size as usize)?;
    step.subject.tag.check(&first);
    std::thread::yield_now();
    same(&get(&view, 0, first.len())?, &first);
    Ok(())
}
