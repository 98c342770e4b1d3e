//! The back end that makes system calls in a directory.

mod description;
mod observe;
mod sigbus;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use amfs_core::{Error, Kind, Page};
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{self as sys, AtFlags, Mode, OFlags, RenameFlags, XattrFlags, CWD};
use rustix::io::Errno;

use crate::op::{span, Entry, FileOp, Id, New, Op, Reader, Rename, Span, ROOT};
use crate::{difference, Model};
use description::Description;
pub use description::{drop_cache, write_back};
pub use observe::observe;

const PERMISSIONS: Mode = Mode::RWXU;

/// A directory and its model. Every inode of the model is open, and each regular file is mapped.
pub struct Mounted {
    pub model: Model,
    /// The length of each shared mapping. It outlasts any growth and truncation of the file.
    map_len: usize,
    owners: BTreeMap<Id, Description>,
    /// The second description of each file that has used one.
    others: BTreeMap<Id, Description>,
}

impl Mounted {
    /// Opens the inodes of `model`, whose root is `directory`. The model must have no uncommitted
    /// change. What a power cut takes from such a state is made again: the open sections, and the
    /// regular files that have no name, though without their attributes.
    pub fn open(directory: &Path, model: Model, map_len: u64) -> Result<Self> {
        let root = File::open(directory).with_context(|| format!("cannot open {directory:?}"))?;
        let mut this = Self {
            model,
            map_len: map_len as usize,
            owners: BTreeMap::from([(ROOT, Description::unmapped(root))]),
            others: BTreeMap::new(),
        };
        for at in this.model.walk(ROOT) {
            let id = this.model.lookup(&at).unwrap();
            this.open_entry(&at, id, this.model[id].kind(), OFlags::empty())?;
        }
        for (id, inode) in this.model.inodes.clone() {
            if inode.is_orphan() {
                this.call(&Op::Tmpfile(id))?;
                (this.file(id)).write_all_at(&inode.read(&(0..inode.size())), 0)?;
            }
            if let Some(section) = inode.section {
                this.call(&Op::File(id, FileOp::Begin(section)))?;
            }
        }
        Ok(this)
    }

    /// The description that owns the sections of an inode.
    pub fn file(&self, id: Id) -> &File {
        &self.owners[&id].file
    }

    /// Runs an operation that must find room, and compares its result with the model. A short write
    /// is resumed.
    pub fn run(&mut self, op: &Op) -> Result<()> {
        match self.run_with(op, true).with_context(|| format!("{op:?}"))? {
            None => Ok(()),
            Some(failed) => bail!("{op:?}: there is no space for {failed:?}"),
        }
    }

    /// The same on a volume that may be full. Returns the part of the operation that failed for lack
    /// of space: all of it, the rest of a short write, or the store to one page that drew `SIGBUS`.
    pub fn try_run(&mut self, op: &Op) -> Result<Option<Op>> {
        self.run_with(op, false).with_context(|| format!("{op:?}"))
    }

    /// Compares all of a regular file with the model.
    pub fn verify(&mut self, id: Id) -> Result<()> {
        let whole = 0..self.model[id].size() + 1;
        self.run(&Op::File(id, FileOp::Read(whole, Reader::Pread)))
    }

