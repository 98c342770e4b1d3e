//! Finds out what a power cut can do to a volume.
//!
//! A [`Device`] takes stores, flushes and fences: from the core itself in `fs/core/tests/model`,
//! and from the record of a guest in `tests/trace`. An [`Explorer`] then tries the images that it
//! could be left with. A violation is a panic.

#![forbid(unsafe_code)]

mod device;
mod explorer;
mod image;
mod moment;
pub mod observe;
pub mod sites;
pub mod state;

use amfs_core::check::check;
use amfs_core::tier::{Mismatch, Pairing};
use amfs_core::{mkfs, Block, Media, MkfsOptions, BLOCK_BYTES, BLOCK_SIZE};

pub use device::Device;
pub use explorer::{Expected, Explorer};
pub use image::Image;
pub use moment::Luck;

pub type Simulated = amfs_host::Host<Device>;
pub type Volume = amfs_core::Volume<Simulated>;

/// An empty volume, the same each time, on a device that held garbage.
pub fn format(blocks: usize) -> Device {
    format_with(blocks, MkfsOptions::default())
}

pub fn format_with(blocks: usize, options: MkfsOptions<'_>) -> Device {
    let device = Device::new(Image::garbage(blocks));
    let mkfs_options = MkfsOptions {
        hash_key: [1, 2],
        ..options
    };
    mkfs::<Simulated>(&device, &mkfs_options).unwrap();
    device
}

/// Gives a volume a cold device, which held garbage too.
pub fn add_cold(device: &Device, blocks: u64) {
    let cold = (blocks * BLOCK_BYTES, [1; 16], &b"cold"[..]);
    let label = |pairing: &Pairing| {
        let mut header = [0; BLOCK_SIZE];
        pairing.write_header::<Simulated>(&mut header);
        device.write_cold(Block::COLD, &header).is_ok() && device.flush_cold().is_ok()
    };
    amfs_core::offline::attach::<Simulated>(device.clone(), cold, label).unwrap();
}

/// Whether a mount of `volume` would accept the cold device in `image`.
pub fn check_cold(volume: &Volume, image: &Image) -> Result<(), Mismatch> {
    let pairing = volume.pairing().expect("the volume has a cold device");
    pairing.check::<Simulated>(image.cold(Block::COLD), pairing.blocks * BLOCK_BYTES)
}

pub fn mount(device: Device) -> Volume {
    let volume = Volume::open(device, true).unwrap();
    if volume.pairing().is_some() {
        let accepted = check_cold(&volume, &volume.media().visible());
        assert_eq!(accepted, Ok(()), "the mount refuses the cold device");
    }
    volume.make_writable(1).unwrap();
    volume
}

pub fn fsck(image: &Image) {
    let report = check::<Simulated>(Device::new(image.clone())).unwrap();
    let findings: Vec<String> = report.findings.iter().map(ToString::to_string).collect();
    assert!(report.is_clean(), "the checker finds {findings:#?}");
}
