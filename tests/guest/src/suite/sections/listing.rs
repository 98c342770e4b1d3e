//! `AMFS_IOC_GET_SECTIONS`.

use std::{io, process, thread, time::Duration};

use amfs_abi::{ioctl, ioctl_without_argument, request, sections, set_atomic, Section, Sections};

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(each_kind_is_listed_until_it_ends),
    amfs!(one_that_only_a_mapping_holds_is_found_among_many_inodes),
    amfs!(bad_requests_are_refused),
];

/// The inode, the kind and the process of each, in the order of kinds.
fn listed() -> io::Result<Vec<(u64, u32, u32)>> {
    let (mut found, total) = sections(File::open(".")?, 16)?;
    assert_eq!(found.len() as u64, total);
    found.sort_by_key(|section| section.kind);
    Ok(found.iter().map(|s| (s.inode, s.kind, s.pid)).collect())
}

fn each_kind_is_listed_until_it_ends(_: &Volume) -> Outcome {
    let names = ["once", "repeating", "batch", "atomic", "plain", "enclosing"];
    let files = names.map(|name| create(name, b"").unwrap());
    let inode = |index: usize| files[index].metadata().unwrap().ino();
    assert_eq!(listed()?, []);
    fbegin(&files[0])?;
    fbegin_repeat(&files[1])?;
    ioctl_without_argument(&files[2], request::START_BATCH)?;
    set_atomic(&files[3], true)?;
    put(&files[3], 0, b"changed")?;
    amfs_abi::fbegin_enclosing(&files[5])?;
    let all = [
        (inode(0), Section::ONCE, process::id()),
        (inode(1), Section::REPEATING, process::id()),
        (inode(2), Section::BATCH, process::id()),
        (inode(3), Section::ATOMIC, 0),
        (inode(5), Section::ENCLOSING, process::id()),
    ];
    assert_eq!(listed()?, all);
    let (some, total) = sections(&files[4], 3)?;
    assert_eq!((some.len(), total), (3, 5));

    thread::sleep(Duration::from_millis(3100));
    files[0].sync_all()?;
    files[1].sync_all()?;
    assert_eq!(listed()?, all[1..]);
    let (found, _) = sections(&files[4], 16)?;
    let age = |kind| found.iter().find(|s| s.kind == kind).unwrap().seconds;
    assert!(age(Section::REPEATING) + 2 <= age(Section::BATCH));
    drop(files);
    assert_eq!(listed()?, []);
    Ok(())
}

fn one_that_only_a_mapping_holds_is_found_among_many_inodes(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let (inode, _map) = (file.metadata()?.ino(), Mapping::shared(&file, PAGE)?);
    fbegin(&file)?;
    drop(file);
    // The search pauses after 4,096.
    for number in 0..4200 {
        File::create(number.to_string())?;
    }
    assert_eq!(listed()?, [(inode, Section::ONCE, process::id())]);
    Ok(())
}

fn bad_requests_are_refused(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fbegin(&file)?;
    let ask = |change: fn(&mut Sections)| {
        let mut list = Sections::default();
        change(&mut list);
        // SAFETY: The request fills one `Sections`, and nothing is mapped where its entries lie.
        unsafe { ioctl(&file, request::GET_SECTIONS, &mut list) }.map(|()| list.total)
    };
    assert_eq!(ask(|_| {})?, 1);
    fails(ask(|list| list.flags = 1), Errno::INVAL);
    fails(ask(|list| list.reserved[2] = 1), Errno::INVAL);
    fails(ask(|list| list.capacity = u64::MAX), Errno::FAULT);
    as_user(USER, || {
        fails(listed(), Errno::PERM);
        Ok(())
    })
}
