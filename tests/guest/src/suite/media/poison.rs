//! A poisoned block costs its own content and nothing else.

use std::os::fd::AsFd;

use rustix::mm::{Advice, MapFlags, ProtFlags};

use super::driver::{fail_memory, list_as_bad, Namespace};
use crate::sections::hot::{AT, IN_SECTIONS};
use crate::support::prelude::*;
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    amfs!(only_that_page_is_lost),
    amfs!(only_that_page_of_a_huge_entry_is_lost),
    amfs!(an_overwrite_heals),
    amfs!(a_section_that_lost_a_cached_page_does_not_commit),
    amfs!(nor_does_one_that_lost_a_hot_page),
    amfs!(a_commit_heals_the_block_of_a_hot_page),
    amfs!(blocks_are_retired),
    amfs!(the_drivers_list_counts),
    amfs!(a_lost_inode_block_costs_only_its_files),
    amfs!(a_record_for_a_lost_block_leaves_the_volume_writable),
];

/// Runs `body`, and then makes the kernel forget the poison, which would outlast the volume.
fn with_poison(volume: &Volume, body: impl FnOnce() -> Outcome) -> Outcome {
    volume.unmount()?;
    let tested = fork(|| {
        volume.mount()?;
        body()
    })?
    .join();
    let _already_unmounted = volume.unmount();
    let namespace = Namespace::of_device()?;
    namespace.unbind()?;
    namespace.bind()?;
    volume.mount()?;
    tested
}

/// Reports a memory failure in the block of a page.
fn poison(file: &File, page: usize) -> Outcome {
    let offset = (page * PAGE) as u64;
    let mut map = Mapping::new(file, offset, PAGE, ProtFlags::READ, MapFlags::SHARED)?;
    Ok(map.advise(Advice::LinuxHwPoison)?)
}

/// Where a page lies on the device.
fn place(file: &File, page: usize) -> Outcome<usize> {
    let offset = page * PAGE;
    let mut found = extents(file)?.into_iter();
    let extent = found.find(|extent| offset < extent.logical + extent.len);
    let extent = extent.expect("the page has a block");
    Ok(extent.physical + offset - extent.logical)
}

/// Asserts that `lost` are the only pages that fail, for `read` and for `map`.
#[track_caller]
fn has_lost(file: &File, map: &Mapping, content: &[u8], lost: &[usize]) -> Outcome {
    for (page, expected) in content.chunks(PAGE).enumerate() {
        let at = page * PAGE;
        if lost.contains(&page) {
            fails(get(file, at + 8, 1), Errno::IO);
            assert_eq!(fatal_signal(|| map.load(at))?, Some(libc::SIGBUS));
        } else {
            same(&get(file, at, expected.len())?, expected);
            same(&map.bytes(at, expected.len()), expected);
        }
    }
    Ok(())
}

fn only_that_page_is_lost(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let (file, mut content) = sample(6)?;
        let earlier = Mapping::shared(&file, 6 * PAGE)?;
        let private = Mapping::private(&file, 6 * PAGE)?;
        private.store(2 * PAGE, 77);
        earlier.fill(4 * PAGE, PAGE, 4);
        content[4 * PAGE..][..PAGE].fill(4);
        poison(&file, 1)?;

        has_lost(&file, &earlier, &content, &[1])?;
        has_lost(&file, &Mapping::shared(&file, 6 * PAGE)?, &content, &[1])?;
        assert_eq!(private.load(2 * PAGE), 77);
        assert_eq!(file.read_at(&mut [0; 3 * PAGE], 0)?, PAGE);
        assert_eq!(fatal_signal(|| earlier.store(PAGE, 1))?, Some(libc::SIGBUS));
        fails(put(&file, PAGE + 8, b"a part"), Errno::IO);
        drop((file, earlier, private));

        volume.remount()?;
        let file = open(FILE)?;
        has_lost(&file, &Mapping::shared(&file, 6 * PAGE)?, &content, &[1])?;
        Ok(fs::remove_file(FILE)?)
    })
}

fn only_that_page_of_a_huge_entry_is_lost(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let (file, map, content) = crate::data::huge::huge_file()?;
        poison(&file, 600)?;
        has_lost(&file, &map, &content, &[600])
    })
}

fn an_overwrite_heals(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let content = noise(1, 3 * PAGE + 100);
        let file = create(FILE, &content)?;
        let map = Mapping::shared(&file, content.len())?;
        let rewrite = |page: usize| {
            let bytes = content.chunks(PAGE).nth(page).unwrap_or_default();
            put(&file, page * PAGE, bytes)
        };
        for page in [0, 1, 3] {
            poison(&file, page)?;
        }
        rewrite(0)?;
        rewrite(3)?;
        has_lost(&file, &map, &content, &[1])?;

        fbegin(&file)?;
        rewrite(1)?;
        has_lost(&file, &map, &content, &[])?;
        fabort(&file)?;
        has_lost(&file, &map, &content, &[1])?;

        // The second write would otherwise go in place, to the block that the first one took.
        fbegin(&file)?;
        rewrite(1)?;
        poison(&file, 1)?;
        rewrite(1)?;
        file.sync_all()?;
        has_lost(&file, &map, &content, &[])
    })
}

