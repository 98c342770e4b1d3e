// SPDX-License-Identifier: GPL-2.0

//! Volumes with a cold device.

use crate::sample::{wrong, Sample, NOW};
use amfs_core::check::{Count, Problem};
use amfs_core::format::{Pointer, Superblock, FANOUT, GROUP_BLOCKS, SUPERBLOCK};
use amfs_core::offline::{self, attach, detach, AttachError};
use amfs_core::repair::{repair, repair_with, ColdData, Lost};
use amfs_core::{Block, Continuity, Ino, Media, Page, Storage, Volume, BLOCK_BYTES};
use amfs_host::{Host, Image};
use std::sync::{Arc, Mutex};
use zerocopy::IntoBytes;

const COLD_BLOCKS: u64 = 2 * GROUP_BLOCKS + 5;
/// The pages of `tagged` that are cold: more than the persistent memory has blocks.
const PAGES: u64 = 10_000;

fn add(image: &Image) -> Result<(), AttachError> {
    let device = (COLD_BLOCKS * BLOCK_BYTES, [1; 16], &b"/dev/cold"[..]);
    attach::<Host>(image.clone(), device, |_| true)
}

/// The sample, and the first cold block of `tagged`.
fn tiered() -> (Sample, Block) {
    let sample = Sample::new();
    add(&sample.image).unwrap();
    let volume = Volume::<Host>::open(sample.image.clone(), true).unwrap();
    volume.make_writable(2).unwrap();
    let mut tagged = volume.load(sample.tagged).unwrap();
    (volume.allocate(
        &volume.reservation(),
        &mut tagged,
        0..PAGES * BLOCK_BYTES,
        false,
        NOW,
    ))
    .unwrap();
    match volume.map_blocks(&tagged, Page(0), 1).unwrap().storage {
        Storage::Unwritten(block) if block.is_cold() => (sample, block),
        other => panic!("{other:?}"),
    }
}

/// Points the first page of an inode whose root is a leaf, or a block, somewhere else.
fn redirect(sample: &Sample, ino: Ino, block: Block) {
    let (mut node, pointer) = (
        Pointer(sample.record(ino).data.get()),
        Pointer::new(block, 0, false),
    );
    if node.level() == 0 {
        return sample.edit_inode(ino, |record| record.data = pointer.0.into());
    }
    while node.level() > 1 {
        node = Pointer(sample.get(node.block().addr()));
    }
    let at = node.block().addr();
    if let Some(first) = Pointer(sample.get(at)).first_of_extent() {
        let nth = |index| Pointer::new(first.block() + index, 0, first.is_unwritten()).0;
        (sample.image).store(at, Vec::from_iter((0..FANOUT).map(nth)).as_bytes());
    }
    sample.image.store(at, pointer.0.as_bytes());
}

#[test]
fn cold_blocks_are_counted_and_compared_with_their_bitmap() {
    let (sample, block) = tiered();
    let report = sample.check();
    assert_eq!((report.findings.len(), report.used_cold_blocks), (0, PAGES));
    let map = Block(sample.get::<Superblock>(SUPERBLOCK.addr()).cold_map.get());
    sample.flip(map.addr() + 2 * BLOCK_BYTES);
    let last_group = Block::COLD + 2 * GROUP_BLOCKS;
    sample.finds_only(None, Problem::Leaked(last_group..last_group + 1));
    sample.image.zero(map.addr(), 3 * BLOCK_BYTES as usize);
    let first = sample.check().findings.remove(0).to_string();
    assert!(first.starts_with("cold blocks "), "{first}");
    assert!(sample.check().findings.iter().any(|finding| {
        matches!(&finding.problem, Problem::MarkedFree(blocks) if blocks.contains(&block))
    }));
    assert_eq!(repair::<Host>(&sample.image, NOW).unwrap().losses, []);
}

#[test]
fn the_count_of_an_inode_is_checked() {
    let (sample, _) = tiered();
    sample.edit_inode(sample.tagged, |record| record.cold -= 1);
    sample.finds_only(sample.tagged, wrong(Count::ColdBlocks, PAGES - 1, PAGES));
}

#[test]
fn a_cold_block_in_two_files_stays_with_one() {
    let (sample, block) = tiered();
    redirect(&sample, sample.file, block);
    sample.finds(sample.tagged, Problem::SharedBlock(block));
    let losses = repair::<Host>(&sample.image, NOW).unwrap().losses;
    assert_eq!(
        Vec::from_iter(losses.into_iter().map(|loss| loss.what)),
        [Lost::Bytes(0..BLOCK_BYTES)]
    );
}

