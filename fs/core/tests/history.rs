//! Marks, and the inodes that have changed since one.

use amfs_core::format::{EPOCHS, MIN_BLOCKS};
use amfs_core::{
    Changes, Continuity, Error, Ino, Inode, Kind, Mark, NewInode, Result, Time, MARKED_MOUNTS,
};
use amfs_explorer::{format, mount, Device, Volume};

const NOW: Time = Time {
    seconds: 1,
    nanoseconds: 0,
};

fn changed(volume: &Volume, since: Option<Mark>) -> Result<Vec<Ino>> {
    let (mut cursor, mut found) = (Ino(0), Vec::new());
    // Every third inode ends a call, so that the next has to resume within a block.
    while volume.changed_inodes(since, &mut cursor, |inode| {
        found.push(inode.ino);
        found.len() % 3 != 0
    })? {}
    Ok(found)
}

fn populated(count: usize) -> (Volume, Inode, Vec<Inode>) {
    let volume = mount(format(MIN_BLOCKS as usize));
    let mut root = volume.load(volume.root()).unwrap();
    let new = NewInode {
        mode: Kind::Regular.mode(),
        ..NewInode::default()
    };
    let create = |index: usize| {
        volume.create(
            &volume.reservation(),
            &mut root,
            index.to_string().as_bytes(),
            &new,
            NOW,
        )
    };
    let files = (0..count).map(create).collect::<Result<_>>().unwrap();
    (volume, root, files)
}

fn sorted(mut inodes: Vec<Ino>) -> Result<Vec<Ino>> {
    inodes.sort();
    Ok(inodes)
}

#[test]
fn a_listing_has_just_what_was_committed_since_the_mark() {
    let (volume, mut root, mut files) = populated(100);
    let all = files.iter().chain([&root]).map(Inode::ino).collect();
    assert_eq!(changed(&volume, None), sorted(all));
    let mark = Some(volume.take_mark().unwrap());
    assert_eq!(changed(&volume, mark), Ok(vec![]));

    volume
        .write(
            &volume.reservation(),
            &mut files[5],
            0,
            1,
            &mut &b"x"[..],
            NOW,
        )
        .unwrap();
    volume
        .link(
            &volume.reservation(),
            &mut root,
            b"link",
            &mut files[50],
            NOW,
        )
        .unwrap();
    let read = Changes {
        atime: Some(Time::default()),
        ..Changes::default()
    };
    volume
        .update(&volume.reservation(), &mut files[70], &read)
        .unwrap();
    volume.begin_section(&mut files[90]).unwrap();
    volume
        .write(
            &volume.reservation(),
            &mut files[90],
            0,
            1,
            &mut &b"x"[..],
            NOW,
        )
        .unwrap();
    let expected = [&root, &files[5], &files[50]].map(Inode::ino);
    assert_eq!(changed(&volume, mark), sorted(expected.into()));
}

#[test]
fn a_change_that_began_before_the_mark_counts_from_its_commit() {
    let (volume, _, mut files) = populated(1);
    volume.touch(&mut files[0], NOW);
    let mark = Some(volume.take_mark().unwrap());
    volume
        .update(&volume.reservation(), &mut files[0], &Changes::default())
        .unwrap();
    assert_eq!(changed(&volume, mark), Ok(vec![files[0].ino()]));
}

#[test]
fn a_copy_from_earlier_in_the_same_mount_does_not_know_a_mark() {
    let (volume, _, mut files) = populated(1);
    let (older, copy) = (volume.take_mark().unwrap(), volume.media().visible());
    volume
        .write(
            &volume.reservation(),
            &mut files[0],
            0,
            1,
            &mut &b"x"[..],
            NOW,
        )
        .unwrap();
    let newer = volume.take_mark().unwrap();
    let restored = mount(Device::new(copy));
    assert_eq!(changed(&restored, Some(older)), Ok(vec![]));
    assert_eq!(changed(&restored, Some(newer)), Err(Error::Stale));
}

/// Mounts the volume so many times, with a mark in each mount or in none.
fn remount(volume: &Volume, times: usize, takes_marks: bool) {
    for _ in 0..times {
        volume.make_writable(2).unwrap();
        if takes_marks {
            volume.take_mark().unwrap();
        }
    }
}

#[test]
fn only_mounts_that_give_marks_displace_one() {
    let (volume, ..) = populated(1);
    let mark = volume.take_mark().unwrap();
    let foreign = Mark { epoch: 99, ..mark };
    assert_eq!(changed(&volume, Some(foreign)), Err(Error::Stale));
    for _ in 1..MARKED_MOUNTS {
        remount(&volume, 1, true);
        remount(&volume, EPOCHS, false);
    }
    assert_eq!(changed(&volume, Some(mark)), Ok(vec![]));
    remount(&volume, 1, true);
    remount(&volume, 1, false);
    assert_eq!(changed(&volume, Some(mark)), Err(Error::Stale));
    assert_eq!(volume.continuity(Some(mark)), Continuity::Forgotten);
}

#[test]
fn any_mark_that_was_taken_lasts_for_as_many_mounts_as_there_are_epochs() {
    let (volume, ..) = populated(0);
    let mark = Some(volume.take_mark().unwrap());
    remount(&volume, EPOCHS - 1, true);
    assert_eq!(volume.continuity(mark), Continuity::Unbroken);
    remount(&volume, 1, true);
    assert_eq!(volume.continuity(mark), Continuity::Forgotten);
}

#[test]
fn mounts_do_not_hide_a_rollback() {
    let (volume, ..) = populated(1);
    let copy = volume.media().visible();
    let same_mount = volume.take_mark().unwrap();
    remount(&volume, 3, false);
    let idle_mount = volume.take_mark().unwrap();
    let restored = mount(Device::new(copy));
    for _ in 0..3 * EPOCHS {
        for mark in [same_mount, idle_mount] {
            assert_eq!(restored.continuity(Some(mark)), Continuity::Diverged);
        }
        remount(&restored, 1, false);
    }
}

#[test]
fn the_start_of_a_mount_is_forgotten_and_not_taken_for_a_rollback() {
    let (volume, ..) = populated(1);
    let start = Some(volume.latest_mark());
    remount(&volume, EPOCHS, false);
    assert_eq!(volume.continuity(start), Continuity::Forgotten);
}
