//! The back end that calls the core, from mkfs through power cuts to the last unlink.
//!
//! It compares everything that the core shows with the model, and reports by panicking.

mod data;
mod names;

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::rc::Rc;

use amfs_core::tier::Tier;
use amfs_core::{Changes, Error, Ino, Inode, Kind, Media, Result, Snapshot, Usage, BLOCK_BYTES};
use amfs_explorer::state::{self, Bytes, Content, Node, Nodes};
use amfs_explorer::{
    add_cold, format, fsck, mount, observe, Device, Explorer, Image, Luck, Simulated, Volume,
};

use crate::op::{FileOp, Id, Op, ROOT};
use crate::Model;

/// The most blocks that an operation needs beside those for its data: two paths through a tree.
const OVERHEAD: u64 = 16;

pub struct CoreVolume {
    volume: Rc<Volume>,
    pub model: Model,
    /// The number that the volume gave each inode of the model. It stays after a deletion.
    numbers: BTreeMap<Id, Ino>,
    loaded: BTreeMap<Id, Loaded>,
    /// The inodes that the running step may have changed.
    touched: BTreeSet<Id>,
    cut: Option<PendingCut>,
    pub explorer: Option<Explorer>,
    empty: Usage,
    /// The kinds of event that have happened, so that a test can tell what it has reached.
    pub events: BTreeSet<&'static str>,
}

/// An inode in DRAM, and what a kernel would keep beside it.
struct Loaded {
    inode: RefCell<Inode>,
    /// The cookie that each name of a directory has been seen to have.
    cookies: BTreeMap<Bytes, u64>,
    /// The open snapshots, each with what it must show.
    snapshots: Vec<(Snapshot<Simulated>, Content)>,
}

/// A power cut that the device makes at a later fence. The step goes on as if it had not come.
struct PendingCut {
    /// What was durable before the call that is running.
    before: Nodes,
    /// How many fences of the recovery pass before a second cut.
    second: (usize, Luck),
    /// Once the cut has come: what it left, and what was durable when the call ended.
    left: Option<(Image, Nodes)>,
}

impl CoreVolume {
    /// An empty volume, which has a cold device unless `cold_blocks` is 0.
    pub fn new(blocks: u64, cold_blocks: u64) -> Self {
        Self::on(format(blocks as usize), cold_blocks)
    }

    /// As [`new`](Self::new), on a `device` that has just been formatted.
    pub fn on(device: amfs_explorer::Device, cold_blocks: u64) -> Self {
        <amfs_host::Host>::set_cpu(0);
        if cold_blocks > 0 {
            add_cold(&device, cold_blocks);
        }
        let volume = mount(device);
        let mut root = observe::volume(&volume).remove(&volume.root()).unwrap();
        root.stat.parent = Some(ROOT);
        let mut this = Self {
            model: Model::default(),
            numbers: BTreeMap::from([(ROOT, volume.root())]),
            loaded: BTreeMap::new(),
            touched: BTreeSet::new(),
            cut: None,
            explorer: None,
            empty: volume.usage(),
            events: BTreeSet::new(),
            volume: Rc::new(volume),
        };
        this.model.restart(Nodes::from([(ROOT, root)]));
        this.load(ROOT);
        this
    }

    pub fn device(&self) -> &Device {
        self.volume.media()
    }

    /// Runs those operations of a step that are possible, and then compares what they touched.
    pub fn run(&mut self, step: &[Op]) {
        step.iter().for_each(|op| self.perform(op));
        self.checkpoint();
        for id in take(&mut self.touched) {
            self.compare(id);
        }
        assert_eq!(self.volume.usage().inodes, self.model.inodes.len() as u64);
        if let Some(cut) = self.cut.take_if(|cut| cut.left.is_some()) {
            self.recover(cut);
        }
    }

    /// Removes everything, and checks that all the space has come back.
    pub fn finish(&mut self) {
        self.cancel_cut();
        self.check_media();
        for at in self.model.walk(ROOT).into_iter().rev() {
            self.perform(&Op::Unlink(at));
        }
        let names = self.model[ROOT].node.xattrs.keys();
        let removals = names.map(|name| (name.clone(), None)).collect();
        self.perform(&Op::SetAttr(ROOT, Changes::default(), removals));
        self.evict_all();
        self.volume.assert_idle();
        // An empty directory may keep its first bucket.
        let (usage, kept) = (self.volume.usage(), self.inode(ROOT).attributes().blocks);
        assert!(kept <= 1);
        let free = usage.free_blocks + kept;
        assert_eq!((usage.inodes, free), (1, self.empty.free_blocks));
        self.check_media();
    }

