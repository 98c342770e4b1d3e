//! Calls on the extended attributes of a file that has one, and of a file that has many.

use std::fs::File;

use anyhow::{ensure, Result};
use rustix::fs::{fgetxattr, flistxattr, fremovexattr, fsetxattr, XattrFlags};

use super::REPEATS;
use crate::call::{calls, Call, Place, Round};

/// ext4 holds one block of attributes, and so not many more of these.
const MANY: usize = 60;
const VALUE_LEN: usize = 24;

pub const CALLS: &[Call] = calls![
    ("getxattr, of 1", |place| get(place, 1)),
    ("getxattr, of 60", |place| get(place, MANY)),
    ("listxattr, of 1", |place| list(place, 1)),
    ("listxattr, of 60", |place| list(place, MANY)),
    ("setxattr, fsync, of 1", |place| set(place, 1)),
    ("setxattr, fsync, of 60", |place| set(place, MANY)),
    ("add and remove an xattr, fsync, beside 60", add_and_remove),
];

/// Makes a file with `count` attributes, and returns it with their names.
fn labelled(place: &Place<'_>, count: usize) -> Result<(File, Vec<String>)> {
    let (file, names) = (place.create("file")?, place.names("user.a", count));
    for (index, name) in names.iter().enumerate() {
        fsetxattr(
            &file,
            name,
            place.noise.slice(index, VALUE_LEN),
            XattrFlags::CREATE,
        )?;
    }
    Ok((file, names))
}

fn ensure_value(file: &File, name: &str, expected: &[u8]) -> Result<()> {
    let mut value = [0; VALUE_LEN];
    ensure!(fgetxattr(file, name, &mut value)? == VALUE_LEN && value == expected);
    Ok(())
}

fn get(place: Place<'_>, count: usize) -> Result<Round<'_>> {
    let (file, names) = labelled(&place, count)?;
    Round::of(REPEATS, move |index| {
        let index = index % count;
        ensure_value(&file, &names[index], place.noise.slice(index, VALUE_LEN))
    })
}

fn list(place: Place<'_>, count: usize) -> Result<Round<'_>> {
    let (file, names) = labelled(&place, count)?;
    let mut buffer = vec![0; count * (names[0].len() + 1)];
    Round::of(REPEATS, move |_| {
        ensure!(flistxattr(&file, &mut buffer[..])? == buffer.len());
        Ok(())
    })
}

fn set(place: Place<'_>, count: usize) -> Result<Round<'_>> {
    let (file, names) = labelled(&place, count)?;
    let value = move |index| place.noise.slice(MANY + index, VALUE_LEN);
    let (copy, last) = (file.try_clone()?, names[(REPEATS - 1) % count].clone());
    Round::of(REPEATS, move |index| {
        fsetxattr(
            &file,
            &names[index % count],
            value(index),
            XattrFlags::REPLACE,
        )?;
        Ok(file.sync_all()?)
    })?
    .checked(move || ensure_value(&copy, &last, value(REPEATS - 1)))
}

fn add_and_remove(place: Place<'_>) -> Result<Round<'_>> {
    let (file, _) = labelled(&place, MANY)?;
    Round::of(REPEATS, move |index| {
        if index % 2 == 0 {
            fsetxattr(
                &file,
                c"user.new",
                place.noise.slice(0, VALUE_LEN),
                XattrFlags::CREATE,
            )?;
        } else {
            fremovexattr(&file, c"user.new")?;
        }
        Ok(file.sync_all()?)
    })
}
