//! A crash during mkfs.

use amfs_core::format::MIN_BLOCKS;
use amfs_core::{mkfs, MkfsOptions};
use amfs_explorer::{fsck, observe, Device, Simulated, Volume};
use amfs_model::CoreVolume;

use super::{effort, report};
use crate::workloads::small_tree;

/// An interrupted mkfs leaves the old volume, none, or the new one.
pub fn explore_mkfs() -> u64 {
    let mut old = CoreVolume::new(MIN_BLOCKS, 0);
    old.run(&small_tree());
    let device = old.device();
    device.take_moments();
    let uuid = [1; 16];
    mkfs::<Simulated>(
        device,
        &MkfsOptions {
            uuid,
            ..MkfsOptions::default()
        },
    )
    .unwrap();
    let (mut states, mut rng) = (0, fastrand::Rng::with_seed(1));
    let moments = device
        .take_moments()
        .into_iter()
        .map(|moment| (moment, false));
    for (moment, is_over) in moments.chain([(device.now(), true)]) {
        for survivors in moment.outcomes(128 * effort(), &mut rng) {
            let image = moment.image(&survivors);
            match Volume::open(Device::new(image.clone()), true) {
                Ok(volume) if volume.uuid() == uuid => {
                    assert_eq!(observe::volume(&volume).len(), 1)
                }
                Ok(volume) => assert!(!is_over && observe::volume(&volume) == old.durable()),
                Err(_) => assert!(!is_over),
            }
            if is_over {
                fsck(&image);
            }
            states += 1;
        }
    }
    states
}

#[test]
fn mkfs_over_a_volume() {
    report(explore_mkfs());
}
