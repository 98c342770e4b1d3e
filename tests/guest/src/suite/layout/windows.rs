//! Growing files stay contiguous, and their windows cost no space.

use amfs_abi::{fragments, free_space};
use rustix::mount::{mount_remount, MountFlags};

use crate::support::kernel::Log;
use crate::support::prelude::*;
use crate::support::volume::MOUNT_POINT;

pub const TESTS: &[Test] = &[
    amfs!(serve_appends_by_write),
    amfs!(serve_appends_by_mapping),
    amfs!(serve_appends_in_sections),
    amfs!(end_with_the_last_writer),
    amfs!(count_as_free_and_outlive_no_crash),
    amfs!(never_cause_enospc),
    amfs!(follow_the_mount_option),
];

const PAGES: usize = 300;

fn set_prealloc(value: &str) -> rustix::io::Result<()> {
    mount_remount(
        MOUNT_POINT,
        MountFlags::empty(),
        format!("prealloc={value}"),
    )
}

fn in_windows() -> Outcome<usize> {
    Ok(free_space(File::open(".")?)?.window_blocks as usize * PAGE)
}

/// Grows three files a page at a time, in turns, with windows and then without.
fn grow_in_turns(append: impl Fn(&File, usize, &[u8]) -> Outcome) -> Outcome {
    let content = noise(1, PAGES * PAGE);
    for (prealloc, expected) in [("linear", 1..5), ("off", PAGES / 2..PAGES + 1)] {
        set_prealloc(prealloc)?;
        let names = ["a", "b", "c"].map(|name| format!("{prealloc}-{name}"));
        let files = names.iter().map(|name| create(name, b""));
        let files = files.collect::<Result<Vec<_>, _>>()?;
        // On one CPU, the files compete for the same blocks.
        let mut first_cpu = rustix::thread::CpuSet::new();
        first_cpu.set(0);
        rustix::thread::sched_setaffinity(None, &first_cpu)?;
        for (page, bytes) in content.chunks(PAGE).enumerate() {
            for file in &files {
                append(file, page * PAGE, bytes)?;
            }
        }
        for (name, file) in names.iter().zip(&files) {
            let count = fragments(file)?;
            assert!(expected.contains(&count), "{name} has {count} extents");
            holds(name, &content)?;
        }
    }
    Ok(())
}

fn serve_appends_by_write(_: &Volume) -> Outcome {
    grow_in_turns(|file, at, bytes| {
        put(file, at, &bytes[..100])?;
        Ok(put(file, at + 100, &bytes[100..])?)
    })
}

fn serve_appends_by_mapping(_: &Volume) -> Outcome {
    grow_in_turns(|file, at, bytes| {
        resize(file, PAGES * PAGE)?;
        let map = Mapping::shared(file, PAGES * PAGE)?;
        map.write(at, bytes);
        Ok(map.sync()?)
    })
}

fn serve_appends_in_sections(_: &Volume) -> Outcome {
    grow_in_turns(|file, at, bytes| {
        fbegin(file)?;
        if at % (7 * PAGE) == PAGE {
            put(file, at, &[0; 2 * PAGE])?;
            fabort(file)?;
            fbegin(file)?;
        }
        put(file, at, bytes)?;
        Ok(file.sync_all()?)
    })
}

fn end_with_the_last_writer(volume: &Volume) -> Outcome {
    set_prealloc("fixed:1M")?;
    let first = create(FILE, b"x")?;
    let (second, _reader) = (open(FILE)?, File::open(FILE)?);
    drop(first);
    assert_eq!(in_windows()?, MIB - PAGE);

    // The mapping keeps the description, and its dirty page outlasts both.
    resize(&second, 2 * PAGE)?;
    let map = Mapping::shared(&second, 2 * PAGE)?;
    drop(second);
    map.store(PAGE, 1);
    assert_eq!(in_windows()?, MIB - PAGE);
    drop(map);
    assert_eq!(in_windows()?, 0);
    volume.sync()?;
    assert_eq!(in_windows()?, 0);
    assert_eq!(fragments(File::open(FILE)?)?, 1);
    Ok(())
}

fn count_as_free_and_outlive_no_crash(volume: &Volume) -> Outcome {
    set_prealloc("fixed:4M")?;
    let file = create(FILE, b"")?;
    let free = volume.free_bytes()?;
    put(&file, 0, b"x")?;
    assert_eq!(in_windows()?, 4 * MIB - PAGE);
    assert_eq!(allocated(&file)?, PAGE);
    let left = volume.free_bytes()?;
    assert!(free - left <= PAGE);
    volume.cut_power(file)?;
    assert_eq!((in_windows()?, volume.free_bytes()?), (0, left));
    Ok(())
}

fn never_cause_enospc(_: &Volume) -> Outcome {
    let capacity = |prealloc| -> Outcome<usize> {
        set_prealloc(prealloc)?;
        let files = (0..200).map(|name| create(name.to_string(), b""));
        let files = files.collect::<Result<Vec<_>, _>>()?;
        // The later a file comes, the slower it grows, and the more of its window it leaves unused.
        let mut total = 0;
        'filling: for round in 0.. {
            for (_, file) in (1..).zip(&files).filter(|(rank, _)| round % rank == 0) {
                match file.write_at(&[1; 4 * PAGE], size(file)? as u64) {
                    Ok(written) => total += written,
                    refusal => {
                        fails(refusal, Errno::NOSPC);
                        break 'filling;
                    }
                }
            }
        }
        (0..200).try_for_each(|name| fs::remove_file(name.to_string()))?;
        Ok(total)
    };
    let plain = capacity("off")?;
    assert!(plain > 28 * MIB);
    for prealloc in ["linear", "fixed:16M"] {
        assert_eq!(capacity(prealloc)?, plain, "{prealloc}");
    }
    Ok(())
}

fn follow_the_mount_option(_: &Volume) -> Outcome {
    let shows = |text: &str| -> Outcome<bool> {
        let mounts = fs::read_to_string("/proc/self/mounts")?;
        Ok(mounts.split([',', ' ']).any(|option| option == text))
    };
    assert!(shows("prealloc=linear:2:64K:32M")?);
    set_prealloc("step:16k:2M")?;
    assert!(shows("prealloc=step:16K:2M")?);
    let file = create(FILE, b"x")?;
    assert_eq!(in_windows()?, 3 * PAGE);
    put(&file, 1, &[1; 4 * PAGE])?;
    assert!(in_windows()? > 0);

    let mut log = Log::follow()?;
    for value in ["sideways", "fixed:1G", "linear:0"] {
        fails(set_prealloc(value), Errno::INVAL);
        assert!(log.news()?.contains(&format!("bad prealloc={value}: ")));
    }
    // mount(8) passes back what /proc/mounts shows.
    run("mount", &["-o", "remount,noatime", MOUNT_POINT])?;
    assert!(shows("prealloc=step:16K:2M")?);
    Ok(())
}
