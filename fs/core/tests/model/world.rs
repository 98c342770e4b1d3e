//! A volume and its model side by side, from mkfs through power cuts to the last unlink.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::mem::take;
use std::rc::Rc;

use amfs_core::tier::Tier;
use amfs_core::{Error, Ino, Inode, Kind, Page, Result, Snapshot, Time, Usage};
use amfs_explorer::state::{self, Bytes, Content, Node, Nodes};
use amfs_explorer::{
    add_cold, format, fsck, mount, observe, Device, Explorer, Image, Luck, Simulated, Volume,
};

use crate::ops::{Op, Pick};

/// The most blocks that an operation needs beside those for its data: two paths through a tree.
pub const OVERHEAD: u64 = 16;

/// An inode in DRAM, and what a kernel would keep beside it.
pub struct Open {
    pub inode: RefCell<Inode>,
    /// What a power cut would leave of the content.
    pub committed: Content,
    pub in_section: bool,
    /// Pages that are dirty in the page cache, each with a claim.
    pub dirty: BTreeMap<Page, Bytes>,
    /// The cookie that each name of a directory has been seen to have.
    pub cookies: BTreeMap<Bytes, u64>,
    /// Each with what it must show.
    pub snapshots: Vec<(Snapshot<Simulated>, Content)>,
}

/// A power cut that is on its way.
struct Fuse {
    /// What was durable before the call that is running.
    before: Nodes,
    /// Fences to let pass in the recovery before cutting again.
    second: (usize, Luck),
    /// Once it has come: the media, and what was durable when the call ended.
    wreck: Option<(Image, Nodes)>,
}

pub struct World {
    pub volume: Rc<Volume>,
    /// The model of what is visible, orphans included and dirty pages left out.
    pub nodes: Nodes,
    pub open: BTreeMap<Ino, Open>,
    /// The inodes that the running operation may have changed.
    touched: BTreeSet<Ino>,
    fuse: Option<Fuse>,
    pub explorer: Option<Explorer>,
    pub now: Time,
    empty: Usage,
    /// The kinds of event that have happened.
    pub events: BTreeSet<&'static str>,
}

pub fn choose<T>(mut candidates: impl Iterator<Item = T> + Clone, pick: Pick) -> Option<T> {
    let index = pick.checked_rem(candidates.clone().count())?;
    candidates.nth(index)
}

impl World {
    /// It has a cold device unless `cold` is 0.
    pub fn new(blocks: u64, cold: u64) -> Self {
        <amfs_host::Host>::set_cpu(0);
        let device = format(blocks as usize);
        if cold > 0 {
            add_cold(&device, cold);
        }
        let volume = mount(device);
        let mut world = Self {
            nodes: observe::volume(&volume),
            open: BTreeMap::new(),
            touched: BTreeSet::new(),
            fuse: None,
            explorer: None,
            now: Time::default(),
            empty: volume.usage(),
            events: BTreeSet::new(),
            volume: Rc::new(volume),
        };
        world.load(world.volume.root());
        world
    }

    /// Does one operation to the volume and to the model, and compares them.
    pub fn apply(&mut self, op: &Op) {
        self.now = Time {
            seconds: self.now.seconds + 1,
            nanoseconds: 999_999_999,
        };
        match *op {
            Op::Name(ref op) => self.change_names(op),
            Op::File(pick, ref op) => self.change_file(pick, op),
            Op::Update {
                inode,
                fields,
                ref xattrs,
            } => self.update(inode, fields, xattrs),
            Op::CommitTogether => self.commit_together(),
            Op::Evict(pick) => self.evict(self.pick(pick, |_| true).unwrap()),
            Op::Migrate(cpu) => <amfs_host::Host>::set_cpu(cpu),
            Op::PowerCut(luck) => self.cut_power(luck),
            Op::Fuse {
                fences: [first, second],
                luck,
            } => {
                self.volume.media().light_fuse(first, luck);
                self.fuse = Some(Fuse {
                    before: self.durable(),
                    second: (second, luck),
                    wreck: None,
                });
            }
        }
        self.checkpoint();
        for ino in take(&mut self.touched) {
            self.compare(ino);
        }
        assert_eq!(self.volume.usage().inodes, self.nodes.len() as u64);
        if let Some(Fuse {
            before,
            second,
            wreck: Some((image, after)),
        }) = self.fuse.take_if(|fuse| fuse.wreck.is_some())
        {
            self.recover_from_wreck(image, second, [before, after]);
        }
    }

