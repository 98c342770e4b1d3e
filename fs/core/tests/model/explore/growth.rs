//! Crashes while a volume grows, and while it records an error.

use amfs_core::format::{GROUP_BLOCKS, MIN_BLOCKS};
use amfs_core::tier::Tier;
use amfs_core::{error_record, Block, Kind, MkfsOptions, NewInode, Time, BLOCK_BYTES};
use amfs_explorer::{
    add_cold, format_with, mount, observe, Device, Explorer, Luck, Simulated, Volume,
};
use amfs_host::Host;

use super::{effort, report};

const NOTHING: Luck = Luck {
    percent: 0,
    seed: 0,
};

/// Creates a file and an orphan in each of the first `lanes`, and fills the file.
fn use_lanes(volume: &Volume, lanes: usize, mut follow: impl FnMut()) {
    let (now, mut root) = (Time::default(), volume.load(volume.root()).unwrap());
    let new = NewInode {
        mode: Kind::Regular.mode(),
        ..NewInode::default()
    };
    for cpu in 0..lanes {
        <Host>::set_cpu(cpu);
        let name = format!(
            "{} {cpu}",
            volume.size(Tier::Fast) + volume.size(Tier::Cold)
        );
        let space = volume.reservation();
        let mut file = volume
            .create(&space, &mut root, name.as_bytes(), &new, now)
            .unwrap();
        follow();
        volume
            .write(&space, &mut file, 0, name.len(), &mut name.as_bytes(), now)
            .unwrap();
        follow();
        volume.release_window(&mut file);
        volume.create_orphan(&space, &new, now).unwrap();
    }
    <Host>::set_cpu(0);
}

/// The steps change only the size, then the journal and the bitmaps, and then both sizes of a cold bitmap.
pub fn explore_growth() -> u64 {
    let options = MkfsOptions {
        bytes: Some(MIN_BLOCKS * BLOCK_BYTES),
        ..MkfsOptions::default()
    };
    let device = format_with((GROUP_BLOCKS + MIN_BLOCKS) as usize, options);
    add_cold(&device, MIN_BLOCKS);
    let volume = mount(device.clone());
    use_lanes(&volume, 4, || {});
    // With fewer, no outcome might tear both superblocks at once.
    let outcomes = 24.max(6 * effort());
    let mut explorer = Explorer::new(&device, observe::volume(&volume), outcomes, 1);
    explorer.second_crash_odds = 4;

    for (tier, blocks, lanes) in [
        (Tier::Fast, MIN_BLOCKS + 7, 4),
        (Tier::Fast, GROUP_BLOCKS + MIN_BLOCKS, 9),
        (Tier::Cold, 2 * MIN_BLOCKS, 9),
        (Tier::Cold, 2 * GROUP_BLOCKS, 9),
    ] {
        let (bytes, free) = (blocks * BLOCK_BYTES, volume.tier_usage(tier).free);
        match tier {
            Tier::Fast => volume.grow(bytes),
            Tier::Cold => volume.grow_cold(bytes, |pairing| volume.label_cold(pairing)),
        }
        .unwrap();
        assert!(volume.tier_usage(tier).free > free);
        explorer.follow(&device, observe::volume(&volume));

        // Nothing is left to recover, so a read-only device would do.
        let image = device.after_cut(NOTHING);
        let found = Volume::open(Device::new(image.clone()), false).unwrap();
        assert_eq!((found.size(tier), found.lanes()), (bytes, lanes));
        if tier == Tier::Cold {
            let last = image.cold(Block::COLD + (blocks - 1));
            assert_eq!(
                found
                    .pairing()
                    .unwrap()
                    .check_backup::<Simulated>(last, bytes),
                Ok(())
            );
        }
    }
    use_lanes(&volume, 9, || {
        explorer.follow(&device, observe::volume(&volume))
    });
    volume.assert_idle();
    explorer.states
}

pub fn explore_error_record() {
    let device = format_with(MIN_BLOCKS as usize, MkfsOptions::default());
    error_record::add(&device, 1, format_args!("one")).unwrap();
    error_record::add(&device, 2, format_args!("{:200}", "two\n")).unwrap();
    let record = error_record::read(&Device::new(device.after_cut(NOTHING))).unwrap();
    assert_eq!(record.count.get(), 2);
    assert_eq!(record.first.text().to_string(), "one");
    assert_eq!(record.last.text().to_string().trim_end(), "two\\n");
}

#[test]
fn growth_of_both_tiers() {
    report(explore_growth());
}

#[test]
fn a_recorded_error_is_durable() {
    explore_error_record();
}
