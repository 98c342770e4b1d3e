//! A full volume says so, stays sound, and lets space be freed.

use std::io;
use std::os::unix::fs::symlink;
use std::thread;

use crate::support::prelude::*;

pub const TESTS: &[Test] = &[
    portable!(append_fails_and_the_data_stays),
    portable!(store_to_a_hole_faults),
    portable!(every_kind_of_creation_runs_out),
    portable!(deleting_and_truncating_still_work),
    amfs!(punching_still_works),
    amfs!(failed_overwrite_is_all_or_nothing),
    amfs!(dirty_pages_keep_their_room),
    amfs!(racing_writers_lose_no_space),
];

fn append_fails_and_the_data_stays(volume: &Volume) -> Outcome {
    let free = volume.free_bytes()?;
    let end = fill(&create(FILE, b"")?, 7)?;
    assert!(end > free * 9 / 10, "{end} of {free} bytes were usable");
    volume.remount()?;
    holds(FILE, &vec![7; end])
}

fn store_to_a_hole_faults(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    resize(&file, MIB)?;
    fill_volume()?;
    let map = Mapping::shared(&file, MIB)?;
    assert_eq!(map.load(0), 0);
    assert_eq!(fatal_signal(|| map.fill(0, MIB, 1))?, Some(libc::SIGBUS));
    Ok(map.sync()?)
}

/// Makes numbered things until there is no room for another.
#[track_caller]
fn exhaust(kind: &str, make: impl Fn(&str) -> io::Result<()>) {
    let name = |index| format!("{kind}{index:0200}");
    let outcome = (0..5000).try_for_each(|index| make(&name(index)));
    fails(outcome, Errno::NOSPC);
}

fn use_up_the_last_blocks() {
    exhaust("directory", |name| fs::create_dir(name));
    exhaust("symlink", |name| symlink("t".repeat(4000), name));
    exhaust("file", |name| create(name, b"").map(drop));
    exhaust("link", |name| fs::hard_link(FILE, name));
    exhaust("user.", |name| set_xattr(FILE, name, &[1; 1000]));
}

fn every_kind_of_creation_runs_out(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    create("slack", &[1; 16 * PAGE])?;
    fill_volume()?;
    fs::remove_file("slack")?;
    use_up_the_last_blocks();
    let mode = FallocateFlags::empty();
    fails(allocate(&open("filler")?, mode, 1 << 40, MIB), Errno::NOSPC);
    Ok(())
}

fn deleting_and_truncating_still_work(volume: &Volume) -> Outcome {
    fs::create_dir("empty")?;
    create("nothing", b"")?;
    let (file, content) = sample(600)?;
    fill_volume()?;
    use_up_the_last_blocks();
    chmod(FILE, 0o600)?;
    resize(&file, content.len() - 1)?;
    fs::remove_file("nothing")?;
    fs::remove_dir("empty")?;
    resize(&file, 100)?;
    fs::remove_file("filler")?;
    volume.sync()?;
    put(&file, 100, &content[100..])?;
    holds(FILE, &content)
}

fn punching_still_works(_: &Volume) -> Outcome {
    let (file, mut content) = sample(600)?;
    fill_volume()?;
    allocate(&file, PUNCH_HOLE, 100, 550 * PAGE)?;
    overlay(&mut content, 100, &vec![0; 550 * PAGE]);
    holds(FILE, &content)
}

/// An overwrite needs new blocks, and here there are too few for all of it.
fn failed_overwrite_is_all_or_nothing(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(256)?;
    create("slack", &[1; 16 * PAGE])?;
    fill_volume()?;
    fs::remove_file("slack")?;
    match file.write_at(&vec![9; MIB], 0) {
        Ok(written) => content[..written].fill(9),
        refusal => fails(refusal, Errno::NOSPC),
    }
    holds(FILE, &content)?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

fn dirty_pages_keep_their_room(volume: &Volume) -> Outcome {
    let (file, _) = sample(256)?;
    resize(&file, 4 * MIB)?;
    let map = Mapping::shared(&file, 4 * MIB)?;
    map.fill(0, 4 * MIB, 9);
    fill_volume()?;
    map.sync()?;
    volume.cut_power((file, map))?;
    holds(FILE, &vec![9; 4 * MIB])
}

fn racing_writers_lose_no_space(volume: &Volume) -> Outcome {
    let files = [create("a", b"")?, create("b", b"")?, create("c", b"")?];
    let free = volume.free_bytes()?;
    thread::scope(|scope| {
        for file in &files {
            scope.spawn(move || assert!(fill(file, 1).is_ok()));
        }
    });
    assert!(volume.free_bytes()? < free / 20);
    files.iter().try_for_each(|file| resize(file, 0))?;
    volume.regains(free)
}
