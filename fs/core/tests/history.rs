//! Marks, and the inodes that have changed since one.

use amfs_core::format::{EPOCHS, MIN_BLOCKS};
use amfs_core::{Changes, Error, Ino, Inode, Kind, Mark, NewInode, Result, Time};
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
    let create = |index: usize| volume.create(&mut root, index.to_string().as_bytes(), &new, NOW);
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
        .write(&mut files[5], 0, 1, &mut &b"x"[..], NOW)
        .unwrap();
    volume
        .link(&mut root, b"link", &mut files[50], NOW)
        .unwrap();
    let read = Changes {
        atime: Some(Time::default()),
        ..Changes::default()
    };
    volume.update(&mut files[70], &read).unwrap();
    volume.begin_section(&mut files[90]).unwrap();
    volume
        .write(&mut files[90], 0, 1, &mut &b"x"[..], NOW)
        .unwrap();
    let expected = [&root, &files[5], &files[50]].map(Inode::ino);
    assert_eq!(changed(&volume, mark), sorted(expected.into()));
}

#[test]
fn a_change_that_began_before_the_mark_counts_from_its_commit() {
    let (volume, _, mut files) = populated(1);
    volume.touch(&mut files[0], NOW);
    let mark = Some(volume.take_mark().unwrap());
    volume.update(&mut files[0], &Changes::default()).unwrap();
    assert_eq!(changed(&volume, mark), Ok(vec![files[0].ino()]));
}

#[test]
fn a_copy_from_earlier_in_the_same_mount_does_not_know_a_mark() {
    let (volume, _, mut files) = populated(1);
    let (older, copy) = (volume.take_mark().unwrap(), volume.media().visible());
    volume
        .write(&mut files[0], 0, 1, &mut &b"x"[..], NOW)
        .unwrap();
    let newer = volume.take_mark().unwrap();
    let restored = mount(Device::new(copy));
    assert_eq!(changed(&restored, Some(older)), Ok(vec![]));
    assert_eq!(changed(&restored, Some(newer)), Err(Error::Stale));
}

#[test]
fn a_mark_lasts_as_long_as_the_epoch_of_its_mount() {
    let (volume, ..) = populated(1);
    let mark = volume.take_mark().unwrap();
    let foreign = Mark { epoch: 99, ..mark };
    assert_eq!(changed(&volume, Some(foreign)), Err(Error::Stale));
    for _ in 0..EPOCHS {
        assert_eq!(changed(&volume, Some(mark)), Ok(vec![]));
        volume.make_writable(mark.epoch).unwrap();
    }
    assert_eq!(changed(&volume, Some(mark)), Err(Error::Stale));
}