    /// What a mount must find, under the volume's own inode numbers.
    pub fn durable(&self) -> Nodes {
        self.renumber_all(self.model.durable())
    }

    fn perform(&mut self, op: &Op) {
        if !self.model.admits(op) {
            return;
        }
        match *op {
            Op::Create(ref at, ref new) => self.create(op, at, new),
            Op::Tmpfile(id) => self.create_orphan(op, id),
            Op::Link(id, ref at) => self.link(op, id, at),
            Op::Unlink(ref at) => self.unlink(op, at),
            Op::Rename(ref from, ref to, flag) => self.rename(op, from, to, flag),
            Op::SetAttr(id, changes, ref xattrs) => self.set_attributes(op, id, changes, xattrs),
            Op::Seek(dir) => self.seek(dir),
            Op::Drain(dir, keep) => self.drain(dir, keep),
            Op::File(id, ref op) | Op::Foreign(id, ref op) => self.perform_on_file(id, op),
            Op::CommitTogether => self.commit_together(),
            Op::Sync => {
                for id in self.model.select(|inode| !inode.dirty.is_empty()) {
                    self.write_back_all(id);
                }
            }
            Op::Close(id) | Op::Evict(id) if self.model[id].is_orphan() => self.evict(id),
            Op::Close(id) => self.close(id),
            Op::Evict(id) => self.evict(id),
            Op::Migrate(cpu) => <amfs_host::Host>::set_cpu(cpu),
            Op::PowerCut(luck) => self.cut_power(luck),
            Op::PowerCutAfter([first, second], luck) => {
                self.device().light_fuse(first, luck);
                self.cut = Some(PendingCut {
                    before: self.model.durable(),
                    second: (second, luck),
                    left: None,
                });
            }
        }
    }

    /// Calls the volume for `op`, and returns the value if the call succeeds.
    ///
    /// The call must give the error that the model expects, if any. Otherwise it may fail only if the
    /// volume has hardly more free blocks than its `need`, and never if that is `None`.
    fn attempt<T>(
        &mut self,
        op: &Op,
        need: Option<u64>,
        call: impl FnOnce(&Self, &Volume) -> Result<T>,
    ) -> Option<T> {
        self.checkpoint();
        let (free, refusal) = (self.free(), self.model.refusal(op));
        let result = call(self, &self.volume);
        let is_full = need.is_some_and(|need| free < need + self.margin());
        if is_full && matches!(result, Err(Error::NoSpace)) {
            self.note("no space");
        } else {
            let error = result.as_ref().err();
            assert_eq!(error, refusal.as_ref(), "{op:?} with {free} blocks free");
        }
        result.ok()
    }

    /// The same, and the model follows a call that succeeds.
    fn change<T>(
        &mut self,
        op: &Op,
        need: Option<u64>,
        call: impl FnOnce(&Self, &Volume) -> Result<T>,
    ) -> Option<T> {
        let value = self.attempt(op, need, call)?;
        self.model.apply(op);
        Some(value)
    }

    /// Tells the explorer and a pending cut what is durable. The model must have followed the last
    /// call to the volume.
    fn checkpoint(&mut self) {
        if let Some(mut explorer) = self.explorer.take() {
            explorer.follow(self.device(), self.durable());
            self.explorer = Some(explorer);
        }
        if let Some(cut) = self.cut.as_mut().filter(|cut| cut.left.is_none()) {
            match self.volume.media().take_wreck() {
                Some(image) => cut.left = Some((image, self.model.durable())),
                None => cut.before = self.model.durable(),
            }
        }
    }

    /// How many blocks of persistent memory are free.
    fn free(&self) -> u64 {
        self.volume.tier_usage(Tier::Fast).free
    }

    /// How many of them may be out of an operation's reach. With a cold device, a section must leave a
    /// share of persistent memory to others.
    fn margin(&self) -> u64 {
        let is_tiered = self.volume.tier_usage(Tier::Cold).blocks > 0;
        OVERHEAD + u64::from(is_tiered) * self.device().size() / BLOCK_BYTES / 16
    }

    fn note(&mut self, event: &'static str) {
        self.events.insert(event);
    }