    fn run_with(&mut self, op: &Op, resumes: bool) -> Result<Option<Op>> {
        ensure!(self.model.admits(op), "the model has nothing to do it to");
        let refusal = self.model.refusal(op).map(errno);
        let on_file = match *op {
            Op::File(id, ref op) | Op::Foreign(id, ref op) => Some((id, op)),
            _ => None,
        };
        if let Op::Close(id) = *op {
            if self.model[id].is_orphan() && self.model[id].kind() == Kind::Regular {
                self.verify(id).context("a file with no name has changed")?;
            }
        }
        let result = match on_file {
            Some((id, FileOp::Read(bytes, reader))) => {
                self.read(op, id, bytes, *reader)?;
                Ok(None)
            }
            Some((id, change @ (FileOp::Write(bytes, _) | FileOp::Store(bytes)))) => {
                let data = self.model.data(bytes.end - bytes.start);
                let count = self.description(op, id)?.put(change, &data, resumes);
                count.map(|count| split(id, change, bytes, count as u64))
            }
            _ => self.call(op).map(|()| None),
        };
        let error = result.as_ref().err().and_then(Errno::from_io_error);
        let failed = match result {
            Err(_) if error == Some(Errno::NOSPC) => Some(op.clone()),
            Err(_) if error.is_some() && error == refusal => None,
            Err(error) => bail!("it failed with \"{error}\", and the model expects {refusal:?}"),
            Ok(_) if refusal.is_some() => bail!("it succeeded, and the model expects {refusal:?}"),
            Ok(None) => {
                self.model.apply(op);
                None
            }
            Ok(Some((done, failed))) => {
                if let Some(done) = done {
                    self.model.apply(&done);
                }
                Some(failed)
            }
        };
        if let Some((id, _)) = on_file {
            let (found, expected) = (self.file(id).metadata()?.len(), self.model[id].size());
            ensure!(found == expected, "the size is {found}, not {expected}");
        }
        Ok(failed)
    }

    fn read(&mut self, op: &Op, id: Id, bytes: &Span, reader: Reader) -> Result<()> {
        let found = self.description(op, id)?.read(bytes, reader)?;
        let expected = match reader {
            Reader::Pread => self.model[id].read(&self.model[id].clip(bytes)),
            Reader::SharedMapping | Reader::PrivateMapping => self.model[id].read(bytes),
        };
        match difference(bytes.start as usize, &found, &expected) {
            Some(difference) => bail!("in {id:?}, {difference}"),
            None => Ok(()),
        }
    }

    /// The description that `op` goes through.
    fn description(&mut self, op: &Op, id: Id) -> io::Result<&mut Description> {
        if !matches!(op, Op::Foreign(..)) {
            return Ok(self.owners.get_mut(&id).unwrap());
        }
        if !self.others.contains_key(&id) {
            self.others.insert(id, self.owners[&id].reopen()?);
        }
        Ok(self.others.get_mut(&id).unwrap())
    }

    /// Makes the system call for an operation that carries no data.
    fn call(&mut self, op: &Op) -> io::Result<()> {
        match *op {
            Op::Create(ref at, ref new) => self.create(at, new)?,
            Op::Tmpfile(id) => {
                let flags = OFlags::TMPFILE | OFlags::RDWR;
                let file = sys::openat(self.file(ROOT), ".", flags, PERMISSIONS)?;
                let description = Description::mapped(file.into(), self.map_len)?;
                self.owners.insert(id, description);
            }
            Op::Link(id, ref at) => {
                let (source, flags) = (self.owners[&id].path(), AtFlags::SYMLINK_FOLLOW);
                sys::linkat(CWD, source, self.file(at.dir), &*at.name.0, flags)?;
            }
            Op::Unlink(ref at) => {
                let (kind, mut flags) = (
                    self.model[self.model.lookup(at).unwrap()].kind(),
                    AtFlags::empty(),
                );
                flags.set(AtFlags::REMOVEDIR, kind == Kind::Directory);
                sys::unlinkat(self.file(at.dir), &*at.name.0, flags)?;
            }
            Op::Rename(ref from, ref to, flag) if !matches!(flag, Rename::Whiteout(_)) => {
                let mut flags = RenameFlags::empty();
                flags.set(RenameFlags::NOREPLACE, flag == Rename::NoReplace);
                flags.set(RenameFlags::EXCHANGE, flag == Rename::Exchange);
                let (old, new) = (self.file(from.dir), self.file(to.dir));
                sys::renameat_with(old, &*from.name.0, new, &*to.name.0, flags)?;
            }
            Op::SetAttr(id, changes, ref xattrs) => {
                if let Some(mode) = changes.mode {
                    sys::fchmod(self.file(id), Mode::from_raw_mode(mode))?;
                }
                for ((_, suffix), value) in xattrs {
                    let (file, name) = (self.file(id), [b"user.", &*suffix.0].concat());
                    match value {
                        Some(value) => sys::fsetxattr(file, name, &value.0, XattrFlags::empty())?,
                        None => sys::fremovexattr(file, name)?,
                    }
                }
            }
            Op::File(id, FileOp::DropCache) => {
                self.others
                    .get_mut(&id)
                    .map_or(Ok(()), Description::unmap_pages)?;
                self.description(op, id)?.unmap_pages()?;
                drop_cache(self.file(id))?;
            }
            Op::File(id, ref change) | Op::Foreign(id, ref change) => {
                self.description(op, id)?.call(change)?;
            }
            Op::Close(id) if self.model[id].is_orphan() => {
                self.owners.remove(&id);
                self.others.remove(&id);
            }
            // The new mapping is made before the old description goes, so an abort has to reach it.
            Op::Close(id) => _ = self.owners.insert(id, self.owners[&id].reopen()?),
            Op::CommitTogether => {
                let files = self.model.sections().into_iter();
                amfs_abi::commit(&Vec::from_iter(files.map(|id| self.file(id).as_fd())))?;
            }
            Op::Sync => sys::syncfs(self.file(ROOT))?,
            Op::Migrate(_) => {}
            _ => return Err(io::Error::other("no system call does that")),
        }
        Ok(())
    }

