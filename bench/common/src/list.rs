//! The list of benchmarks.

use std::fmt;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Benchmark {
    /// Replace one page of a file durably
    Commit,
    /// Store to a mapping and commit: to the same pages, to scattered ones, and to 16 MiB in sequence
    Stores,
    /// Commit from 100 B to 100 MB of a mapped file, in sequence and scattered
    Sizes,
    /// Append, read, fill and delete files, and use mapped pages
    Access,
    /// Create, unlink, rename and mkdir
    Names,
    /// All other system calls, on small and large inputs
    Calls,
    /// Map files of several sizes, and load from each page
    Map,
    /// Fill and read the heap's map, LevelDB, LMDB and SQLite
    Records,
    /// The same stores, with a commit for each record
    Sync,
    /// fs_mark, dbench and fio
    Programs,
    /// One thread and two, on separate files and directories
    Threads,
    /// The kernel's memory for a job, and for one of ten times the size. It has no peer
    Memory,
    /// Look up and create names in a small and in a large directory
    Dirs,
    /// Append, preallocate and commit scattered pages, and compare each target with the first
    Allocate,
    /// Mount after a crash, with 1,000 files and with 1,000,000. It has no peer
    Mount,
    /// mkfs and fsck beside those of the peers, and the demotion of many small files
    Tools,
    /// Grow 530 files at once with each of nine window functions, and on both peers
    Prealloc,
    /// Allocate on a fresh and on an aged volume. It has no peer
    Ageing,
    /// A file server's requests under modes, rich ACLs, and POSIX ACLs on ext4
    Acl,
    /// A hot spot that walks over a slow disk, under AMFS's policies and under ext4 on dm's caches
    Tier,
    /// Copy trees to 1, 2, 4 and 8 nodes, beside rsync and fpsync
    Replicate,
}

impl Benchmark {
    /// Whether `amfs-bench` runs it, on any directories. The others need devices of their own,
    /// which `cargo xtask bench` sets up.
    pub fn is_in_suite(self) -> bool {
        use Benchmark::*;

        !matches!(
            self,
            Mount | Tools | Prealloc | Ageing | Acl | Tier | Replicate
        )
    }

    /// The benchmarks for which `is_offered` holds.
    pub fn all(is_offered: fn(Self) -> bool) -> impl Iterator<Item = Self> {
        let all = Self::value_variants().iter().copied();
        all.filter(move |&benchmark| is_offered(benchmark))
    }

    /// A parser for the command line that accepts and lists only some benchmarks.
    pub fn parser(is_offered: fn(Self) -> bool) -> impl TypedValueParser<Value = Self> {
        let names = Self::all(is_offered).filter_map(|benchmark| benchmark.to_possible_value());
        PossibleValuesParser::new(names).try_map(|name| Self::from_str(&name, false))
    }
}

/// The name on the command line and in reports.
impl fmt::Display for Benchmark {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}