    fn inode(&self, id: Id) -> RefMut<'_, Inode> {
        self.loaded[&id].inode.borrow_mut()
    }

    fn loaded_mut(&mut self, id: Id) -> &mut Loaded {
        self.loaded.get_mut(&id).unwrap()
    }

    fn load(&mut self, id: Id) {
        self.keep(id, self.volume.load(self.numbers[&id]).unwrap());
    }

    fn keep(&mut self, id: Id, inode: Inode) {
        self.numbers.insert(id, inode.ino());
        let loaded = Loaded {
            inode: RefCell::new(inode),
            cookies: BTreeMap::new(),
            snapshots: Vec::new(),
        };
        self.loaded.insert(id, loaded);
        self.touched.insert(id);
    }

    fn evict(&mut self, id: Id) {
        while !self.loaded[&id].snapshots.is_empty() {
            self.perform_on_file(id, &FileOp::CloseSnapshot);
        }
        self.change(&Op::Evict(id), None, |this, volume| {
            volume.evict(&mut this.inode(id))
        });
        if self.model.inodes.contains_key(&id) {
            return self.load(id);
        }
        self.loaded.remove(&id);
        self.touched.remove(&id);
        let reloaded = self.volume.load(self.numbers[&id]);
        assert_eq!(reloaded.err(), Some(Error::Stale));
        self.note("deleted");
    }

    fn evict_all(&mut self) {
        for id in self.model.select(|_| true) {
            self.evict(id);
        }
    }

    fn renumber(&self, mut node: Node) -> Node {
        let entries = node.entries.values_mut().map(|(id, _)| id);
        for id in entries.chain(&mut node.stat.parent) {
            *id = self.numbers[id];
        }
        node
    }

    fn renumber_all(&self, nodes: Nodes) -> Nodes {
        let renumber = |(id, node)| (self.numbers[&id], self.renumber(node));
        nodes.into_iter().map(renumber).collect()
    }

    fn compare(&self, id: Id) {
        self.check_section(id);
        let (expected, inode) = (&self.model[id], self.inode(id));
        let found = observe::node(&self.volume, &inode);
        if let Some(difference) = found.difference(&self.renumber(expected.node.clone())) {
            panic!("{id:?}, {difference}");
        }
        if inode.kind() != Kind::Directory && !inode.has_deferred_truncation() {
            let stored = expected.node.content.pages.len();
            let blocks = inode.attributes().blocks as usize;
            assert!(
                (stored..=stored + expected.dirty.len()).contains(&blocks),
                "{id:?} counts {blocks} blocks, not {stored}"
            );
        }
    }

    /// Checks that a mount now would find exactly what is durable in the model.
    fn check_media(&self) {
        let (percent, seed) = (0, 0);
        let image = self.device().after_cut(Luck { percent, seed });
        fsck(&image);
        let found = observe::volume(&mount(Device::new(image)));
        assert_eq!(state::difference(&found, &self.durable()), None);
    }

    fn cancel_cut(&mut self) {
        self.device().put_out_fuse();
        self.cut = None;
    }

    fn cut_power(&mut self, luck: Luck) {
        self.cancel_cut();
        let (image, durable) = (self.device().after_cut(luck), self.model.durable());
        // An orderly end must leave as much space as the crash does, or one of them leaks.
        self.evict_all();
        self.volume.assert_idle();
        let orderly = self.volume.usage();
        self.remount(image, &[durable]);
        assert_eq!(self.volume.usage(), orderly);
        self.note("power cut");
    }

    fn recover(&mut self, cut: PendingCut) {
        let ((image, after), (fences, luck)) = (cut.left.unwrap(), cut.second);
        fsck(&image);
        let device = Device::new(image.clone());
        device.light_fuse(fences, luck);
        let image = mount(device).media().put_out_fuse().unwrap_or(image);
        let differ = cut.before != after;
        match self.remount(image, &[cut.before, after]) {
            0 if differ => self.note("cut before a commit"),
            1 => self.note("cut after a commit"),
            _ => {}
        }
    }

    /// Goes on from `image`, which must hold one of `states`. Returns which.
    fn remount(&mut self, image: Image, states: &[Nodes]) -> usize {
        fsck(&image);
        self.volume = Rc::new(mount(Device::new(image)));
        let found = observe::volume(&self.volume);
        let difference =
            |state: &Nodes| state::difference(&found, &self.renumber_all(state.clone()));
        let differences: Vec<_> = states.iter().map(difference).collect();
        let index = differences.iter().position(Option::is_none);
        let index = index.unwrap_or_else(|| panic!("after a power cut: {differences:#?}"));
        assert_eq!(self.volume.usage().inodes, found.len() as u64);
        self.model.restart(states[index].clone());
        self.loaded.clear();
        states[index].keys().for_each(|&id| self.load(id));
        self.touched.clear();
        index
    }
}
