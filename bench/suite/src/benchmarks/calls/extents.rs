//! Calls that change or report which pages of a file have blocks.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use amfs_abi::PAGE;
use anyhow::{ensure, Result};
use rustix::fs::{fallocate, seek, FallocateFlags, SeekFrom};

use super::REPEATS;
use crate::call::{calls, Call, Place, Round};
use crate::plan::MIB;

pub const CALLS: &[Call] = calls![
    ("truncate by 4 KiB, fsync", |place| shrink(
        place, PAGE, REPEATS
    )),
    ("truncate by 16 MiB, fsync", |place| shrink(
        place,
        16 * MIB,
        2
    )),
    ("extend by 1 MiB, fsync", extend),
    ("fallocate 4 KiB, fsync", |place| allocate(
        place, PAGE, REPEATS
    )),
    ("fallocate 1 MiB, fsync", |place| allocate(place, MIB, 32)),
    ("fallocate 64 MiB, fsync", |place| allocate(
        place,
        64 * MIB,
        2
    )),
    ("punch 4 KiB, fsync", |place| punch(place, PAGE, REPEATS)),
    ("punch 8 MiB, fsync", |place| punch(place, 8 * MIB, 2)),
    ("SEEK_HOLE over 16 KiB", |place| seek_hole(place, 4 * PAGE)),
    ("SEEK_HOLE over 32 MiB", |place| seek_hole(place, 32 * MIB)),
    ("SEEK_DATA over 1 MiB", seek_data),
    ("FIEMAP of 16 KiB", |place| map_dense(place, 4 * PAGE)),
    ("FIEMAP of 32 MiB", |place| map_dense(place, 32 * MIB)),
    ("FIEMAP of 100 extents", map_sparse),
];

/// Makes `count` changes to `file`, each durably. Its size must then be `size`, and `allocated` bytes
/// of that must have blocks.
fn change<'a>(
    file: File,
    count: usize,
    (size, allocated): (usize, usize),
    change: impl Fn(&File, usize) -> Result<()> + 'a,
) -> Result<Round<'a>> {
    let copy = file.try_clone()?;
    Round::of(count, move |index| {
        change(&file, index)?;
        Ok(file.sync_all()?)
    })?
    .checked(move || {
        let status = copy.metadata()?;
        // ext4 and XFS count the blocks of their extent trees too.
        let extra = (status.blocks() as usize * 512).checked_sub(allocated);
        ensure!(status.len() == size as u64 && extra.is_some_and(|extra| extra <= 4 * PAGE));
        Ok(())
    })
}

fn shrink(place: Place<'_>, step: usize, count: usize) -> Result<Round<'_>> {
    let file = place.filled("file", (count + 1) * step)?;
    change(file, count, (step, step), move |file, index| {
        Ok(file.set_len(((count - index) * step) as u64)?)
    })
}

fn extend(place: Place<'_>) -> Result<Round<'_>> {
    change(
        place.create("file")?,
        REPEATS,
        (REPEATS * MIB, 0),
        |file, index| Ok(file.set_len(((index + 1) * MIB) as u64)?),
    )
}

fn allocate(place: Place<'_>, step: usize, count: usize) -> Result<Round<'_>> {
    let size = count * step;
    change(
        place.create("file")?,
        count,
        (size, size),
        move |file, index| {
            Ok(fallocate(
                file,
                FallocateFlags::empty(),
                (index * step) as u64,
                step as u64,
            )?)
        },
    )
}

fn punch(place: Place<'_>, len: usize, count: usize) -> Result<Round<'_>> {
    let (size, flags) = (
        2 * count * len,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
    );
    change(
        place.filled("file", size)?,
        count,
        (size, size / 2),
        move |file, index| {
            Ok(fallocate(
                file,
                flags,
                (2 * index * len) as u64,
                len as u64,
            )?)
        },
    )
}

fn seek_hole(place: Place<'_>, size: usize) -> Result<Round<'_>> {
    let file = place.filled("file", size)?;
    Round::of(REPEATS, move |_| {
        ensure!(seek(&file, SeekFrom::Hole(0))? == size as u64);
        Ok(())
    })
}

/// A file with a page of data at the end of each MiB.
fn sparse(place: &Place<'_>) -> Result<File> {
    let file = place.create("file")?;
    file.set_len((REPEATS * MIB) as u64)?;
    for index in 1..=REPEATS {
        file.write_all_at(place.noise.slice(0, PAGE), (index * MIB - PAGE) as u64)?;
    }
    Ok(file)
}

fn seek_data(place: Place<'_>) -> Result<Round<'_>> {
    let file = sparse(&place)?;
    Round::of(REPEATS, move |index| {
        let start = (index * MIB) as u64;
        ensure!(seek(&file, SeekFrom::Data(start))? == start + (MIB - PAGE) as u64);
        Ok(())
    })
}

fn map<'a>(file: File, allocated: usize) -> Result<Round<'a>> {
    Round::of(REPEATS, move |_| {
        match amfs_abi::extents(&file) {
            // tmpfs has no extents.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
            extents => ensure!(extents?.iter().map(|it| it.len).sum::<usize>() == allocated),
        }
        Ok(())
    })
}

fn map_dense(place: Place<'_>, size: usize) -> Result<Round<'_>> {
    map(place.filled("file", size)?, size)
}

fn map_sparse(place: Place<'_>) -> Result<Round<'_>> {
    map(sparse(&place)?, REPEATS * PAGE)
}
