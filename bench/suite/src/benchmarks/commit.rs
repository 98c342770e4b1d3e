//! Replaces one page of a file durably, in each way that a file system offers.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use amfs_abi::{fbegin, PAGE};
use amfs_bench_common::Noise;
use amfs_mapping::Mapping;
use anyhow::{ensure, Context, Result};
use rustix::fs::{fadvise, Advice};

use crate::compare::Pick;
use crate::plan::{Plan, Setup, Work, MIB};
use crate::target::{Kind, Target};

/// A round changes this many pages, spread evenly over the file, once each. So a large file differs
/// from a small one in its size alone, and not in how much of it is cached.
const PAGES: usize = MIB / PAGE;

const RENAME: &str = "temp file, fsync, rename, fsync";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Write,
    Store,
    /// A store to a page that has no copy in the page cache.
    StoreUncached,
    /// A write to a second file, whose block then changes places with the old one.
    Exchange,
}

/// One way to change a page.
#[derive(Clone, Copy)]
struct Way {
    method: Method,
    in_section: bool,
    /// Bytes changed in the page.
    len: usize,
    file_size: usize,
}

impl Way {
    fn label(self) -> String {
        let begin = if self.in_section { "fbegin, " } else { "" };
        let Self { len, file_size, .. } = self;
        let size = file_size / MIB;
        match self.method {
            Method::Write => format!("{begin}write {len} B, fsync"),
            Method::Store => format!("{begin}store {len} B, fsync; {size} MiB file"),
            Method::StoreUncached => {
                format!("{begin}store {len} B, fsync; {size} MiB file, uncached")
            }
            Method::Exchange => format!("write {len} B, exchange range"),
        }
    }

    fn works_on(self, target: &Target) -> bool {
        match self.method {
            Method::Exchange => target.kind == Kind::Xfs,
            _ => !self.in_section || target.kind == Kind::Amfs,
        }
    }
}

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let large = if setup.quick { 32 * MIB } else { 1024 * MIB };
    let plain = |method| Way {
        method,
        in_section: false,
        len: PAGE,
        file_size: MIB * setup.times,
    };
    let section = |method| Way {
        in_section: true,
        ..plain(method)
    };
    let on_large = |way| Way {
        file_size: large,
        ..way
    };
    let [write, store, uncached] =
        [Method::Write, Method::Store, Method::StoreUncached].map(section);
    let [plain_write, plain_store, exchange] =
        [Method::Write, Method::Store, Method::Exchange].map(plain);
    let [small_write, small_store, small_plain_write, small_plain_store] =
        [write, store, plain_write, plain_store].map(|way| Way { len: 100, ..way });
    let ways = [
        write,
        store,
        on_large(store),
        uncached,
        on_large(uncached),
        small_write,
        small_store,
        small_plain_store,
        small_plain_write,
        plain_write,
        plain_store,
        exchange,
    ];

    let mut plan = Plan::default();
    for target in setup.targets {
        // The cases share one large file, so that a volume needs room for only one. Each case
        // changes different pages of it.
        let mut large_file = None;
        for (index, way) in ways
            .into_iter()
            .enumerate()
            .filter(|(_, way)| way.works_on(target))
        {
            let fill = || target.filled_file(&format!("file-{index}"), way.file_size, setup.noise);
            let (path, first) = match &large_file {
                _ if way.file_size != large => (fill()?, 0),
                None => (large_file.insert(fill()?).clone(), 0),
                Some(path) => (PathBuf::clone(path), PAGE),
            };
            plan.add(
                &way.label(),
                target,
                Update::new(way, target, path, first, setup.noise)?,
            );
        }
        plan.add(RENAME, target, Replace::new(target, setup.noise)?);
    }

    let atomic = || Pick::peer(RENAME).or(&exchange.label());
    plan.divide(atomic(), Pick::amfs(&plain_write.label()))
        .at_least(15.0, "Atomic update of a page");
    for way in [write, store] {
        plan.divide(atomic(), Pick::amfs(&way.label()));
    }
    for (way, goal, title) in [
        (plain_write, 0.7, "Overwrite and fsync"),
        (small_plain_write, 0.8, "Small overwrite and fsync"),
    ] {
        plan.against_peer(&way.label(), &way.label())
            .at_least(goal, title);
    }
    plan.divide(Pick::amfs(&store.label()), Pick::xfs(&plain_store.label()))
        .at_most(1.3, "Section with one store");
    plan.divide(
        Pick::amfs(&small_store.label()),
        Pick::xfs(&small_plain_store.label()),
    );
    for way in [store, uncached] {
        plan.growth(&way.label(), &on_large(way).label());
    }
    Ok(plan)
}

/// Changes pages of a file that stays in place.
struct Update<'a> {
    way: Way,
    target: &'a Target,
    noise: &'a Noise,
    /// The offset of the first page to change.
    first: usize,
    file: File,
    mapping: Option<Mapping>,
    /// The second file of [`Method::Exchange`].
    staging: Option<File>,
    round: usize,
    commits_before: u64,
}

