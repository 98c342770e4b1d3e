// SPDX-License-Identifier: GPL-2.0

//! Mounts and remounts, and their options.

use crate::{
    device::{mount_errno, Cold, Media, OnError},
    iget,
    state::{AclOptions, Core, TierOptions, Tiering, Volume},
    Amfs, Inode, SuperBlock,
};
use amfs_core::{
    format::{LINK_MAX, MAX_FILE_SIZE},
    Kind, MountError, Prealloc, BLOCK_SIZE,
};
use amfs_vfs::{
    fs_context::{self, Log, Parameter},
    random,
    super_block::{NewSuperBlock, Properties},
    uapi::AMFS_SUPER_MAGIC,
};
use kernel::{page::PAGE_SIZE, prelude::*, sync::aref::ARef};

kernel::static_assert!(BLOCK_SIZE == PAGE_SIZE);

/// The options that a mount or a remount names. The others keep their values.
#[derive(Default)]
pub(crate) struct Options {
    prefault: Option<u64>,
    maps_blocks: Option<bool>,
    prealloc: Option<Prealloc>,
    errors: Option<OnError>,
    acl: AclOptions,
    tier: TierOptions,
}

/// Gives a volume its options, and lets it be changed or not.
fn configure(volume: &Volume, options: &Options, read_only: bool) -> Result<(), MountError> {
    if read_only {
        volume.mark_before_pause();
        volume.core.make_read_only();
    } else if volume.core.check_writable().is_err() {
        let mut epoch = [0; size_of::<u64>()];
        random::fill(&mut epoch);
        volume.core.make_writable(u64::from_ne_bytes(epoch))?;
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
        tiering.watch(&volume.core);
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

    fn parse(options: &mut Options, parameter: &Parameter<'_>, log: &Log) -> Result {
        let needs = |what: &str| log.fail(EINVAL, fmt!("{}", what));
        match parameter.key {
            b"prefault" => {
                let size = parameter.size();
                options.prefault =
                    Some(size.ok_or_else(|| needs("prefault needs a size, such as 0, 64M or 2G"))?);
            }
            b"mmap" => {
                options.maps_blocks = Some(match parameter.text() {
                    Some(b"direct") => true,
                    Some(b"copy") => false,
                    _ => return Err(needs("mmap needs direct or copy")),
                });
            }
            b"prealloc" => {
                let text = parameter.text().unwrap_or_default();
                let prealloc = Prealloc::parse(text).map_err(|error| {
                    let text = text.escape_ascii();
                    log.fail(
                        EINVAL,
                        fmt!("{}", format_args!("bad prealloc={text}: {error}")),
                    )
                });
                options.prealloc = Some(prealloc?);
            }
            b"errors" => {
                let action = parameter.text().and_then(OnError::named);
                options.errors = Some(
                    action.ok_or_else(|| needs("errors needs remount-ro, continue or panic"))?,
                );
            }
            // Lines of fstab that were written for ext4 ask for these, and AMFS always has them.
            b"user_xattr" => {}
            b"dax" if matches!(parameter.text(), None | Some(b"always")) => {}
            b"dax" => return Err(needs("AMFS always uses DAX: leave the option dax out")),
            // A remount passes back all that /proc/mounts shows.
            b"emergency_ro" => {}
            _ => (options.acl.parse(parameter))
                .or_else(|| options.tier.parse(parameter))
                .ok_or(ENOPARAM)?
                .map_err(needs)?,
        }
        Ok(())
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
        let tiering = pairing.map(|_| Tiering::new(new, &core));
        new.describe(&Properties {
            magic: AMFS_SUPER_MAGIC,
            max_file_size: MAX_FILE_SIZE,
            max_links: LINK_MAX,
            uuid: core.uuid(),
        })?;
        Ok(Volume::new(core, tiering.transpose()?))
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