    fn create(&mut self, at: &Entry, new: &New) -> io::Result<()> {
        let (dir, name, mut flags) = (self.file(at.dir), &*at.name.0, OFlags::empty());
        match new.kind {
            Kind::Regular => flags = OFlags::CREATE | OFlags::EXCL,
            Kind::Directory => sys::mkdirat(dir, name, PERMISSIONS)?,
            Kind::Symlink => sys::symlinkat(&*new.target.0, dir, name)?,
            _ => return Err(io::Error::other("only the core creates special files")),
        }
        self.open_entry(at, new.id, new.kind, flags)
    }

    fn open_entry(&mut self, at: &Entry, id: Id, kind: Kind, flags: OFlags) -> io::Result<()> {
        let (dir, name) = (self.file(at.dir), &*at.name.0);
        let open = |access| sys::openat(dir, name, flags | access, PERMISSIONS).map(File::from);
        let description = match kind {
            Kind::Regular => Description::mapped(open(OFlags::RDWR)?, self.map_len)?,
            Kind::Directory => Description::unmapped(open(OFlags::DIRECTORY)?),
            _ => Description::unmapped(open(OFlags::PATH | OFlags::NOFOLLOW)?),
        };
        self.owners.insert(id, description);
        Ok(())
    }
}

/// If a write or a store ended after `count` of its bytes: what was done, and what failed.
fn split(id: Id, op: &FileOp, bytes: &Span, count: u64) -> Option<(Option<Op>, Op)> {
    let (done, rest) = (span(bytes.start, count), bytes.start + count..bytes.end);
    if rest.is_empty() {
        return None;
    }
    let next_page = (Page::holding(rest.start) + 1).start();
    let [done, failed] = match *op {
        FileOp::Write(_, via) => [done, rest].map(|part| FileOp::Write(part, via)),
        _ => [done, rest.start..rest.end.min(next_page)].map(FileOp::Store),
    };
    let done = (count > 0).then_some(Op::File(id, done));
    Some((done, Op::File(id, failed)))
}

fn errno(refusal: Error) -> Errno {
    match refusal {
        Error::NotFound => Errno::NOENT,
        Error::Exists => Errno::EXIST,
        Error::NotEmpty => Errno::NOTEMPTY,
        Error::NameTooLong => Errno::NAMETOOLONG,
        Error::TooBig => Errno::FBIG,
        Error::Invalid => Errno::INVAL,
        Error::Busy => Errno::BUSY,
        Error::Range => Errno::TOOBIG,
        _ => unreachable!("the model never expects {refusal:?}"),
    }
}