impl<'a> Update<'a> {
    fn new(
        way: Way,
        target: &'a Target,
        path: PathBuf,
        first: usize,
        noise: &'a Noise,
    ) -> Result<Self> {
        let staging = (way.method == Method::Exchange)
            .then(|| amfs_bench_common::create(&target.path("staging")));
        Ok(Self {
            way,
            target,
            noise,
            first,
            file: amfs_bench_common::open(&path)?,
            mapping: None,
            staging: staging.transpose()?,
            round: 0,
            commits_before: 0,
        })
    }

    fn offset(&self, index: usize) -> usize {
        self.first + index * (self.way.file_size / PAGES)
    }

    fn bytes(&self, index: usize) -> &'a [u8] {
        self.noise.slice(self.round * PAGES + index, self.way.len)
    }

    fn commits(&self) -> Result<u64> {
        Ok(self
            .target
            .counters()?
            .map_or(0, |counters| counters.commits))
    }

    /// Maps the file, and leaves the pages of the round mapped and either cached or not.
    fn map(&mut self) -> Result<()> {
        fadvise(&self.file, 0, None, Advice::DontNeed)?;
        let mapping = Mapping::shared(&self.file, self.way.file_size)?;
        for offset in (0..PAGES).map(|index| self.offset(index)) {
            let word = mapping.load(offset);
            if self.way.method == Method::Store {
                mapping.store(offset, word);
            }
        }
        self.mapping = Some(mapping);
        Ok(self.file.sync_all()?)
    }
}

impl Work for Update<'_> {
    fn start_round(&mut self) -> Result<usize> {
        if matches!(self.way.method, Method::Store | Method::StoreUncached) {
            self.map()?;
        }
        self.round += 1;
        self.commits_before = self.commits()?;
        Ok(PAGES)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let (offset, bytes) = (self.offset(index), self.bytes(index));
        if let Some(staging) = &self.staging {
            staging.write_all_at(bytes, 0)?;
            return exchange_range(staging, &self.file, offset, bytes.len());
        }
        if self.way.in_section {
            fbegin(&self.file)?;
        }
        match &self.mapping {
            Some(mapping) => mapping.write(offset, bytes),
            None => self.file.write_all_at(bytes, offset as u64)?,
        }
        Ok(self.file.sync_all()?)
    }

    fn check_round(&mut self) -> Result<()> {
        // A mapping would keep the pages in the cache. What is read has to come from the device.
        self.mapping = None;
        fadvise(&self.file, 0, None, Advice::DontNeed)?;
        let mut found = vec![0; self.way.len];
        for index in 0..PAGES {
            let offset = self.offset(index);
            self.file.read_exact_at(&mut found, offset as u64)?;
            ensure!(
                found == self.bytes(index),
                "the update at byte {offset} is missing"
            );
        }
        if self.way.in_section {
            let commits = self.commits()? - self.commits_before;
            ensure!(
                commits == PAGES as u64,
                "{PAGES} sections made {commits} commits"
            );
        }
        Ok(())
    }
}

/// Atomically and durably swaps the first `len` bytes of `staging` with those at `offset` of `file`.
fn exchange_range(staging: &File, file: &File, offset: usize, len: usize) -> Result<()> {
    /// `struct xfs_exchange_range`
    #[repr(C)]
    struct Request {
        file1_fd: i32,
        pad: u32,
        file1_offset: u64,
        file2_offset: u64,
        length: u64,
        flags: u64,
    }
    const XFS_IOC_EXCHANGE_RANGE: libc::Ioctl = libc::_IOW::<Request>(b'X' as u32, 129);
    const XFS_EXCHANGE_RANGE_DSYNC: u64 = 1 << 1;

    let mut request = Request {
        file1_fd: staging.as_raw_fd(),
        pad: 0,
        file1_offset: 0,
        file2_offset: offset as u64,
        length: len as u64,
        flags: XFS_EXCHANGE_RANGE_DSYNC,
    };
    // SAFETY: The ioctl reads one `Request`.
    let exchanged = unsafe { amfs_abi::ioctl(file, XFS_IOC_EXCHANGE_RANGE, &mut request) };
    exchanged.context("XFS_IOC_EXCHANGE_RANGE, which needs `mkfs.xfs -i exchange=1`")
}

/// Replaces a file of one page with a new one: the portable atomic update, at its cheapest.
struct Replace<'a> {
    noise: &'a Noise,
    directory: File,
    temporary: PathBuf,
    path: PathBuf,
    version: usize,
}

impl<'a> Replace<'a> {
    fn new(target: &Target, noise: &'a Noise) -> Result<Self> {
        Ok(Self {
            noise,
            directory: File::open(target.path("."))?,
            temporary: target.path("temporary"),
            path: target.filled_file("replaced", PAGE, noise)?,
            version: 0,
        })
    }
}

impl Work for Replace<'_> {
    fn start_round(&mut self) -> Result<usize> {
        Ok(PAGES)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        self.version += 1;
        let mut file = File::create_new(&self.temporary)?;
        file.write_all(self.noise.slice(self.version, PAGE))?;
        file.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        Ok(self.directory.sync_all()?)
    }

    fn check_round(&mut self) -> Result<()> {
        let latest = self.noise.slice(self.version, PAGE);
        ensure!(
            fs::read(&self.path)? == latest,
            "the file is not its last version"
        );
        Ok(())
    }
}
