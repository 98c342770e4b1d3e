//! Changes of plain and extended attributes, and their model.

use amfs_core::acl::{Acl, Effect, Entry, Rights, Who};
use amfs_core::format::XATTR_VALUE_MAX;
use amfs_core::{Changes, Error, Ino, Namespace, Time, Xattr, XattrName, BLOCK_SIZE};
use amfs_explorer::state::{Bytes, Node};
use amfs_explorer::Simulated;

use crate::ops::{numbered_name, Pick, XattrChange};
use crate::world::World;

/// Room for the largest index that the tests build.
const INDEX_BLOCKS: u64 = 8;

/// Extended attributes to set, or to remove.
#[derive(Default)]
pub struct Xattrs(Vec<((Namespace, Bytes), Option<Bytes>)>);

/// A stored list of about `len` bytes, or the largest. The checker compares it with its summary.
fn rich_acl(len: usize, now: Time) -> Bytes {
    let mut rng = fastrand::Rng::with_seed(now.seconds as u64);
    let entry = |_| {
        let rights = Rights::from_bits(rng.u16(..=Rights::ALL.bits())).unwrap();
        let effect = [Effect::Allow, Effect::Deny][rng.usize(..2)];
        Entry::new(
            effect,
            [Who::Everyone, Who::User(1)][rng.usize(..2)],
            rights,
        )
    };
    let entries: Vec<Entry> = (0..(len / 8).min(2000)).map(entry).collect();
    let acl = Acl::<Simulated>::new(&entries).unwrap();
    Bytes(acl.encode().unwrap().to_vec().into())
}

impl Xattrs {
    pub fn new(changes: &[XattrChange], now: Time) -> Self {
        let concrete = |change: &XattrChange| {
            if change.namespace == Namespace::RichAcl {
                let value = change.len.map(|len| rich_acl(len, now));
                return ((change.namespace, Bytes([].into())), value);
            }
            let value = change
                .len
                .map(|len| Bytes::random(now.seconds as u64 + len as u64, len));
            ((change.namespace, numbered_name(change.name)), value)
        };
        Self(changes.iter().map(concrete).collect())
    }

    pub fn changes(&self) -> Vec<Xattr<'_>> {
        let changes = self.0.iter().map(|((namespace, suffix), value)| Xattr {
            name: XattrName {
                namespace: *namespace,
                suffix: &suffix.0,
            },
            value: value.as_ref().map(|value| &*value.0),
        });
        changes.collect()
    }

    fn value_lens(&self) -> impl Iterator<Item = usize> + '_ {
        self.0
            .iter()
            .filter_map(|(_, value)| Some(value.as_ref()?.0.len()))
    }

    pub fn refusal(&self) -> Option<Error> {
        self.value_lens()
            .any(|len| len > XATTR_VALUE_MAX)
            .then_some(Error::Range)
    }

    pub fn blocks(&self) -> u64 {
        INDEX_BLOCKS
            + self
                .value_lens()
                .map(|len| len.div_ceil(BLOCK_SIZE) as u64)
                .sum::<u64>()
    }

    pub fn model(&self, node: &mut Node) {
        for (name, value) in &self.0 {
            match value {
                Some(value) => node.xattrs.insert(name.clone(), value.clone()),
                None => node.xattrs.remove(name),
            };
        }
    }
}

impl World {
    pub fn update(&mut self, pick: Pick, fields: u8, xattrs: &[XattrChange]) {
        let ino = self.pick(pick, |_| true).unwrap();
        self.change_attributes(ino, fields, &Xattrs::new(xattrs, self.now));
    }

    pub fn remove_xattrs(&mut self, ino: Ino) {
        let names = self.nodes[&ino].xattrs.keys();
        self.change_attributes(
            ino,
            0,
            &Xattrs(names.map(|name| (name.clone(), None)).collect()),
        );
    }

    fn change_attributes(&mut self, ino: Ino, fields: u8, xattrs: &Xattrs) {
        let field = |bit: u32| (fields & (1 << bit) != 0).then_some(self.now.seconds as u32 + bit);
        let time = |seconds: u32| Time {
            seconds: i64::MIN + i64::from(seconds),
            nanoseconds: seconds,
        };
        let changes = Changes {
            mode: field(0).map(|mode| mode & 0o7777),
            uid: field(1),
            gid: field(2),
            flags: field(3),
            atime: field(4).map(time),
            mtime: field(5).map(time),
            ctime: Some(self.now),
            xattrs: &xattrs.changes(),
        };
        let need = (!xattrs.0.is_empty()).then(|| xattrs.blocks());
        let updated = self.attempt(xattrs.refusal(), need, |world| {
            world.volume.update(&mut world.inode(ino), &changes)
        });

        let node = self.node(ino);
        if updated.is_some() {
            let kind = node.kind().mode();
            let stat = &mut node.stat;
            stat.mode = changes.mode.map_or(stat.mode, |mode| kind | mode);
            stat.uid = changes.uid.unwrap_or(stat.uid);
            stat.gid = changes.gid.unwrap_or(stat.gid);
            stat.flags = changes.flags.unwrap_or(stat.flags);
            stat.atime = changes.atime.unwrap_or(stat.atime);
            node.content.mtime = changes.mtime.unwrap_or(node.content.mtime);
            xattrs.model(node);
            self.stamp(ino);
        }
    }
}
