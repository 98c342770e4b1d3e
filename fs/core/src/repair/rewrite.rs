// SPDX-License-Identifier: GPL-2.0

//! Stores what the other passes have decided.
//!
//! Inodes and bitmaps come first. Then the volume can be opened, and its own allocator and journal
//! replace each damaged directory and each damaged set of extended attributes in one step.

use super::{fixed, Loss, Lost, Name, Round};
use crate::acl::{Model, Summary};
use crate::bitmap;
use crate::check::blocks::BlockSet;
use crate::check::{check, Witness};
use crate::directory::bucket::cells_for;
use crate::directory::{Hash, Region};
use crate::error::Result;
use crate::file::CowContext;
use crate::format::{
    struct_checksum, InodeBlockHeader, InodeRecord, LaneState, Map, OrphanLinks, Pointer, CELLS,
    CHANGE_COUNTER_BITS, INODE_SLOTS, XATTR_VALUE_MAX,
};
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::mount_error::MountError;
use crate::platform::{Media, Platform};
use crate::space::{Reservation, ReserveClass};
use crate::tree::Roots;
use crate::units::{Addr, Ino};
use crate::volume::Volume;
use crate::xattr::{XattrIndex, XattrUpdate};
use crate::xattr_name::{Namespace, Xattr};
use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;
use zerocopy::{FromZeros, IntoBytes};

/// Whether media holds something other than `bytes`, or cannot be read.
fn differs(media: &impl Media, at: Addr, bytes: &[u8]) -> bool {
    let mut found = vec![0; bytes.len()];
    media.read(at, &mut found).is_err() || found != bytes
}

/// So many inodes fit in one record, for which a tool waits for its device three times.
const STORES_PER_RECORD: usize = 200;

/// Commits `stores` and empties it.
fn commit_stores<P: Platform>(volume: &Volume<P>, stores: &mut Vec<(Addr, Vec<u8>)>) -> Result {
    if !stores.is_empty() {
        let mut txn = volume.begin()?;
        (stores.drain(..)).try_for_each(|(at, bytes)| txn.store(at, &bytes))?;
        txn.commit();
    }
    Ok(())
}

impl<P: Platform<Media: Witness>> Round<'_, P> {
    pub(super) fn rewrite(&mut self) -> Result<(), MountError> {
        self.store_inodes()?;
        self.store_allocation()?;
        let media = self.volume.media();
        media.take_damage();
        let suspects = check::<P>(media.clone())?.suspects;

        let volume = Volume::<P>::open(media.clone(), true)?;
        volume.make_writable(self.now.seconds as u64 ^ (u64::from(self.now.nanoseconds) << 32))?;
        for (done, (&ino, saved)) in self.inodes.iter().enumerate() {
            media.progress("rebuilding directories", done, self.inodes.len());
            if saved.kind == Kind::Directory && (suspects.contains(&ino) || saved.is_renamed) {
                rebuild_directory(&volume, ino, &saved.names)?;
            }
        }

        // Most inodes were suspect only because their names were missing.
        let has_xattrs = |ino| {
            let record = self.inodes.get(ino).map(|saved| &saved.record);
            record.is_some_and(|it| {
                it.xattrs != 0 || it.xattr_len != 0 || it.acl != Summary::default().encode()
            })
        };
        if suspects.iter().any(has_xattrs) {
            media.take_damage();
            let suspects = check::<P>(media.clone())?.suspects;
            for ino in Vec::from_iter(suspects.iter().filter(|ino| has_xattrs(ino)).copied()) {
                for what in rebuild_xattrs(&volume, ino)? {
                    self.losses.push(Loss {
                        ino: Some(ino),
                        path: self.path(ino),
                        what,
                    });
                }
            }
        }
        Ok(())
    }

    /// Goes through the journal, so that an interruption tears no checksummed structure.
    fn store_inodes(&mut self) -> Result {
        let volume = self.volume;
        let (mut vacant, mut pending) = (Vec::new(), Vec::new());
        for &block in &self.inode_blocks {
            let mut stores = Vec::new();
            let mut used = 1;
            for (&ino, saved) in self
                .inodes
                .range_mut(Ino(block.0 * INODE_SLOTS)..Ino((block.0 + 1) * INODE_SLOTS))
            {
                used |= ino.bit();
                saved.record.checksum = struct_checksum::<P>(ino.0, &saved.record);
                stores.push((
                    ino.addr(),
                    [
                        saved.record.as_bytes(),
                        OrphanLinks::new_zeroed().as_bytes(),
                    ]
                    .concat(),
                ));
            }
            stores.push((
                block.addr(),
                InodeBlockHeader::with_checksum::<P>(block, used)
                    .as_bytes()
                    .into(),
            ));
            stores.retain(|(at, bytes)| differs(volume.media(), *at, bytes));
            if pending.len() + stores.len() > STORES_PER_RECORD {
                commit_stores(volume, &mut pending)?;
            }
            pending.append(&mut stores);
            vacant.extend((used != u16::MAX).then_some(block));
        }
        commit_stores(volume, &mut pending)?;
        self.store_map(
            Map::Inodes,
            &BlockSet::of(volume.geometry(), self.inode_blocks.iter().copied()),
        )?;
        self.store_map(Map::Vacant, &BlockSet::of(volume.geometry(), vacant))
    }

    fn store_allocation(&self) -> Result {
        let volume = self.volume;
        self.store_map(Map::Used, &self.owned)?;
        for lane in 0..volume.geometry().lanes {
            // The lanes do not count the root.
            let inodes = if lane == 0 {
                self.inodes.len() as i64 - 1
            } else {
                0
            };
            let state = LaneState {
                inodes: inodes.into(),
                ..LaneState::new_zeroed()
            };
            volume
                .media()
                .put(volume.geometry().lane_state(lane), state.as_bytes());
        }
        volume.media().fence();
        let newest = self
            .inodes
            .values()
            .map(|saved| saved.record.change.get())
            .max()
            .unwrap_or(0);
        fixed::count_mounts(volume, newest >> CHANGE_COUNTER_BITS, &self.losses)
    }

    fn store_map(&self, map: Map, blocks: &BlockSet) -> Result {
        let (media, geometry) = (self.volume.media(), self.volume.geometry());
        for group in geometry.groups_of(map) {
            bitmap::scan(media, geometry, map, group, |base, found| {
                let word = blocks.word(base);
                if found != word {
                    media.put(geometry.map_word(map, base), &word.to_le_bytes());
                }
                None::<()>
            })?;
        }
        Ok(())
    }
}