/// Makes the first page of `tagged` count as written. The others only have their blocks.
fn with_cold_data() -> Sample {
    let (sample, block) = tiered();
    redirect(&sample, sample.tagged, block);
    sample
}

#[test]
fn a_lost_or_outdated_device_costs_only_what_was_written_to_it() {
    for (choice, expected, cold_blocks) in [
        (
            ColdData::Drop,
            [Lost::ColdDevice, Lost::Bytes(0..BLOCK_BYTES)],
            0,
        ),
        (
            ColdData::Distrust,
            [Lost::ColdGeneration, Lost::ColdCertainty],
            COLD_BLOCKS,
        ),
    ] {
        let sample = with_cold_data();
        let open = || Volume::<Host>::open(sample.image.clone(), true).unwrap();
        let mark = open().latest_mark();
        let outcome = repair_with::<Host>(&sample.image, NOW, choice).unwrap();
        assert_eq!(outcome.losses[1].path, b"/tagged");
        assert_eq!(
            Vec::from_iter(outcome.losses.into_iter().map(|loss| loss.what)),
            expected
        );
        assert_eq!(
            (outcome.report.findings, outcome.report.cold_blocks),
            (vec![], cold_blocks)
        );
        // A replica has what the volume has lost, and must not follow it.
        assert_eq!(open().continuity(Some(mark)), Continuity::Loss);
    }
}

#[test]
fn an_interrupted_drop_can_be_run_again() {
    let (sample, states) = (with_cold_data(), Arc::new(Mutex::new(Vec::new())));
    let seen = states.clone();
    let keep = move |image: &Image| seen.lock().unwrap().push(image.snapshot());
    let image = sample.image.clone().with_observer(keep);
    let whole = repair_with::<Host>(&image, NOW, ColdData::Drop)
        .unwrap()
        .report;
    assert!(states.lock().unwrap().len() > 10);
    for image in states.lock().unwrap().iter() {
        let report = repair_with::<Host>(image, NOW, ColdData::Drop)
            .unwrap()
            .report;
        assert_eq!(report.findings, []);
        assert_eq!(
            (report.inodes, report.used_blocks, report.cold_blocks),
            (whole.inodes, whole.used_blocks, 0)
        );
    }
}

#[test]
fn only_a_regular_file_has_cold_blocks_and_none_has_a_header() {
    for pick in [
        |sample: &Sample| sample.outer,
        |sample: &Sample| sample.link,
    ] {
        let (sample, _) = tiered();
        redirect(&sample, pick(&sample), Block::COLD + (COLD_BLOCKS - 2));
        sample.finds(pick(&sample), Problem::StrayPage(Page(0)));
    }
    for number in [0, COLD_BLOCKS - 1, COLD_BLOCKS] {
        let (sample, _) = tiered();
        redirect(&sample, sample.file, Block::COLD + number);
        sample.finds_damage(sample.file, "bad pointer");
    }
    let plain = Sample::new();
    redirect(&plain, plain.file, Block::COLD + 1);
    plain.finds_damage(plain.file, "bad pointer");
}

#[test]
fn a_device_that_holds_data_stays_and_a_second_is_refused() {
    let (sample, _) = tiered();
    assert_eq!(add(&sample.image), Err(AttachError::Present));
    assert_eq!(
        detach::<Host>(sample.image.clone()),
        Err(AttachError::InUse(PAGES * BLOCK_BYTES))
    );
}

#[test]
fn an_interrupted_addition_or_removal_is_repaired_for_nothing() {
    Sample::new().interrupt(|image| {
        add(image).unwrap();
        detach::<Host>(image.clone()).unwrap();
    });
}

#[test]
fn an_interrupted_extension_keeps_the_cold_blocks() {
    let (sample, _) = tiered();
    sample.interrupt(|image| {
        for blocks in [COLD_BLOCKS + 1, 9 * GROUP_BLOCKS] {
            let (volume, _) = offline::open::<Host>(image.clone()).unwrap();
            volume.grow_cold(blocks * BLOCK_BYTES, |_| Ok(())).unwrap();
        }
    });
    let report = sample.check();
    assert_eq!(
        (report.used_cold_blocks, report.cold_blocks),
        (PAGES, 9 * GROUP_BLOCKS)
    );
}
