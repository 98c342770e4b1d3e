//! A volume grows while it is mounted. The suite `operate` also enlarges its devices meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use amfs_abi::Grow;
use rustix::mount::MountFlags;

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(a_full_volume_gains_space_and_lanes),
    amfs!(sections_mappings_and_orphans_outlast_it),
    amfs!(under_load).seconds(120),
    amfs!(refusals),
];

fn grow_to(bytes: usize) -> std::io::Result<Grow> {
    let mut order = Grow {
        bytes: bytes as u64,
        ..Grow::default()
    };
    order.carry_out(File::open(".")?).map(|()| order)
}

fn a_full_volume_gains_space_and_lanes(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    fails(
        allocate(&file, FallocateFlags::empty(), 0, 250 * MIB),
        Errno::NOSPC,
    );
    let grown = grow_to(272 * MIB)?;
    assert_eq!([grown.old_bytes, grown.bytes], [32 << 20, 272 << 20]);
    assert_eq!(volume.shows("journal_lanes")?, "17");
    allocate(&file, FallocateFlags::empty(), 0, 250 * MIB)?;
    put(&file, 249 * MIB, b"far")?;
    volume.cut_power(file)?;
    assert_eq!(volume.shows("size_bytes")?, (272 * MIB).to_string());
    same(&get(&File::open(FILE)?, 249 * MIB, 3)?, b"far");
    Ok(fs::remove_file(FILE)?)
}

fn sections_mappings_and_orphans_outlast_it(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(40)?;
    let orphan = create("orphan", &noise(2, MIB))?;
    fs::remove_file("orphan")?;
    let map = Mapping::shared(&file, content.len())?;
    fbegin(&file)?;
    map.fill(0, 30 * PAGE, 7);
    write_back(&file, 0, 20 * PAGE)?;
    grow_to(160 * MIB)?;
    file.sync_all()?;
    content[..30 * PAGE].fill(7);
    fbegin(&file)?;
    map.fill(0, content.len(), 8);
    grow_to(320 * MIB)?;
    // The audit finds the orphan's blocks if the moved lane has lost it.
    volume.cut_power((file, map, orphan))?;
    holds(FILE, &content)
}

fn under_load(_: &Volume) -> Outcome {
    let is_over = AtomicBool::new(false);
    let work = |worker: u64| -> Outcome {
        for round in (0..).take_while(|_| !is_over.load(Relaxed)) {
            let (name, content) = (format!("{worker}-{}", round % 40), noise(round, 9 * PAGE));
            let file = create(format!("{name}.new"), b"")?;
            fbegin(&file)?;
            put(&file, 0, &content)?;
            file.sync_all()?;
            fs::rename(format!("{name}.new"), &name)?;
            same(
                &Mapping::shared(&file, content.len())?.bytes(0, content.len()),
                &content,
            );
        }
        Ok(())
    };
    thread::scope(|scope| {
        let workers = [1, 2, 3].map(|worker| scope.spawn(move || work(worker)));
        let grown = (40..=600).step_by(8).try_for_each(|size| {
            let commits = || counters(File::open(".")?).map(|it| it.commits);
            let before = commits()?;
            while commits()? < before + 5 && !workers.iter().any(|it| it.is_finished()) {
                thread::yield_now();
            }
            grow_to(size * MIB).map(drop)
        });
        is_over.store(true, Relaxed);
        workers
            .into_iter()
            .try_for_each(|it| it.join().expect("a worker has panicked"))?;
        Ok(grown?)
    })
}

fn refusals(volume: &Volume) -> Outcome {
    fails(grow_to(16 * MIB), Errno::RANGE);
    fails(grow_to(1 << 40), Errno::RANGE);
    fails(grow_to(usize::MAX), Errno::FBIG);
    for (flags, bytes, error) in [(Grow::COLD, 0, Errno::NODEV), (2, 0, Errno::INVAL)] {
        let mut order = Grow {
            flags,
            bytes,
            ..Grow::default()
        };
        fails(order.carry_out(File::open(".")?), error);
    }
    as_user(USER, || {
        fails(grow_to(64 * MIB), Errno::PERM);
        Ok(())
    })?;
    grow_to(128 * MIB)?;
    fails(grow_to(128 * MIB + PAGE), Errno::NOSPC);
    volume.reconfigure(MountFlags::RDONLY)?;
    fails(grow_to(256 * MIB), Errno::ROFS);
    assert_eq!(volume.shows("size_bytes")?, (128 * MIB).to_string());
    Ok(())
}
