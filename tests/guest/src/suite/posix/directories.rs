//! Listing directories, also while they change.

use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::thread;

use rustix::fs::{seek, RawDir, SeekFrom};

use crate::support::prelude::*;

pub const TESTS: &[Test] = &[
    portable!(each_offset_resumes_at_the_next_entry),
    portable!(offsets_survive_changes_and_a_remount),
    portable!(removing_while_listing_misses_nothing),
    portable!(large_directory_grows_and_empties).mebibytes(64),
    portable!(link_count_follows_subdirectories),
    portable!(removed_directory_takes_no_entries),
    portable!(threads_change_one_directory),
];

/// Long enough for a few hundred names to fill many blocks.
fn name(index: usize) -> String {
    format!("{index:05}{}", "x".repeat(index % 90))
}

fn populate(indices: std::ops::Range<usize>) -> Outcome {
    fs::create_dir_all("directory")?;
    for index in indices {
        create(format!("directory/{}", name(index)), b"")?;
    }
    Ok(())
}

/// Up to `limit` names from an offset, each with the offset that follows it. The buffer holds only
/// a few entries, so the file system has to resume all the time.
fn list(offset: u64, limit: usize) -> Outcome<Vec<(String, u64)>> {
    let directory = File::open("directory")?;
    seek(&directory, SeekFrom::Start(offset))?;
    let mut buffer = [MaybeUninit::uninit(); 300];
    let mut reader = RawDir::new(&directory, &mut buffer);
    let mut entries = Vec::new();
    while entries.len() < limit {
        let Some(entry) = reader.next().transpose()? else {
            break;
        };
        let name = entry.file_name().to_str()?.to_owned();
        entries.push((name, entry.next_entry_cookie()));
    }
    Ok(entries)
}

fn each_offset_resumes_at_the_next_entry(_: &Volume) -> Outcome {
    populate(0..400)?;
    let entries = list(0, usize::MAX)?;
    let names: BTreeSet<_> = entries.iter().map(|(name, _)| name).collect();
    let offsets: BTreeSet<_> = entries.iter().map(|(_, offset)| offset).collect();
    assert_eq!((entries.len(), names.len(), offsets.len()), (402, 402, 402));
    for (index, (_, offset)) in entries.iter().enumerate() {
        assert_eq!(list(*offset, 1)?.first(), entries.get(index + 1));
    }
    Ok(())
}

fn offsets_survive_changes_and_a_remount(volume: &Volume) -> Outcome {
    populate(0..300)?;
    let entries = list(0, usize::MAX)?;
    let (seen, unseen) = entries.split_at(150);
    for (name, _) in &seen[100..] {
        fs::remove_file(format!("directory/{name}"))?;
    }
    populate(1000..1500)?;
    volume.remount()?;
    let rest = list(seen[149].1, usize::MAX)?;
    let is_original = |name: &&String| entries.iter().any(|(known, _)| known == *name);
    let rest = rest.iter().map(|(name, _)| name).filter(is_original);
    assert!(rest.eq(unseen.iter().map(|(name, _)| name)));
    Ok(())
}

fn removing_while_listing_misses_nothing(_: &Volume) -> Outcome {
    populate(0..400)?;
    let mut offset = 0;
    while let Some((name, next)) = list(offset, 1)?.pop() {
        if !name.starts_with('.') {
            fs::remove_file(format!("directory/{name}"))?;
        }
        offset = next;
    }
    Ok(fs::remove_dir("directory")?)
}

fn large_directory_grows_and_empties(volume: &Volume) -> Outcome {
    let mut expected: Vec<_> = (0..8000).map(name).collect();
    populate(0..1)?;
    let path = |name: &str| format!("directory/{name}");
    for name in &expected[1..] {
        fs::hard_link(path(&expected[0]), path(name))?;
    }
    volume.remount()?;
    assert!(names("directory")? == expected);
    fastrand::Rng::with_seed(1).shuffle(&mut expected);
    for name in expected.drain(10..) {
        fs::remove_file(path(&name))?;
    }
    expected.sort();
    assert_eq!(names("directory")?, expected);
    Ok(())
}

fn link_count_follows_subdirectories(_: &Volume) -> Outcome {
    for child in ["a", "b", "c/deeper"] {
        fs::create_dir_all(format!("directory/{child}"))?;
    }
    create("directory/file", b"")?;
    assert_eq!(fs::metadata("directory")?.nlink(), 5);
    fs::remove_dir("directory/b")?;
    assert_eq!(fs::metadata("directory")?.nlink(), 4);
    assert_eq!(fs::metadata("directory/a")?.nlink(), 2);
    Ok(())
}

fn removed_directory_takes_no_entries(_: &Volume) -> Outcome {
    fs::create_dir("directory")?;
    let directory = File::open("directory")?;
    fs::remove_dir("directory")?;
    assert_eq!(directory.metadata()?.nlink(), 0);
    let made = rustix::fs::mkdirat(&directory, "child", rustix::fs::Mode::RWXU);
    fails(made, Errno::NOENT);
    Ok(())
}

fn threads_change_one_directory(_: &Volume) -> Outcome {
    let work = |worker: usize| -> std::io::Result<()> {
        fs::create_dir(worker.to_string())?;
        for index in 0..100 {
            let (own, common) = (format!("{worker}/{index}"), format!("{worker}-{index}"));
            create(&own, own.as_bytes())?;
            fs::rename(&own, &common)?;
            if index % 2 == 1 {
                fs::remove_file(&common)?;
            }
        }
        fs::remove_dir(worker.to_string())
    };
    thread::scope(|scope| {
        for worker in 0..4 {
            scope.spawn(move || work(worker).unwrap());
        }
    });
    assert_eq!(names(".")?.len(), 200);
    let is_whole = |name: &String| holds(name, name.replace('-', "/").as_bytes());
    names(".")?.iter().try_for_each(is_whole)
}
