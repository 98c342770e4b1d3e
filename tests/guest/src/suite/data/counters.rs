//! The counters of a mount, and the costs that they reveal.

use std::os::fd::AsFd;

use amfs_abi::Counters;

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(count_commits_and_aborts),
    amfs!(count_faults_and_copies),
    amfs!(count_flushes_and_fences),
    amfs!(start_again_at_each_mount),
    amfs!(small_overwrite_flushes_less_than_a_page),
    amfs!(small_append_flushes_less_than_a_page),
    amfs!(small_commit_is_cheap_however_it_is_made),
    amfs!(small_file_takes_no_node),
    amfs!(changed_attribute_flushes_less_than_a_page),
    amfs!(large_write_is_copied_once),
    amfs!(preallocation_writes_no_zeros),
    amfs!(truncation_clears_set_id_bits_in_the_same_commit),
];

/// What the volume does during `work`.
fn cost<T>(work: impl FnOnce() -> std::io::Result<T>) -> Outcome<Counters> {
    let root = File::open(".")?;
    let before = counters(&root)?;
    work()?;
    Ok(counters(&root)?.since(&before))
}

fn count_commits_and_aborts(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let counted = cost(|| {
        file.sync_all()?;
        fbegin_repeat(&file)?;
        for commit in [true, true, false, true] {
            put(&file, 0, b"change")?;
            if commit {
                file.sync_all()?;
            } else {
                fabort(&file)?;
            }
        }
        put(&file, 0, b"change")?;
        drop(file);
        Ok(())
    })?;
    assert_eq!((counted.commits, counted.aborts), (3, 2));
    Ok(())
}

fn count_faults_and_copies(_: &Volume) -> Outcome {
    let (file, _) = sample(8)?;
    let map = Mapping::shared(&file, 8 * PAGE)?;
    let store = || {
        map.fill(0, 3 * PAGE, 1);
        Ok(())
    };
    let counts = |counted: Counters| (counted.faults, counted.pages_copied);
    assert_eq!(counts(cost(store)?), (3, 3), "first stores");
    assert_eq!(counts(cost(store)?), (0, 0), "stores to dirty pages");
    map.sync()?;
    assert_eq!(counts(cost(store)?), (3, 0), "stores to clean pages");
    Ok(())
}

fn count_flushes_and_fences(_: &Volume) -> Outcome {
    let file = open_with(FILE, OFlags::RDWR | OFlags::CREATE | OFlags::NOATIME)?;
    let written = cost(|| put(&file, 0, &[1; 2 * PAGE]))?;
    assert!(written.bytes_flushed >= 2 * PAGE as u64, "{written:?}");
    assert_ne!(written.fences, 0);
    assert_eq!(cost(|| get(&file, 0, 2 * PAGE))?, Counters::default());
    Ok(())
}

fn start_again_at_each_mount(volume: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fbegin(&file)?;
    file.sync_all()?;
    assert_eq!(counters(file)?.commits, 1);
    volume.remount()?;
    assert_eq!(counters(File::open(".")?)?.commits, 0);
    Ok(())
}

#[track_caller]
fn flushes_less_than_a_page(file: &File, offset: usize) -> Outcome {
    let flushed = cost(|| put(file, offset, &[1; 100]))?.bytes_flushed;
    assert!((100..PAGE as u64).contains(&flushed), "{flushed} bytes");
    Ok(())
}

fn small_overwrite_flushes_less_than_a_page(_: &Volume) -> Outcome {
    let (file, _) = sample(4)?;
    flushes_less_than_a_page(&file, 1000)?;
    flushes_less_than_a_page(&file, 2 * PAGE - 50)
}

fn small_append_flushes_less_than_a_page(_: &Volume) -> Outcome {
    flushes_less_than_a_page(&create(FILE, &[1; 1000])?, 1000)
}

fn small_commit_is_cheap_however_it_is_made(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(600)?;
    let map = Mapping::shared(&file, content.len())?;
    // Mapping the file has changed its access time.
    file.sync_all()?;
    for way in 0..8 {
        let [is_store, in_section, is_together] = [1, 2, 4].map(|bit| way & bit != 0);
        // These bytes reach into three cache lines.
        let (at, bytes) = (70 * way * PAGE + 60, noise(way as u64 + 7, 100));
        let counted = cost(|| {
            if in_section {
                fbegin(&file)?;
            }
            match is_store {
                true => map.write(at, &bytes),
                false => put(&file, at, &bytes)?,
            }
            match in_section && is_together {
                true => amfs_abi::commit(&[file.as_fd()]),
                false => file.sync_all(),
            }
        })?;
        let is_cheap = (100..=1024).contains(&counted.bytes_flushed) && counted.fences <= 4;
        assert!(is_cheap, "way {way}: {counted:?}");
        content[at..][..100].copy_from_slice(&bytes);
    }
    drop((file, map));
    volume.remount()?;
    same(&fs::read(FILE)?, &content);
    Ok(())
}

fn small_file_takes_no_node(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let free = volume.free_bytes()?;
    let written = cost(|| put(&file, 0, &[1; 8 * PAGE]))?;
    assert!(written.bytes_flushed < 9 * PAGE as u64, "{written:?}");
    assert!(free - volume.free_bytes()? <= 8 * PAGE);
    Ok(())
}

fn changed_attribute_flushes_less_than_a_page(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    (0..500).try_for_each(|index| set_xattr(FILE, &format!("user.{index}"), &[1; 100]))?;
    let changed = cost(|| set_xattr(FILE, "user.250", &[2; 100]))?;
    assert!(changed.bytes_flushed < PAGE as u64 / 4, "{changed:?}");
    volume.remount()?;
    same(&xattr(FILE, "user.250")?, &[2; 100]);
    Ok(())
}

fn large_write_is_copied_once(_: &Volume) -> Outcome {
    let (file, content) = sample(1024)?;
    let flushed = cost(|| put(&file, 0, &content))?.bytes_flushed as usize;
    assert!(flushed < content.len() * 11 / 10, "{flushed} bytes");
    Ok(())
}

fn preallocation_writes_no_zeros(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    for mode in [FallocateFlags::empty(), FallocateFlags::ZERO_RANGE] {
        let flushed = cost(|| allocate(&file, mode, 0, 8 * MIB))?.bytes_flushed as usize;
        assert!(flushed < MIB / 4, "{mode:?} flushed {flushed} bytes");
        put(&file, 0, &vec![1; 8 * MIB])?;
    }
    Ok(())
}

fn truncation_clears_set_id_bits_in_the_same_commit(volume: &Volume) -> Outcome {
    let (file, _) = sample(3)?;
    let fences = |pages: usize| {
        let truncate = || Ok(resize(&open(FILE)?, pages * PAGE)?);
        let before = counters(&file)?;
        as_user(USER, truncate)?;
        Outcome::Ok(counters(&file)?.since(&before).fences)
    };
    chmod(FILE, 0o777)?;
    let plain = fences(2)?;
    chmod(FILE, 0o6777)?;
    assert_eq!(fences(1)?, plain);
    assert_eq!(mode(FILE)?, 0o777);

    // In a section the bits go at once, and the size waits for the commit.
    chmod(FILE, 0o6777)?;
    fbegin(&file)?;
    fences(0)?;
    drop(file);
    volume.remount()?;
    assert_eq!(
        (mode(FILE)?, fs::metadata(FILE)?.len()),
        (0o777, PAGE as u64)
    );
    Ok(())
}
