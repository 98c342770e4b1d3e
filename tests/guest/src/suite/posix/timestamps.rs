//! The four times of a file.

use std::io;

use rustix::fs::{utimensat, AtFlags, Timespec, Timestamps, CWD};
use rustix::mount::MountFlags;

use crate::support::prelude::*;
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    portable!(nanoseconds_are_kept),
    amfs!(whole_range_is_kept),
    portable!(birth_never_moves),
    portable!(changing_the_data_moves_mtime),
    portable!(changing_the_inode_moves_only_ctime),
    portable!(changing_names_moves_the_directory),
    portable!(access_time_follows_the_mount_options),
    amfs!(fsync_makes_the_access_time_durable),
];

#[track_caller]
fn are_kept(volume: &Volume, accessed: (i64, i64), modified: (i64, i64)) -> Outcome {
    let time = |(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec };
    let request = Timestamps {
        last_access: time(accessed),
        last_modification: time(modified),
    };
    fs::write(FILE, b"")?;
    utimensat(CWD, FILE, &request, AtFlags::empty())?;
    volume.remount()?;
    let found = times(FILE)?;
    assert_eq!((found.accessed, found.modified), (accessed, modified));
    Ok(())
}

fn nanoseconds_are_kept(volume: &Volume) -> Outcome {
    are_kept(volume, (1_234_567_890, 123_456_789), (1 << 32, 999_999_999))?;
    are_kept(volume, (-1, 1), (0, 0))
}

fn whole_range_is_kept(volume: &Volume) -> Outcome {
    are_kept(volume, (i64::MIN + 1, 1), (i64::MAX - 1, 999_999_999))
}

fn birth_never_moves(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let born = file.metadata()?.created()?;
    assert_eq!(born, file.metadata()?.modified()?);
    tick();
    put(&file, 0, b"later")?;
    drop(file);
    fs::rename(FILE, "renamed")?;
    volume.remount()?;
    assert_eq!(fs::metadata("renamed")?.created()?, born);
    Ok(())
}

/// Each step must move the ctime of `path`, and its mtime or not.
#[track_caller]
fn each_moves(path: &str, mtime: bool, steps: &[&dyn Fn() -> io::Result<()>]) -> Outcome {
    for (index, step) in steps.iter().enumerate() {
        let before = times(path)?;
        tick();
        step()?;
        let after = times(path)?;
        assert!(after.changed > before.changed, "step {index}");
        assert_eq!(after.modified != before.modified, mtime, "step {index}");
    }
    Ok(())
}

fn changing_the_data_moves_mtime(_: &Volume) -> Outcome {
    let (file, _) = sample(4)?;
    let map = Mapping::shared(&file, PAGE)?;
    let store = || {
        map.store(0, 1);
        map.sync()
    };
    each_moves(
        FILE,
        true,
        &[
            &|| put(&file, PAGE, b"x"),
            &store,
            &store,
            &|| allocate(&file, PUNCH_HOLE, PAGE, PAGE),
            &|| allocate(&file, FallocateFlags::empty(), 0, 8 * PAGE),
            &|| resize(&file, 2 * PAGE),
        ],
    )
}

fn changing_the_inode_moves_only_ctime(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    each_moves(
        FILE,
        false,
        &[
            &|| chmod(FILE, 0o600),
            &|| std::os::unix::fs::chown(FILE, Some(1), None),
            &|| fs::hard_link(FILE, "link"),
            &|| fs::rename("link", "renamed"),
            &|| fs::remove_file("renamed"),
        ],
    )
}

fn changing_names_moves_the_directory(_: &Volume) -> Outcome {
    each_moves(
        ".",
        true,
        &[
            &|| create(FILE, b"").map(drop),
            &|| fs::create_dir("directory"),
            &|| fs::rename(FILE, "directory/file"),
            &|| fs::rename("directory/file", FILE),
            &|| fs::remove_file(FILE),
            &|| fs::remove_dir("directory"),
        ],
    )
}

fn access_time_follows_the_mount_options(volume: &Volume) -> Outcome {
    let readers: [fn() -> io::Result<()>; 3] = [
        || fs::read(FILE).map(drop),
        || Mapping::read_only(File::open(FILE)?, PAGE).map(drop),
        || names(".").map(drop),
    ];
    let cases = [
        (MountFlags::NOATIME, [false, false]),
        (MountFlags::RELATIME, [true, false]),
        (MountFlags::STRICTATIME, [true, true]),
        (MountFlags::STRICTATIME | MountFlags::LAZYTIME, [true, true]),
    ];
    sample(1)?;
    for (flags, expected) in cases {
        volume.unmount()?;
        volume.mount_with(DEVICE, flags, "")?;
        for (read, path) in readers.into_iter().zip([FILE, FILE, "."]) {
            chmod(path, 0o755)?;
            for moves in expected {
                let before = times(path)?.accessed;
                tick();
                read()?;
                assert_eq!(times(path)?.accessed > before, moves, "{flags:?} on {path}");
            }
        }
    }
    Ok(())
}

fn fsync_makes_the_access_time_durable(volume: &Volume) -> Outcome {
    sample(1)?;
    for path in [FILE, "."] {
        volume.unmount()?;
        volume.mount_with(DEVICE, MountFlags::STRICTATIME | MountFlags::LAZYTIME, "")?;
        let before = times(path)?.accessed;
        tick();
        fs::read(FILE).and(names("."))?;
        let after = times(path)?.accessed;
        assert!(after > before);
        File::open(path)?.sync_all()?;
        volume.cut_power(())?;
        assert_eq!(times(path)?.accessed, after, "{path}");
    }
    Ok(())
}
