//! Draws of operations on names and attributes, and of events.

use amfs_core::acl::{self, Acl, Effect, Rights, Who};
use amfs_core::format::{SYMLINK_MAX, XATTR_INLINE_MAX, XATTR_VALUE_MAX};
use amfs_core::{Changes, Kind, Namespace, Time};
use amfs_explorer::state::Bytes;
use amfs_explorer::{Luck, Simulated};
use fastrand::Rng;

use super::Dice;
use super::Draw::{self, One, Several};
use crate::op::*;

pub const CREATE: Draw = One(|dice| Some(Op::Create(dice.entry()?, dice.new_inode(&KINDS))));
/// Creates what only the core can: a device, or an inode that starts with extended attributes.
pub const CREATE_SPECIAL: Draw = One(|dice| {
    let mut new = dice.new_inode(&[KINDS[0], KINDS[1], KINDS[2], (4, Kind::CharDevice)]);
    new.xattrs = dice.xattrs(0..3);
    Some(Op::Create(dice.entry()?, new))
});
pub const TMPFILE: Draw = One(|dice| Some(Op::Tmpfile(dice.model.new_id())));
/// Writes a file that has no name, and then names it.
pub const PUBLISH: Draw = Several(|dice| {
    let (id, half) = (dice.model.new_id(), dice.profile.max_size / 2);
    let fill = write(dice.rng.u64(..half), dice.rng.u64(1..half.min(8 * PAGE)));
    let link = Op::Link(id, dice.entry()?);
    Some(vec![Op::Tmpfile(id), Op::File(id, fill), link])
});
pub const LINK: Draw = One(|dice| dice.link(false));
pub const LINK_ORPHAN: Draw = One(|dice| dice.link(true));
pub const UNLINK: Draw = One(|dice| Some(Op::Unlink(dice.existing_entry()?)));
pub const RENAME: Draw = One(|dice| {
    use Rename::*;
    let flag = dice.rng.choice([Plain, Plain, NoReplace, Exchange])?;
    Some(Op::Rename(dice.existing_entry()?, dice.entry()?, flag))
});
pub const WHITEOUT: Draw = One(|dice| {
    let flag = Rename::Whiteout(dice.model.new_id());
    Some(Op::Rename(dice.existing_entry()?, dice.entry()?, flag))
});

pub const POPULATE: Draw = Several(|dice| dice.populate(100));
pub const POPULATE_DENSELY: Draw = Several(|dice| dice.populate(1500));
pub const SEEK: Draw = One(|dice| Some(Op::Seek(dice.directory()?)));
pub const DRAIN: Draw = One(|dice| {
    let keep = dice.rng.bool().then(|| dice.rng.usize(2..40));
    Some(Op::Drain(dice.directory()?, keep))
});

/// Changes the mode or one extended attribute of an inode with a name, as one system call can.
pub const CHMOD_OR_XATTR: Draw = One(|dice| {
    let id = dice.inode(|inode| matches!(inode.kind(), Kind::Regular | Kind::Directory))?;
    let (name, len) = (dice.rng.choice(["a", "b", "c"])?, dice.value_len());
    let is_set = (dice.model[id].node.xattrs.keys()).any(|key| *key.1 .0 == *name.as_bytes());
    let op = match dice.rng.u8(..6) {
        0 => chmod(id, 0o700 | dice.rng.u32(..0o100)),
        1..4 if is_set => xattr(id, name, None),
        _ => xattr(id, name, Some(len)),
    };
    (id != ROOT && !dice.model[id].is_orphan()).then_some(op)
});
/// Changes any attributes in one step, as the core can.
pub const SET_ATTRIBUTES: Draw = One(|dice| {
    let mut field = || dice.rng.bool().then(|| dice.rng.u32(..1_000_000_000));
    let time = |number: u32| Time {
        seconds: i64::MIN + i64::from(number),
        nanoseconds: number,
    };
    let changes = Changes {
        mode: field().map(|mode| mode & 0o7777),
        uid: field(),
        gid: field(),
        flags: field(),
        atime: field().map(time),
        mtime: field().map(time),
        ..Changes::default()
    };
    let id = dice.inode(|_| true)?;
    Some(Op::SetAttr(id, changes, dice.xattrs(0..4)))
});

