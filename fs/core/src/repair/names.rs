// SPDX-License-Identifier: GPL-2.0

//! Decides which entries stay, gives every inode a path, and counts the links.

use super::{Loss, Lost, Name, Round, Saved};
use crate::check::heal;
use crate::directory::Entry;
use crate::error::{Error, Result};
use crate::format::INODE_SLOTS;
use crate::inode_ops::NewInode;
use crate::kind::Kind;
use crate::mount_error::MountError;
use crate::platform::Platform;
use crate::units::{Block, Ino};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::mem::take;

/// For each inode, how many valid entries name it, and how many have been kept.
#[derive(Default)]
struct Tally {
    certain: BTreeMap<Ino, u32>,
    kept: BTreeMap<Ino, u32>,
}

impl<P: Platform> Round<'_, P> {
    pub(super) fn settle_names(&mut self) -> Result<(), MountError> {
        let root = self.volume.root();
        if self
            .inodes
            .get(&root)
            .is_none_or(|saved| saved.kind != Kind::Directory)
        {
            self.replace_root(root)?;
        }
        let mut tally = Tally::default();
        for name in self
            .inodes
            .values()
            .flat_map(|dir| &dir.names)
            .filter(|name| !name.is_doubtful)
        {
            *tally.certain.entry(name.entry.ino).or_default() += 1;
        }
        self.reach(root, root, Vec::new(), &mut tally);

        // A directory brings its content along, so the topmost go first.
        let mut strays: Vec<Ino> = self.inodes.keys().copied().collect();
        strays.sort_by_key(|ino| {
            (
                self.inodes[ino].kind != Kind::Directory,
                tally.certain.contains_key(ino),
            )
        });
        let mut home = None;
        for ino in strays {
            if self.inodes[&ino].place.is_none() {
                let dir = home.map_or_else(|| self.lost_and_found(&mut tally), Ok)?;
                home = Some(dir);
                self.add_name(dir, &format!("#{}", ino.0), ino, &mut tally);
                self.lose(ino, Lost::Place);
            }
        }

        self.count_links(&tally);
        for ino in take(&mut self.unreadable) {
            self.lose(ino, Lost::Inode);
        }
        let mut losses = take(&mut self.losses);
        for loss in losses.iter_mut().filter(|loss| loss.path.is_empty()) {
            loss.path = loss.ino.map(|ino| self.path(ino)).unwrap_or_default();
        }
        self.losses = losses;
        Ok(())
    }

    fn replace_root(&mut self, root: Ino) -> Result<(), MountError> {
        if root.0 % INODE_SLOTS == 0 || !self.volume.geometry().is_allocatable(root.block()) {
            return Err(MountError::BadSuperblock);
        }
        self.make_directory(root, 0o755)?;
        self.lose(root, Lost::Root);
        Ok(())
    }

    fn make_directory(&mut self, ino: Ino, permissions: u32) -> Result {
        if self.inode_blocks.insert(ino.block()) {
            heal(self.volume.media(), ino.block());
        }
        let new = NewInode {
            mode: Kind::Directory.mode() | permissions,
            ..NewInode::default()
        };
        self.inodes
            .insert(ino, Saved::new(&new.build(Kind::Directory, self.now)));
        self.unreadable.remove(&ino);
        Ok(())
    }

    /// Finds or makes the directory for strays.
    fn lost_and_found(&mut self, tally: &mut Tally) -> Result<Ino> {
        const NAME: &str = "lost+found";
        let root = self.volume.root();
        let is_it =
            |name: &&Name| name.bytes == NAME.as_bytes() && name.entry.kind == Kind::Directory;
        if let Some(name) = self.inodes[&root].names.iter().find(is_it) {
            return Ok(name.entry.ino);
        }
        // Entries that are yet to be reached may name any number that has been lost.
        let named: BTreeSet<Ino> = self
            .inodes
            .values()
            .flat_map(|dir| &dir.names)
            .map(|name| name.entry.ino)
            .collect();
        let slots =
            |block: Block| (1..INODE_SLOTS).map(move |slot| Ino(block.0 * INODE_SLOTS + slot));
        let is_free = |round: &Self, ino: &Ino| {
            !round.inodes.contains_key(ino)
                && !round.unreadable.contains(ino)
                && !named.contains(ino)
        };
        let mut found = self
            .inode_blocks
            .iter()
            .copied()
            .flat_map(slots)
            .find(|ino| is_free(self, ino));
        let ino = loop {
            match found {
                Some(ino) => break ino,
                None => {
                    let block = self.take_free_block(Block(0)).ok_or(Error::NoSpace)?;
                    found = slots(block).find(|ino| is_free(self, ino));
                }
            }
        };
        self.make_directory(ino, 0o700)?;
        self.add_name(root, NAME, ino, tally);
        Ok(ino)
    }

    /// Gives an unreached inode a name in `dir` that starts with `stem`.
    fn add_name(&mut self, dir: Ino, stem: &str, ino: Ino, tally: &mut Tally) {
        let entry = Entry {
            ino,
            kind: self.inodes[&ino].kind,
        };
        let Some(saved) = self.inodes.get_mut(&dir) else {
            return;
        };
        let mut bytes = Vec::from(stem);
        // The names are kept in order.
        let place = (1..).find_map(|attempt| {
            let place = saved
                .names
                .binary_search_by(|name| name.bytes.cmp(&bytes))
                .err();
            if place.is_none() {
                bytes = format!("{stem}.{attempt}").into();
            }
            place
        });
        saved.names.insert(
            place.unwrap_or(0),
            Name {
                bytes: bytes.clone(),
                entry,
                is_doubtful: false,
            },
        );
        saved.is_renamed = true;
        tally.kept.insert(ino, 1);
        self.reach(ino, dir, bytes, tally);
    }

    /// Notes the first path to `ino`, and sifts every directory below it.
    fn reach(&mut self, ino: Ino, parent: Ino, name: Vec<u8>, tally: &mut Tally) {
        self.inodes
            .entry(ino)
            .and_modify(|saved| saved.place = Some((parent, name)));
        let mut pending = vec![ino];
        while let Some(dir) = pending.pop() {
            let mut names = self
                .inodes
                .get_mut(&dir)
                .map(|saved| take(&mut saved.names))
                .unwrap_or_default();
            names.sort_by(|a, b| (&a.bytes, a.is_doubtful).cmp(&(&b.bytes, b.is_doubtful)));
            let mut kept: Vec<Name> = Vec::new();
            let mut is_renamed = false;
            for mut name in names {
                let entry = name.entry;
                let twin = kept
                    .last()
                    .filter(|last| last.bytes == name.bytes)
                    .map(|last| last.entry);
                let is_kept =
                    twin != Some(entry) && self.sift(dir, &mut name, twin.is_some(), tally);
                is_renamed |= !is_kept || name.is_doubtful || name.entry != entry;
                if is_kept {
                    pending.extend((name.entry.kind == Kind::Directory).then_some(entry.ino));
                    kept.push(name);
                }
            }
            if kept.iter().any(|name| name.is_doubtful) {
                self.lose(dir, Lost::Certainty);
            }
            if let Some(saved) = self.inodes.get_mut(&dir) {
                (saved.names, saved.is_renamed) = (kept, is_renamed);
            }
        }
    }

    /// Decides whether an entry of `dir` stays, and corrects its type.
    fn sift(&mut self, dir: Ino, name: &mut Name, is_taken: bool, tally: &mut Tally) -> bool {
        let ino = name.entry.ino;
        let certain = tally.certain.entry(ino).or_default();
        let target = self.inodes.get_mut(&ino);
        let what = if target.is_some() {
            Lost::Name
        } else {
            Lost::Inode
        };
        let is_welcome = |target: &&mut Saved| {
            let is_missed = match target.kind {
                Kind::Directory => *certain == 0 && target.record.parent == dir.0,
                _ => *certain < target.record.links.get(),
            };
            let is_believed = !name.is_doubtful || (is_missed && target.kind == name.entry.kind);
            is_believed && !is_taken && (target.kind != Kind::Directory || target.place.is_none())
        };
        if let Some(target) = target.filter(is_welcome) {
            name.entry.kind = target.kind;
            target
                .place
                .get_or_insert_with(|| (dir, name.bytes.clone()));
            *certain += u32::from(name.is_doubtful);
            *tally.kept.entry(ino).or_default() += 1;
            return true;
        }
        if self.unreadable.remove(&ino) || !name.is_doubtful {
            let mut path = self.path(dir);
            path.extend((path.len() > 1).then_some(b'/'));
            path.extend(&name.bytes);
            self.losses.push(Loss {
                ino: Some(ino),
                path,
                what,
            });
        }
        false
    }

    fn count_links(&mut self, tally: &Tally) {
        for (ino, saved) in &mut self.inodes {
            let record = &mut saved.record;
            if saved.kind == Kind::Directory {
                let subdirectories = saved
                    .names
                    .iter()
                    .filter(|name| name.entry.kind == Kind::Directory);
                record.links = (2 + subdirectories.count() as u32).into();
                record.parent = saved
                    .place
                    .as_ref()
                    .map_or(0, |(parent, _)| parent.0)
                    .into();
            } else {
                record.links = tally.kept.get(ino).copied().unwrap_or(0).into();
            }
        }
    }

    /// The first path that reached `ino`, or nothing.
    pub(super) fn path(&self, mut ino: Ino) -> Vec<u8> {
        let mut parts = Vec::new();
        while let Some((parent, name)) =
            self.inodes.get(&ino).and_then(|saved| saved.place.as_ref())
        {
            if *parent == ino {
                parts.extend(parts.is_empty().then_some(&[][..]));
                parts.push(&[]);
                break;
            }
            parts.push(name.as_slice());
            ino = *parent;
        }
        parts.reverse();
        parts.join(&b'/')
    }
}
