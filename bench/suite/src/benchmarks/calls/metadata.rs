//! Calls that read and change names and attributes.

use std::fs::{self, File};
use std::mem::MaybeUninit;

use anyhow::{ensure, Result};
use rustix::fs::{self as sys, AtFlags, Mode, OFlags, RawDir};

use super::super::names::holds;
use super::REPEATS;
use crate::call::{calls, Call, Place, Round};

pub const CALLS: &[Call] = calls![
    ("stat", stat),
    ("statfs", statfs),
    ("open for reading, close", |place| open(
        place,
        OFlags::RDONLY
    )),
    ("open for writing, close", |place| open(
        place,
        OFlags::WRONLY
    )),
    ("look up a missing name", miss),
    ("list 10 entries", |place| list(place, 10, REPEATS)),
    ("list 2,000 entries", |place| {
        let entries = 2000 * place.times;
        list(place, entries, 3)
    }),
    ("readlink", readlink),
    ("link, fsync", link),
    ("symlink, fsync", symlink),
    ("rmdir, fsync", rmdir),
    ("chmod, fsync", chmod),
];

fn stat(place: Place<'_>) -> Result<Round<'_>> {
    let names = place.populate(REPEATS)?;
    Round::of(REPEATS, move |index| {
        ensure!(sys::statat(&place.directory, &names[index], AtFlags::empty())?.st_nlink == 1);
        Ok(())
    })
}

fn statfs(place: Place<'_>) -> Result<Round<'_>> {
    Round::of(REPEATS, move |_| {
        ensure!(sys::fstatfs(&place.directory)?.f_blocks > 0);
        Ok(())
    })
}

fn open(place: Place<'_>, flags: OFlags) -> Result<Round<'_>> {
    let names = place.populate(REPEATS)?;
    Round::of(REPEATS, move |index| {
        Ok(sys::openat(&place.directory, &names[index], flags, Mode::empty()).map(drop)?)
    })
}

fn miss(place: Place<'_>) -> Result<Round<'_>> {
    place.populate(REPEATS * place.times)?;
    let names = place.names("missing", REPEATS);
    Round::of(REPEATS, move |index| {
        ensure!(sys::statat(&place.directory, &names[index], AtFlags::empty()).is_err());
        Ok(())
    })
}

/// Opens the directory and reads it with a buffer of the size that glibc uses.
fn list(place: Place<'_>, entries: usize, count: usize) -> Result<Round<'_>> {
    place.populate(entries)?;
    let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
    Round::of(count, move |_| {
        let opened = sys::openat(&place.directory, c".", OFlags::DIRECTORY, Mode::empty())?;
        let (mut listing, mut found) = (RawDir::new(opened, &mut buffer), 0);
        while listing.next().transpose()?.is_some() {
            found += 1;
        }
        ensure!(found == entries + 2, "{found} entries were listed");
        Ok(())
    })
}

const TARGET: &str = "../lib/libamfs.so.1";

fn readlink(place: Place<'_>) -> Result<Round<'_>> {
    sys::symlinkat(TARGET, &place.directory, "link")?;
    let mut buffer = [0; 64];
    Round::of(REPEATS, move |_| {
        ensure!(sys::readlinkat_raw(&place.directory, c"link", &mut buffer[..])? == TARGET.len());
        Ok(())
    })
}

/// Changes the directory once for each name, durably. Afterwards it must have the names `left`.
fn change_each<'a>(
    place: Place<'a>,
    names: Vec<String>,
    left: Vec<String>,
    change: fn(&File, &str) -> rustix::io::Result<()>,
) -> Result<Round<'a>> {
    let check = holds(&place, left);
    Round::of(names.len(), move |index| {
        change(&place.directory, &names[index])?;
        Ok(place.directory.sync_all()?)
    })?
    .checked(check)
}

fn link(place: Place<'_>) -> Result<Round<'_>> {
    place.create("file")?;
    let names = place.names("link", REPEATS);
    let left = [vec!["file".into()], names.clone()].concat();
    change_each(place, names, left, |directory, name| {
        sys::linkat(directory, c"file", directory, name, AtFlags::empty())
    })
}

fn symlink(place: Place<'_>) -> Result<Round<'_>> {
    let names = place.names("link", REPEATS);
    change_each(place, names.clone(), names, |directory, name| {
        sys::symlinkat(TARGET, directory, name)
    })
}

fn rmdir(place: Place<'_>) -> Result<Round<'_>> {
    let names = place.names("empty", REPEATS);
    (names.iter()).try_for_each(|name| fs::create_dir(place.path.join(name)))?;
    change_each(place, names, Vec::new(), |directory, name| {
        sys::unlinkat(directory, name, AtFlags::REMOVEDIR)
    })
}

fn chmod(place: Place<'_>) -> Result<Round<'_>> {
    let file = place.create("file")?;
    let mode = |index: usize| 0o600 + index as u32 % 0o100;
    Round::of(REPEATS, move |index| {
        sys::fchmod(&file, Mode::from_raw_mode(mode(index)))?;
        Ok(file.sync_all()?)
    })?
    .checked(move || {
        let status = sys::statat(&place.directory, "file", AtFlags::empty())?;
        ensure!(status.st_mode & 0o777 == mode(REPEATS - 1));
        Ok(())
    })
}