/// Gives a directory new buckets that hold just `names`.
fn rebuild_directory<P: Platform>(volume: &Volume<P>, ino: Ino, names: &[Name]) -> Result {
    let old = volume.load(ino)?.record;
    let zero = 0.into();
    let empty = InodeRecord {
        data: zero,
        inline: Default::default(),
        blocks: zero,
        size: zero,
        entries: (names.len() as u64).into(),
        ..old
    };
    let mut dir = Inode::new(ino, Kind::Directory, &empty);
    let reservation = Reservation::unrestricted(volume.allocator());
    let mut cow = CowContext::new(volume, &reservation, &mut dir)?;
    let mut hashed: Vec<(Hash, &Name)> = names
        .iter()
        .map(|name| (volume.hash(&name.bytes), name))
        .collect();
    hashed.sort_by_key(|(hash, _)| hash.0);
    if !hashed.is_empty() {
        add_buckets(&mut cow, Region::ALL, &hashed)?;
    }
    let mut txn = volume.begin()?;
    txn.free_tree(Roots::of(&old))?;
    let mut update = InodeUpdate::new(cow.inode);
    update.is_new = true;
    update.commit(txn, cow.inode)
}

/// Adds buckets for `region`, which holds `names`. They are in the order of their hashes.
fn add_buckets<P: Platform>(
    cow: &mut CowContext<'_, P>,
    region: Region,
    names: &[(Hash, &Name)],
) -> Result {
    if names
        .iter()
        .map(|(_, name)| cells_for(&name.bytes))
        .sum::<usize>()
        > CELLS
    {
        let [low, high] = region.halves()?;
        let (below, above) = names.split_at(names.partition_point(|&(hash, _)| low.contains(hash)));
        add_buckets(cow, low, below)?;
        return add_buckets(cow, high, above);
    }
    let alike = names.chunk_by(|(a, _), (b, _)| a.key(0) == b.key(0));
    let entries = alike.flat_map(|alike| (0..).zip(alike));
    cow.add_bucket(
        region,
        ReserveClass::Grow,
        entries.map(|(ordinal, (_, name))| (&name.bytes[..], ordinal, name.entry)),
    )
}

/// Gives an inode a new tree with the attributes that can be read, and returns the others.
fn rebuild_xattrs<P: Platform>(volume: &Volume<P>, ino: Ino) -> Result<Vec<Lost>> {
    let mut inode = volume.load(ino)?;
    let index = volume.xattr_index(&inode).ok();
    let mut lost = Vec::from_iter(index.is_none().then_some(Lost::Xattrs));
    let (mut values, mut seen, mut summary) = (Vec::new(), BTreeSet::new(), Summary::default());
    for item in index.iter().flat_map(XattrIndex::items) {
        let (name, mut value) = (item.name, vec![0; XATTR_VALUE_MAX]);
        let read = volume.get_xattr(&inode, name, &mut value).and_then(|len| {
            let value = Some(&value[..len]);
            Ok((len, summary.after::<P>(&Xattr { name, value }, inode.kind)?))
        });
        match read {
            _ if name.namespace == Namespace::Conversion => {}
            Ok((len, after)) if seen.insert((name.namespace, name.suffix)) => {
                summary = after;
                values.push((name, value[..len].to_vec()));
            }
            _ if name.namespace >= Namespace::PosixAccess => lost.push(Lost::Acl),
            _ => lost.push(Lost::Xattr(name.suffix.into())),
        }
    }

    let mut update = InodeUpdate::new(&inode);
    let record = &mut update.record;
    (record.xattrs, record.xattr_len, record.xattr_checksum) = Default::default();
    record.acl = Summary::default().encode();
    if summary.model == Model::Rich {
        values.retain(|(name, _)| name.namespace != Namespace::PosixAccess);
    } else if summary.model == Model::Mode && inode.acl_summary().model != Model::Mode {
        // The bits alone may grant what the lost list denied.
        record.mode = (record.mode.get() & !0o077).into();
        lost.push(Lost::Access);
    }
    let kept: Vec<Xattr<'_>> = values
        .iter()
        .map(|(name, value)| Xattr {
            name: *name,
            value: Some(value),
        })
        .collect();
    let reservation = Reservation::unrestricted(volume.allocator());
    let mut xattrs = XattrUpdate::new(volume, &reservation, record, &kept)?;
    let mut txn = volume.begin()?;
    txn.switch(Pointer(inode.record.xattrs.get()), Pointer::NULL)?;
    xattrs.log(&mut txn, record)?;
    update.commit(txn, &mut inode)?;
    xattrs.note_published(volume, &mut inode);
    Ok(lost)
}
