// SPDX-License-Identifier: GPL-2.0

//! Superblocks, the journal and the bitmaps, and damage anywhere.

use crate::sample::{wrong, Sample, CROWD};
use amfs_core::check::{check, Count, Problem, MAX_FINDINGS};
use amfs_core::format::{
    struct_checksum, LaneState, Map, OpHeader, RecordHeader, Superblock, BACKUP_SUPERBLOCK,
    JOURNAL_START, STATE_BLOCK, SUPERBLOCK,
};
use amfs_core::{Addr, Block, Media, MountError, BLOCK_BYTES, BLOCK_SIZE};
use amfs_host::{Host, Image};
use zerocopy::{FromZeros, IntoBytes};

const FREE: Block = Block(6000);

#[test]
fn the_sample_is_clean() {
    let report = Sample::new().check();
    assert_eq!(report.findings, []);
    assert_eq!((report.inodes, report.orphans), (CROWD + 10, 2));
    assert!(!report.replayed_journal);
}

#[test]
fn a_blank_device_is_no_volume() {
    let outcome = check::<Host>(Image::in_memory(16 << 20));
    assert_eq!(outcome.unwrap_err(), MountError::Unformatted);
}

#[test]
fn a_lost_superblock_is_replaced_by_its_backup() {
    let sample = Sample::new();
    sample.image.zero(SUPERBLOCK.addr(), BLOCK_SIZE);
    sample.finds_only(None, Problem::BadSuperblock(MountError::OnlyBackup));
    assert_eq!(sample.check().inodes, CROWD + 10);
}

#[test]
fn bad_backup_and_then_both() {
    let sample = Sample::new();
    sample.flip(BACKUP_SUPERBLOCK.addr() + 50);
    sample.finds_only(
        None,
        Problem::BadBackupSuperblock(MountError::BadSuperblock),
    );
    sample.flip(SUPERBLOCK.addr() + 50);
    sample.finds(None, Problem::BadSuperblock(MountError::BadSuperblock));
}

#[test]
fn backup_of_another_volume() {
    let sample = Sample::new();
    sample.edit_sealed(BACKUP_SUPERBLOCK.addr(), 0, |backup: &mut Superblock| {
        backup.uuid[0] ^= 1
    });
    sample.finds_only(None, Problem::SuperblocksDiffer);
}

#[test]
fn root_that_is_a_file() {
    let sample = Sample::new();
    for block in [SUPERBLOCK, BACKUP_SUPERBLOCK] {
        sample.edit_sealed(block.addr(), 0, |found: &mut Superblock| {
            found.root = sample.file.0.into()
        });
    }
    sample.finds(sample.file, Problem::BadRoot);
}

#[test]
fn volume_state() {
    let sample = Sample::new();
    sample.flip(STATE_BLOCK.addr() + 70);
    sample.finds_damage(None, "volume state");
}

#[test]
fn inode_total() {
    let sample = Sample::new();
    sample.edit(JOURNAL_START.addr(), |lane: &mut LaneState| {
        lane.inodes += 1
    });
    sample.finds_only(None, wrong(Count::Inodes, CROWD + 11, CROWD + 10));
}

/// Leaves a whole record in lane 0, which stores `word` at `at`.
fn leave_record(sample: &Sample, at: Addr, word: u64) -> Addr {
    let op = OpHeader {
        kind: OpHeader::STORE.into(),
        len: 8.into(),
        subject: at.0.into(),
    };
    let mut header = RecordHeader::new_zeroed();
    header.len = ((size_of::<RecordHeader>() + size_of::<OpHeader>() + 8) as u32).into();
    let record = [header.as_bytes(), op.as_bytes(), &word.to_le_bytes()].concat();
    let place = JOURNAL_START.addr() + size_of::<LaneState>() as u64;
    sample.image.store(place, &record);
    sample
        .image
        .store(place, struct_checksum::<Host>(0, &*record).as_bytes());
    place
}

#[test]
fn the_journal_is_replayed_unless_it_is_torn() {
    let sample = Sample::new();
    let at = sample.root_slot(sample.file, 0);
    let record = leave_record(&sample, at, sample.get(at));
    sample.flip(at);
    let report = sample.check();
    assert!(report.replayed_journal && report.is_clean(), "{report:?}");

    sample.flip(record);
    sample.finds_damage(sample.file, "bad pointer");
}

#[test]
fn journal_record_that_stores_to_the_superblock() {
    let sample = Sample::new();
    leave_record(&sample, SUPERBLOCK.addr(), 0);
    sample.finds_damage(None, "impossible operation");
}

#[test]
fn leaked_blocks_are_joined_across_words() {
    let sample = Sample::new();
    (0..100).for_each(|index| sample.toggle(Map::Used, FREE + index));
    sample.finds_only(None, Problem::Leaked(FREE..FREE + 100));
}

#[test]
fn data_block_marked_as_free() {
    let sample = Sample::new();
    let block = sample.first_block(sample.file);
    sample.toggle(Map::Used, block);
    sample.finds_only(None, Problem::MarkedFree(block..block + 1));
}

#[test]
fn journal_marked_as_free() {
    let sample = Sample::new();
    sample.toggle(Map::Used, JOURNAL_START);
    sample.finds_damage(None, "fixed structure");
}

#[test]
fn findings_beyond_the_limit_are_counted() {
    let sample = Sample::new();
    (0..MAX_FINDINGS as u64 + 5).for_each(|index| sample.toggle(Map::Used, FREE + 2 * index));
    let report = sample.check();
    assert_eq!((report.findings.len(), report.omitted), (MAX_FINDINGS, 5));
}

/// Whatever the damage, the check ends, stays inside the device, and can say what it found.
#[test]
fn random_damage() {
    let sample = Sample::new();
    let words: Vec<Addr> = (0..sample.image.size() / BLOCK_BYTES)
        .flat_map(|block| {
            let start = Block(block).addr();
            let words = (0..).zip(sample.get::<[u64; BLOCK_SIZE / 8]>(start));
            words
                .filter(|&(_, word)| word != 0)
                .map(move |(index, _)| start + index * 8)
        })
        .collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut noticed = 0;
    for _ in 0..500 {
        let image = sample.image.snapshot();
        for _ in 0..random.usize(1..20) {
            let [at, other] = [(); 2].map(|()| words[random.usize(..words.len())]);
            let value = match random.u8(..3) {
                0 => sample.get::<u64>(at) ^ (1 << random.u32(..64)),
                1 => sample.get(other),
                _ => random.u64(..),
            };
            image.store(at, value.as_bytes());
        }
        let report = check::<Host>(image).unwrap();
        for finding in &report.findings {
            assert!(
                !finding.to_string().contains("outside the device"),
                "{finding}"
            );
        }
        noticed += usize::from(!report.is_clean());
    }
    // File data has no checksum, so a few rounds do no harm that can be seen.
    assert!(noticed > 450, "{noticed}");
}