fn a_section_that_lost_a_cached_page_does_not_commit(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(2)?;
    fbegin_repeat(&file)?;
    put(&file, 0, b"both")?;
    put(&file, PAGE, b"or neither")?;
    poison(&file, 1)?;
    fails(file.sync_all(), Errno::IO);
    fails(amfs_abi::commit(&[file.as_fd()]), Errno::IO);
    fabort(&file)?;

    put(&file, 8, b"next")?;
    content[8..12].copy_from_slice(b"next");
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

/// Only the dirty bit of the entry tells that the page had changed.
fn nor_does_one_that_lost_a_hot_page(volume: &Volume) -> Outcome {
    for start in IN_SECTIONS {
        let hot = start()?;
        let content = fs::read(FILE)?;
        hot.map.store(0, 7);
        hot.map.store(AT, 7);
        // The process that reports the failure gets a signal.
        fork(|| poison(&hot.file, AT / PAGE))?.join()?;
        fails(hot.file.sync_all(), Errno::IO);
        volume.cut_power(hot)?;
        holds(FILE, &content)?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

/// The memory under the page fails, and its copy in the cache is sound.
fn a_commit_heals_the_block_of_a_hot_page(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let hot = IN_SECTIONS[1]()?;
        let lost = place(&hot.file, AT / PAGE)?;
        fail_memory(lost)?;
        hot.map.store(AT, 7);
        let content = fs::read(FILE)?;
        hot.file.sync_all()?;
        assert_ne!(place(&hot.file, AT / PAGE)?, lost);
        volume.cut_power(hot)?;
        holds(FILE, &content)
    })
}

fn blocks_are_retired(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let (file, _) = sample(4)?;
        let bad = place(&file, 2)?;
        poison(&file, 2)?;
        resize(&file, 0)?;
        drop(file);
        for _ in 0..2 {
            let file = open(FILE)?;
            let len = fill(&file, FILLER)?;
            holds(FILE, &vec![FILLER; len])?;
            let takes_it = |start: usize, len| (start..start + len).contains(&bad);
            assert!(!extents(&file)?.iter().any(|e| takes_it(e.physical, e.len)));
            resize(&file, 0)?;
            drop(file);
            volume.remount()?;
        }
        Ok(())
    })
}

fn the_drivers_list_counts(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let (file, content) = sample(8)?;
        assert_eq!(place(&file, 5)?, place(&file, 3)? + 2 * PAGE);
        list_as_bad(place(&file, 1)? + 1024, 512)?;
        list_as_bad(place(&file, 3)?, 3 * PAGE)?;
        drop(file);
        volume.remount()?;

        let file = open(FILE)?;
        let map = Mapping::shared(&file, content.len())?;
        has_lost(&file, &map, &content, &[1, 3, 4, 5])?;
        put(&file, 0, &content)?;
        has_lost(&file, &map, &content, &[])
    })
}

fn a_lost_inode_block_costs_only_its_files(volume: &Volume) -> Outcome {
    const SLOTS: u64 = 16;
    with_poison(volume, || {
        let mut blocks = Vec::new();
        for name in 0..50 {
            blocks.push(create(name.to_string(), b"kept")?.metadata()?.ino() / SLOTS);
        }
        // The last one has free slots, which must not be offered.
        let bad = blocks[49];
        list_as_bad(bad as usize * PAGE, 512)?;
        volume.remount()?;
        for (name, block) in blocks.into_iter().enumerate() {
            match block == bad {
                true => fails(fs::read(name.to_string()), Errno::IO),
                false => holds(name.to_string(), b"kept")?,
            }
        }
        for name in 50..70 {
            create(name.to_string(), b"new")?;
        }
        Ok(())
    })
}

fn a_record_for_a_lost_block_leaves_the_volume_writable(volume: &Volume) -> Outcome {
    with_poison(volume, || {
        let (file, content) = sample(2)?;
        let bad = place(&file, 0)?;
        drop(file);
        volume.unmount()?;
        // The record stays in the journal, as after a power cut in a small overwrite.
        run("amfs-interrupt", &[DEVICE, FILE, "100"])?;
        list_as_bad(bad, 512)?;
        volume.mount()?;

        let file = open(FILE)?;
        has_lost(
            &file,
            &Mapping::shared(&file, content.len())?,
            &content,
            &[0],
        )?;
        put(&file, 0, &content)?;
        holds(FILE, &content)
    })
}
