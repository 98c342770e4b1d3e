// SPDX-License-Identifier: GPL-2.0

//! Volumes that have grown, or were stopped while they did.

use crate::sample::{Sample, NOW, SIZE};
use amfs_core::format::{Superblock, GROUP_BLOCKS, LANE_BLOCKS, SUPERBLOCK};
use amfs_core::offline::{self, attach};
use amfs_core::{Block, GrowError, Volume, BLOCK_BYTES};
use amfs_host::{Host, Image};

const GROUP: u64 = GROUP_BLOCKS * BLOCK_BYTES;

fn grow(image: &Image, bytes: u64) -> Result<u64, GrowError> {
    offline::open::<Host>(image.clone())?.0.grow(bytes)
}

fn roomy() -> Sample {
    Sample::on(Image::in_memory(4 * GROUP))
}

#[test]
fn an_interrupted_growth_needs_no_repair() {
    for has_cold in [false, true] {
        let sample = roomy();
        if has_cold {
            attach::<Host>(sample.image.clone(), (GROUP, [1; 16], b""), |_| true).unwrap();
        }
        sample.interrupt(|image| {
            let mut old = SIZE;
            for new in [SIZE + BLOCK_BYTES, GROUP + 7 * BLOCK_BYTES, 4 * GROUP] {
                assert_eq!(grow(image, new), Ok(old));
                old = new;
            }
        });
    }
}

#[test]
fn the_new_space_can_be_used_whatever_it_held() {
    let sample = roomy();
    let first = Block(SIZE / BLOCK_BYTES);
    for index in 0..20 {
        sample.edit((first + index).addr(), |block: &mut [u8; 4096]| {
            block.fill(0xff)
        });
    }
    sample.image.poison(first + 2);
    grow(&sample.image, 4 * GROUP).unwrap();
    assert_eq!(
        sample.get::<Superblock>(SUPERBLOCK.addr()).maps,
        first.0 + 3 + 32 * LANE_BLOCKS
    );

    let volume = Volume::<Host>::open(sample.image.clone(), true).unwrap();
    volume.make_writable(2).unwrap();
    let mut file = volume.load(sample.tagged).unwrap();
    volume
        .allocate(
            &volume.reservation(),
            &mut file,
            0..4 * GROUP - SIZE,
            false,
            NOW,
        )
        .unwrap();
    assert_eq!(sample.check().findings, []);
}

#[test]
fn a_step_too_small_for_the_bitmaps_is_refused() {
    let sample = roomy();
    grow(&sample.image, GROUP).unwrap();
    let refused = grow(&sample.image, GROUP + BLOCK_BYTES);
    assert_eq!(
        refused,
        Err(GrowError::NoRoom((8 * LANE_BLOCKS + 6) * BLOCK_BYTES))
    );
    assert_eq!(sample.check().findings, []);
}
