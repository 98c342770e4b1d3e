// SPDX-License-Identifier: GPL-2.0

//! The operations on a mounted volume as a whole: `struct super_operations`.

use crate::{
    acl, attr,
    device::OnError,
    section,
    state::{InodeExt, Locked, DEFAULT_PREFAULT},
    Amfs, Inode, SuperBlock,
};
use amfs_core::format::{FANOUT, NAME_MAX};
use amfs_vfs::{
    super_operations::{self, Usage},
    task,
};
use core::sync::atomic::Ordering::Relaxed;
use kernel::{prelude::*, seq_file::SeqFile, seq_print};

impl super_operations::Operations for Amfs {
    /// Only times wait for writeback: the access time, and those of writes to special files.
    fn write_inode(inode: &Inode) -> Result {
        attr::store_times(inode)
    }

    fn evict(inode: &Inode) {
        // Reclaim must not wait for a thaw: the freeze may be waiting for a lock that it holds.
        let unfrozen = (inode.links() == 0).then(|| {
            if task::is_reclaiming() {
                inode.super_block().try_start_intwrite()
            } else {
                Some(inode.super_block().start_intwrite())
            }
        });
        let mut locked = Locked::unused(inode);
        acl::forget(inode);
        if inode.data().content.was_mapped.load(Relaxed) {
            inode.volume().pins.remove_inode();
        }
        // An inode that cannot be deleted now stays on the orphan list for the next mount.
        match unfrozen {
            Some(None) => inode.core().forget(&mut locked),
            _ => _ = inode.core().evict(&mut locked),
        }
    }

    fn sync(volume: &SuperBlock) -> Result {
        volume.data().check_durable()?;
        section::check_nothing_stranded(volume)
    }

    fn freeze(volume: &SuperBlock) {
        volume.data().mark_before_pause();
    }

    /// The next mount may be read-only. A mount that has given no mark takes none now, or it would
    /// displace one that has.
    fn unmount(volume: &SuperBlock) {
        if cfg!(debug_assertions) {
            volume.data().core.assert_idle();
        }
        if volume.data().core.has_given_mark() {
            volume.data().mark_before_pause();
        }
    }

    fn usage(volume: &SuperBlock) -> Usage {
        let usage = volume.data().core.usage_if(volume.data().may_demote());
        // A file as large as the free space must fit, with the nodes of its tree.
        let for_data = |blocks: u64| blocks - blocks.div_ceil(FANOUT);
        Usage {
            blocks: for_data(usage.blocks),
            free_blocks: for_data(usage.free_blocks),
            inodes: usage.inodes.saturating_add(usage.free_inodes),
            free_inodes: usage.free_inodes,
            max_name: NAME_MAX,
        }
    }

    fn show_options(volume: &SuperBlock, output: &SeqFile) {
        let prealloc = volume.data().core.prealloc();
        seq_print!(output, ",prealloc={}", format_args!("{prealloc}"));
        let prefault = volume.data().prefault();
        if prefault != DEFAULT_PREFAULT {
            seq_print!(output, ",prefault={}", prefault);
        }
        if !volume.data().maps_blocks() {
            seq_print!(output, ",mmap=copy");
        }
        volume.data().acl_settings.show(output);
        if let Some(cold) = &volume.data().media().cold {
            super_operations::show_option(output, c"cold", &cold.path);
        }
        if volume.data().media().is_degraded {
            seq_print!(output, ",degraded");
        }
        if let Some(tiering) = &volume.data().tiering {
            tiering.settings.show(output);
        }
        let policy = &volume.data().media().policy;
        if policy.action() != OnError::default() {
            seq_print!(output, ",errors={}", policy.action().name());
        }
        if policy.has_stopped() {
            seq_print!(output, ",emergency_ro");
        }
    }

    fn shut_down(volume: &SuperBlock) {
        volume.data().shut_down();
    }
}
