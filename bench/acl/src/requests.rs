//! The requests of an NFS server under SPECsfs2008, as system calls.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{ensure, Result};
use fastrand::Rng;
use rustix::fs::{self as sys, Access, AtFlags, Mode, OFlags, Timespec, Timestamps};

use crate::shares::{Ids, FILES};

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Lookup,
    Read,
    Write,
    Getattr,
    Readlink,
    Readdir,
    Fsstat,
    Setattr,
    Access,
    Create,
    Remove,
}

/// A hundred requests in the proportions of the mix, each with the name of a file.
pub fn deck(rng: &mut Rng) -> Vec<(Request, String)> {
    use Request::*;
    let mix = [
        (Lookup, 24),
        (Read, 18),
        (Write, 10),
        (Getattr, 26),
        (Readlink, 1),
        (Readdir, 3),
        (Fsstat, 1),
        (Setattr, 4),
        (Access, 11),
    ];
    let mut all: Vec<Request> = mix.into_iter().flat_map(|(one, n)| vec![one; n]).collect();
    rng.shuffle(&mut all);
    all.extend([Create, Remove]);
    let name = |request| (request, rng.usize(..FILES).to_string());
    all.into_iter().map(name).collect()
}

/// What a client holds handles to. A request on one of them needs no lookup.
pub struct Handles {
    pub dir: OwnedFd,
    file: OwnedFd,
    link: OwnedFd,
}

impl Handles {
    pub fn open(dir: &Path) -> Result<Self> {
        let open = |name, flags| sys::open(dir.join(name), flags, Mode::empty());
        Ok(Self {
            dir: open(".", OFlags::RDONLY)?,
            file: open("0", OFlags::PATH)?,
            link: open("link", OFlags::PATH | OFlags::NOFOLLOW)?,
        })
    }

    pub fn serve(&self, request: Request, name: &str) -> Result<()> {
        let open = |name, flags| sys::openat(&self.dir, name, flags, Mode::RUSR);
        let mut buffer = [1; 512];
        match request {
            Request::Lookup => ensure!(sys::statat(&self.dir, name, AtFlags::empty())?.st_size > 0),
            Request::Read => {
                ensure!(rustix::io::read(open(name, OFlags::RDONLY)?, &mut buffer)? == 512)
            }
            Request::Write => {
                ensure!(rustix::io::write(open(name, OFlags::WRONLY)?, &buffer)? == 512)
            }
            Request::Getattr => ensure!(sys::fstat(&self.file)?.st_size > 0),
            Request::Readlink => ensure!(sys::readlinkat(&self.link, "", [])?.as_bytes() == b"0"),
            Request::Readdir => {
                let mut room = [MaybeUninit::uninit(); 512];
                let mut entries = sys::RawDir::new(open(".", OFlags::RDONLY)?, &mut room);
                ensure!(entries.next().transpose()?.is_some());
            }
            Request::Fsstat => ensure!(sys::fstatfs(&self.dir)?.f_blocks > 0),
            Request::Setattr => {
                let now = Timespec {
                    tv_sec: 0,
                    tv_nsec: sys::UTIME_NOW,
                };
                let times = Timestamps {
                    last_access: now,
                    last_modification: now,
                };
                sys::utimensat(&self.dir, name, &times, AtFlags::empty())?
            }
            Request::Access => sys::accessat(&self.dir, name, Access::READ_OK, AtFlags::EACCESS)?,
            Request::Create => drop(open("new", OFlags::CREATE | OFlags::EXCL)?),
            Request::Remove => sys::unlinkat(&self.dir, "new", AtFlags::empty())?,
        }
        Ok(())
    }
}

/// Runs `work` with the file access of a user, which has none of root's privileges.
pub fn as_user<T>((user, group): Ids, work: impl FnOnce() -> T) -> T {
    // SAFETY: These calls take no pointer.
    let switch = |user, group| unsafe { (libc::setfsgid(group), libc::setfsuid(user)) };
    switch(user, group);
    let result = work();
    switch(0, 0);
    result
}