    /// Removes everything, and checks that all the space has come back.
    pub fn finish(&mut self) {
        self.put_out_fuse();
        self.check_media();
        let root = self.volume.root();
        self.remove_below(root);
        self.remove_xattrs(root);
        self.evict_all();
        let usage = self.volume.usage();
        // An empty directory may keep its first bucket.
        let root_blocks = self.inode(root).attributes().blocks;
        assert!(root_blocks <= 1);
        assert_eq!(
            (usage.inodes, usage.free_blocks + root_blocks),
            (1, self.empty.free_blocks)
        );
        self.check_media();
    }

    /// How many blocks of persistent memory are free.
    pub fn free(&self) -> u64 {
        self.volume.room(Tier::Fast).free
    }

    pub fn note(&mut self, event: &'static str) {
        self.events.insert(event);
    }

    pub fn pick(&self, pick: Pick, suits: impl Fn(&Node) -> bool) -> Option<Ino> {
        choose(self.nodes.iter().filter(|(_, node)| suits(node)), pick).map(|(&ino, _)| ino)
    }

    pub fn inode(&self, ino: Ino) -> RefMut<'_, Inode> {
        self.open[&ino].inode.borrow_mut()
    }

    /// The model of an inode, to change it. It is compared when the operation ends.
    pub fn node(&mut self, ino: Ino) -> &mut Node {
        self.touched.insert(ino);
        self.nodes.get_mut(&ino).unwrap()
    }

    pub fn open_mut(&mut self, ino: Ino) -> &mut Open {
        self.open.get_mut(&ino).unwrap()
    }

    /// Takes in an inode that the volume has just created.
    pub fn adopt(&mut self, inode: Inode, node: Node) -> Ino {
        let ino = inode.ino();
        assert!(
            self.nodes.insert(ino, node).is_none(),
            "{ino:?} is in use twice"
        );
        self.keep_open(inode);
        ino
    }

    fn load(&mut self, ino: Ino) {
        self.keep_open(self.volume.load(ino).unwrap());
    }

    fn keep_open(&mut self, inode: Inode) {
        let ino = inode.ino();
        let open = Open {
            inode: RefCell::new(inode),
            committed: self.node(ino).content.clone(),
            in_section: false,
            dirty: BTreeMap::new(),
            cookies: BTreeMap::new(),
            snapshots: Vec::new(),
        };
        self.open.insert(ino, open);
    }

    /// Models a change of an inode's names or attributes, which is durable even in a section.
    pub fn stamp(&mut self, ino: Ino) {
        self.node(ino).content.ctime = self.now;
        self.open_mut(ino).committed.ctime = self.now;
        self.publish(ino);
    }

    /// Models the end of a change: the content is durable, unless the file has a section.
    pub fn publish(&mut self, ino: Ino) {
        if !self.open[&ino].in_section {
            self.open_mut(ino).committed = self.node(ino).content.clone();
        }
    }

    /// Calls the volume, and returns the value if the call succeeds.
    ///
    /// It must fail with `refusal` if there is one. Otherwise it may fail only if the volume has
    /// hardly more free blocks than its `need`, and never if that is `None`.
    pub fn attempt<T>(
        &mut self,
        refusal: Option<Error>,
        need: Option<u64>,
        call: impl FnOnce(&Self) -> Result<T>,
    ) -> Option<T> {
        self.checkpoint();
        let free = self.free();
        let result = call(self);
        if matches!(result, Err(Error::NoSpace)) && need.is_some_and(|need| free < need + OVERHEAD)
        {
            self.note("no space");
        } else {
            assert_eq!(
                result.as_ref().err(),
                refusal.as_ref(),
                "with {free} blocks free"
            );
        }
        result.ok()
    }

    /// Calls the volume for something that always works.
    pub fn must<T: Debug>(&mut self, call: impl FnOnce(&Self) -> Result<T>) {
        self.attempt(None, None, call);
    }

    /// Follows the explorer and the fuse. The model must have caught up with the last call to the
    /// volume.
    fn checkpoint(&mut self) {
        if let Some(mut explorer) = self.explorer.take() {
            explorer.follow(self.volume.media(), self.durable());
            self.explorer = Some(explorer);
        }
        if let Some(mut fuse) = self.fuse.take_if(|fuse| fuse.wreck.is_none()) {
            match self.volume.media().take_wreck() {
                Some(image) => fuse.wreck = Some((image, self.durable())),
                None => fuse.before = self.durable(),
            }
            self.fuse = Some(fuse);
        }
    }

    fn put_out_fuse(&mut self) {
        self.volume.media().put_out_fuse();
        self.fuse = None;
    }

    /// The model of what a mount would find.
    pub fn durable(&self) -> Nodes {
        let named = self.nodes.iter().filter(|(_, node)| node.stat.links > 0);
        named
            .map(|(&ino, node)| {
                (
                    ino,
                    Node {
                        content: self.open[&ino].committed.clone(),
                        ..node.clone()
                    },
                )
            })
            .collect()
    }

    fn compare(&self, ino: Ino) {
        let Some(expected) = self.nodes.get(&ino) else {
            return assert_eq!(self.volume.load(ino).err(), Some(Error::Stale));
        };
        let inode = self.inode(ino);
        if let Some(difference) = observe::node(&self.volume, &inode).difference(expected) {
            panic!("{ino:?}, {difference}");
        }
        if inode.kind() != Kind::Directory {
            let (stored, dirty) = (expected.content.pages.len(), self.open[&ino].dirty.len());
            let blocks = inode.attributes().blocks as usize;
            assert!(
                (stored..=stored + dirty).contains(&blocks),
                "{ino:?} counts {blocks} blocks, not {stored}"
            );
        }
    }

    pub fn evict(&mut self, ino: Ino) {
        self.close_snapshots(ino, usize::MAX);
        self.must(|world| world.volume.evict(&mut world.inode(ino)));
        let committed = self.open.remove(&ino).unwrap().committed;
        if self.node(ino).stat.links == 0 {
            self.nodes.remove(&ino);
            self.note("deleted");
        } else {
            self.node(ino).content = committed;
            self.load(ino);
        }
    }

    fn evict_all(&mut self) {
        for ino in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.evict(ino);
        }
    }

    /// Checks that a mount now would find exactly what is durable in the model.
    fn check_media(&self) {
        let image = self.volume.media().after_cut(Luck {
            percent: 0,
            seed: 0,
        });
        fsck(&image);
        let found = observe::volume(&mount(Device::new(image)));
        assert_eq!(state::difference(&found, &self.durable()), None);
    }

    fn cut_power(&mut self, luck: Luck) {
        self.put_out_fuse();
        let image = self.volume.media().after_cut(luck);
        let durable = self.durable();
        // An orderly end must leave as much space as the crash does, or one of them leaks.
        self.evict_all();
        let orderly = self.volume.usage();
        self.remount(image, [durable]);
        assert_eq!(self.volume.usage(), orderly);
        self.note("power cut");
    }

    fn recover_from_wreck(
        &mut self,
        image: Image,
        (fences, luck): (usize, Luck),
        states: [Nodes; 2],
    ) {
        fsck(&image);
        let device = Device::new(image.clone());
        device.light_fuse(fences, luck);
        let image = mount(device).media().put_out_fuse().unwrap_or(image);
        let differ = states[0] != states[1];
        match self.remount(image, states) {
            0 if differ => self.note("cut before a commit"),
            1 => self.note("cut after a commit"),
            _ => {}
        }
    }

    /// Goes on from `image`, which must hold one of `states`. Returns which.
    fn remount<const N: usize>(&mut self, image: Image, states: [Nodes; N]) -> usize {
        fsck(&image);
        self.volume = Rc::new(mount(Device::new(image)));
        self.nodes = observe::volume(&self.volume);
        let differences = states.map(|state| state::difference(&self.nodes, &state));
        let index = differences.iter().position(Option::is_none);
        let index = index.unwrap_or_else(|| panic!("after a power cut: {differences:#?}"));
        assert_eq!(self.volume.usage().inodes, self.nodes.len() as u64);
        self.open.clear();
        for ino in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.load(ino);
        }
        self.touched.clear();
        index
    }
}
