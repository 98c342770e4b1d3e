// SPDX-License-Identifier: GPL-2.0

//! Mounts and remounts.

use crate::{
    device::{mount_errno, Cold, Media},
    iget,
    options::Options,
    state::{Core, PinWatch, Reclaim, Tiering, Volume},
    Amfs, Inode, SuperBlock,
};
use amfs_core::{
    format::{LINK_MAX, MAX_FILE_SIZE},
    Kind, MountError, BLOCK_SIZE,
};
use amfs_vfs::{
    fs_context::{self, Log},
    fs_parser::Parameter,
    random,
    super_block::{NewSuperBlock, Properties},
    uapi::AMFS_SUPER_MAGIC,
};
use kernel::{page::PAGE_SIZE, prelude::*, sync::aref::ARef};

kernel::static_assert!(BLOCK_SIZE == PAGE_SIZE);

/// Gives a volume its options, and lets it be changed or not.
fn configure(volume: &Volume, options: &Options, read_only: bool) -> Result<(), MountError> {
    let may_record = !read_only && volume.check_alive().is_ok();
    volume.media().reporter.set_may_record(may_record);
    if read_only {
        volume.mark_before_pause();
        volume.core.make_read_only();
    } else if volume.core.check_writable().is_err() {
        let mut epoch = [0; size_of::<u64>()];
        random::fill(&mut epoch);
        (volume.core.make_writable(u64::from_ne_bytes(epoch)))
            .inspect_err(|_| volume.media().reporter.set_may_record(false))?;
    }
    if let Some(prealloc) = options.prealloc {
        volume.core.set_prealloc(prealloc);
    }
    if let Some(bytes) = options.prefault {
        volume.set_prefault(bytes);
    }
    if let Some(value) = options.maps_blocks {
        volume.set_maps_blocks(value);
    }
    volume.acl_settings.apply(&options.acl);
    if let Some(action) = options.errors {
        volume.media().policy.set_action(action);
    }
    if let Some(tiering) = &volume.tiering {
        tiering.settings.apply(&options.tier);
        volume.watch_room();
    }
    Ok(())
}

/// Refuses what the cold device, or the lack of one, rules out.
fn check_cold(media: &Media, name: &CStr, options: &Options, read_only: bool, log: &Log) -> Result {
    let (error, cause) = match media.cold_device() {
        Ok(device) if !read_only && !device.is_writable() => {
            (EROFS, "its cold device is read-only: mount with -o ro")
        }
        Err(_) if !media.is_degraded && options.tier.need_device() => (
            EINVAL,
            "cold, watermark and region need a cold device: amfs tier add gives the volume one",
        ),
        _ => return Ok(()),
    };
    Err(log.fail(error, fmt!("{}: {}", name, cause)))
}

fn refuse(log: &Log, device: &CStr, error: MountError) -> Error {
    log.fail(
        mount_errno(error),
        fmt!("{}: {}", device, format_args!("{error}")),
    )
}

impl fs_context::Operations for Amfs {
    type Options = Options;

    fn parse(options: &mut Options, parameter: &Parameter, log: &Log) -> Result {
        options.parse(parameter, log)
    }

    fn open(
        new: &NewSuperBlock<Self>,
        options: &Options,
        log: &Log,
    ) -> Result<impl PinInit<Volume>> {
        let refuse = |error| refuse(log, new.name(), error);
        let media = Media::open(new, log)?;
        // Only the recovered volume knows which generation its cold device must have.
        let mut core = Core::open(media, new.is_device_writable()).map_err(refuse)?;
        let pairing = core.pairing();
        if let Some(pairing) = &pairing {
            let media = core.media_mut();
            let wanted = (options.tier.cold.as_deref(), options.tier.degraded);
            media.cold = Cold::open(pairing, wanted, new.name(), log)?;
            media.is_degraded = media.cold.is_none();
        }
        check_cold(core.media(), new.name(), options, new.is_read_only(), log)?;
        let tiering = pairing.map(|_| Tiering::new(&core));
        let (reclaim, pins) = (Reclaim::new(new)?, PinWatch::new(new)?);
        new.describe(&Properties {
            magic: AMFS_SUPER_MAGIC,
            max_file_size: MAX_FILE_SIZE,
            max_links: LINK_MAX,
            uuid: core.uuid(),
        })?;
        Ok(Volume::new(core, reclaim, pins, tiering.transpose()?))
    }

    fn mount(volume: &SuperBlock, options: &Options, log: &Log) -> Result<ARef<Inode>> {
        configure(volume.data(), options, volume.is_read_only())
            .map_err(|error| refuse(log, volume.name(), error))?;
        let action = options.errors.unwrap_or_default();
        volume.data().media().policy.set_action(action);
        let root = volume.data().core.root();
        iget::get_named(volume, root, Kind::Directory, root).map_err(|error| {
            log.fail(
                error,
                fmt!(
                    "{}: the root directory cannot be read: run fsck.amfs",
                    volume.name()
                ),
            )
        })
    }

    fn remount(volume: &SuperBlock, options: &Options, read_only: bool, log: &Log) -> Result {
        if !read_only && volume.data().media().policy.has_stopped() {
            return Err(log.fail(
                EROFS,
                fmt!(
                    "{}: the volume is damaged: unmount it and run fsck.amfs",
                    volume.name()
                ),
            ));
        }
        check_cold(
            volume.data().media(),
            volume.name(),
            options,
            read_only,
            log,
        )?;
        configure(volume.data(), options, read_only)
            .map_err(|error| refuse(log, volume.name(), error))
    }
}
