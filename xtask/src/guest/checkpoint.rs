//! A guest that was saved before it had seen its devices. Under TCG, starting from that takes a
//! fraction of a boot.

use anyhow::{ensure, Result};

use super::{quote, Ending, Guest, Image, Spec, Volume};
use crate::host::Scratch;

/// Keeps the two images out of the saved state.
const WITHOUT_IMAGES: &str = "migrate_set_capability x-ignore-shared on";

pub struct Checkpoint<'a> {
    spec: Spec<'a>,
    dir: Scratch,
}

impl<'a> Checkpoint<'a> {
    /// `spec` must be for AMFS, with both images and no share. Each guest that [resumes](Self::resume) mounts the
    /// volume and runs `command`, whose first word is one of the workspace's programs. It has only
    /// that program and `amfs`.
    pub fn new(spec: Spec<'a>, command: &str) -> Result<Self> {
        let has_images = spec.image.is_some() && spec.spare_image.is_some();
        ensure!(has_images, "a checkpoint needs an image for each device");
        let program = command.split(' ').next().unwrap_or_default();
        // QEMU saves no guest that has a share mounted, nor what it wrote to its root disk. The
        // devices are blank until the guest resumes.
        let script = format!(
            "cp /opt/amfs/bin/{{amfs,{program}}} /tmp
             PATH=/tmp:$PATH
             umount /opt/amfs /run/guest
             mount -o remount,ro /
             echo parked
             while cmp --silent --bytes=512 /dev/pmem0 /dev/zero; do :; done
             mount -t amfs /dev/pmem0 /mnt/amfs
             cd /mnt/amfs
             {command}"
        );
        let [size, spare] = spec.devices()?;
        let (blank, blank_spare) = (Image::temporary(size)?, Image::temporary(spare)?);
        let parking = spec.clone().image(&blank).spare_image(&blank_spare);
        let script = format!("exec bash -e -c {}", quote(script));
        let mut guest = parking.volume(Volume::Untouched).boot(&script)?;
        guest.wait_for("parked")?;

        let checkpoint = Self {
            spec,
            dir: Scratch::new()?,
        };
        guest.tell_qemu(WITHOUT_IMAGES)?;
        guest.tell_qemu("migrate_set_parameter max-bandwidth 10G")?;
        guest.tell_qemu(&format!("migrate {}", checkpoint.address()))?;
        guest.tell_qemu("quit")?;
        let outcome = guest.wait()?;
        let has_quit = outcome.ending == Ending::Crashed && outcome.complaint.is_none();
        ensure!(
            has_quit && checkpoint.dir.path().join("state").exists(),
            "QEMU did not save the guest\n{}",
            outcome.transcript(80)
        );
        Ok(checkpoint)
    }

    /// Starts a new QEMU on the images as they are now.
    pub fn resume(&self) -> Result<Guest> {
        let mut guest = Guest::await_state(&self.spec)?;
        guest.tell_qemu(WITHOUT_IMAGES)?;
        guest.tell_qemu(&format!("migrate_incoming {}", self.address()))?;
        Ok(guest)
    }

    /// Each QEMU runs in a scratch directory too. A relative path needs no quoting.
    fn address(&self) -> String {
        let name = self.dir.path().file_name().unwrap_or_default();
        format!("file:../{}/state", name.to_string_lossy())
    }
}