pub const EVICT: Draw = One(|dice| Some(Op::Evict(dice.inode(|_| true)?)));
pub const MIGRATE: Draw = One(|dice| Some(Op::Migrate(dice.rng.usize(..8))));
pub const POWER_CUT: Draw = One(|dice| {
    let luck = Luck {
        percent: dice.rng.choice([0, 50, 98, 100])?,
        seed: dice.rng.u64(..1000),
    };
    let later = Op::PowerCutAfter([dice.rng.usize(..12), dice.rng.usize(..12)], luck);
    Some(dice.weighted(&[(1, Op::PowerCut(luck)), (3, later)]))
});

const KINDS: [(u32, Kind); 3] = [(4, Kind::Regular), (3, Kind::Directory), (1, Kind::Symlink)];

/// The stored form of a rich ACL of about `len` bytes, or of the largest. It must be valid, because
/// the checker compares it with its summary.
pub fn rich_acl(rng: &mut Rng, len: usize) -> Bytes {
    let entry = |_| {
        let rights = Rights::from_bits(rng.u16(..=Rights::ALL.bits())).unwrap();
        let effect = [Effect::Allow, Effect::Deny][rng.usize(..2)];
        let who = [Who::Everyone, Who::User(1)][rng.usize(..2)];
        acl::Entry::new(effect, who, rights)
    };
    let entries: Vec<_> = (0..(len / 8).min(2000)).map(entry).collect();
    let acl = Acl::<Simulated>::new(&entries).unwrap();
    Bytes(acl.encode().unwrap().to_vec().into())
}

impl Dice<'_> {
    /// The root gets more than its share, so that one directory grows large.
    fn directory(&mut self) -> Option<Id> {
        let any = self.inode(|inode| inode.kind() == Kind::Directory)?;
        Some(self.weighted(&[(1, ROOT), (3, any)]))
    }

    fn existing_entry(&mut self) -> Option<Entry> {
        let dir = self.directory()?;
        let name = self.rng.choice(self.model[dir].node.entries.keys())?;
        Some(entry(dir, &name.0))
    }

    fn entry(&mut self) -> Option<Entry> {
        if self.rng.u8(..3) == 0 {
            return self.existing_entry();
        }
        Some(entry(self.directory()?, (self.profile.name)(self.rng)))
    }

    fn new_inode(&mut self, kinds: &[(u32, Kind)]) -> New {
        let mut new = New::of(self.model.new_id(), self.weighted(kinds));
        if new.kind == Kind::Symlink {
            let len = self.number(&[(3, 1..100), (1, span(SYMLINK_MAX as u64, 2))]) as usize;
            new.target = Bytes::random(self.rng.u64(..), len.min(self.profile.max_value));
        }
        new
    }

    fn link(&mut self, is_orphan: bool) -> Option<Op> {
        let id = self.inode(|it| it.kind() != Kind::Directory && it.is_orphan() == is_orphan)?;
        Some(Op::Link(id, self.entry()?))
    }

    fn populate(&mut self, most: u16) -> Option<Vec<Op>> {
        let (dir, id) = (self.directory()?, self.model.new_id());
        let first = self.rng.u16(..20_000);
        let create = |index: u16| {
            let at = entry(dir, numbered(first + index));
            create(at, id + index.into(), Kind::Fifo)
        };
        Some((0..self.rng.u16(1..most)).map(create).collect())
    }

    fn value_len(&mut self) -> usize {
        let (inline, max) = (XATTR_INLINE_MAX as u64, XATTR_VALUE_MAX as u64);
        let around_limits = [(3, span(inline - 2, 4)), (1, span(max, 2))];
        let len = self.number(&[[(4, 0..100), (1, 0..max)], around_limits].concat());
        (len as usize).min(self.profile.max_value)
    }

    fn xattrs(&mut self, count: std::ops::Range<usize>) -> Xattrs {
        let count = self.rng.usize(count);
        let change = |_| {
            use Namespace::*;
            let namespace = self.weighted(&[(2, User), (1, Trusted), (1, RichAcl)]);
            let len = (self.rng.u8(..10) < 7).then(|| self.value_len());
            if namespace == RichAcl {
                let value = len.map(|len| rich_acl(self.rng, len));
                return ((namespace, Bytes([].into())), value);
            }
            let name = Bytes(numbered(self.rng.u16(4..10)).into());
            let value = len.map(|len| Bytes::random(self.rng.u64(..), len));
            ((namespace, name), value)
        };
        (0..count).map(change).collect()
    }
}
