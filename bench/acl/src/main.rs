//! Times a file server's requests under modes, rich ACLs and POSIX ACLs. It needs root.

mod requests;
mod shares;

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Instant;

use amfs_bench_common::{median, write_json};
use anyhow::{Context, Result};
use clap::Parser;
use fastrand::Rng;
use rustix::mount::{mount_remount, MountFlags};
use serde_json::{json, Value};

use requests::{as_user, deck, Handles, Request};
use shares::{Protection, Share, DISTRIBUTIONS, FILES, NAMED, SHARES};

#[derive(Parser)]
struct Options {
    /// The mount point of an AMFS volume, whose options this changes
    amfs: PathBuf,
    /// A directory on a file system with POSIX ACLs, to compare with
    peer: PathBuf,
    /// Timed rounds of each case
    #[arg(long, value_name = "N", default_value = "7")]
    rounds: NonZeroUsize,
    /// Also write the figures to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

/// A directory, and the options that AMFS has while it is used.
struct Case {
    dir: PathBuf,
    options: &'static str,
}

fn drop_caches() -> Result<()> {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "2").context("cannot drop the caches")
}

impl Options {
    fn remount(&self, options: &str) -> Result<()> {
        let done = mount_remount(&self.amfs, MountFlags::empty(), options);
        done.with_context(|| format!("cannot remount {} with {options}", self.amfs.display()))
    }

    /// Gives every case the same 5,000 requests, a hundred at a time and in turns, so that a drift
    /// in the machine's speed reaches all alike. Returns the seconds of each.
    fn round(&self, share: &Share, cases: &[Case], rng: &mut Rng) -> Result<Vec<f64>> {
        let handles = cases.iter().map(|case| Handles::open(&case.dir));
        let handles = handles.collect::<Result<Vec<_>>>()?;
        let (mut seconds, mut turns) = (vec![0.0; cases.len()], Vec::from_iter(0..cases.len()));
        for &(ids, decks) in share.callers {
            for _ in 0..decks {
                let deck = deck(rng);
                rng.shuffle(&mut turns);
                for &turn in &turns {
                    self.remount(cases[turn].options)?;
                    seconds[turn] += as_user(ids, || {
                        let start = Instant::now();
                        let serve =
                            |(request, name): &(_, String)| handles[turn].serve(*request, name);
                        deck.iter().try_for_each(serve).map(|()| start.elapsed())
                    })?
                    .as_secs_f64();
                }
            }
        }
        Ok(seconds)
    }

    /// The percentage of requests of which a check takes a full list, cached or not.
    fn reading_lists(&self, share: &Share, case: &Case) -> Result<f64> {
        self.remount(case.options)?;
        let handles = Handles::open(&case.dir)?;
        let used =
            || amfs_abi::counters(&handles.dir).map(|c| c.checks_by_cache + c.checks_from_media);
        let mut percent = 0.0;
        for &(ids, decks) in share.callers {
            for (request, name) in deck(&mut Rng::with_seed(0)) {
                let before = used()?;
                as_user(ids, || handles.serve(request, &name))?;
                percent += f64::from(used()? > before) * decks as f64 / 50.0;
            }
        }
        Ok(percent)
    }

    fn shares(&self) -> Result<Vec<Value>> {
        println!("Throughput as a share of mode only, and the requests that take a full list");
        let heading =
            "share\tentries\tcaches\tmode only, µs\tbits off\tbits on\tpeer\tlists, off\ton\t";
        let mut table = vec![heading.to_owned()];
        let mut rows = Vec::new();
        for (share, (mean, sizes)) in SHARES.iter().flat_map(|s| DISTRIBUTIONS.map(|d| (s, d))) {
            let case = |top: &Path, label, protection, options| -> Result<Case> {
                let dir = top.join(format!("{}-{mean}-{label}", share.name));
                self.remount(options)?;
                share.create(&dir, protection, sizes)?;
                Ok(Case { dir, options })
            };
            let cases = [
                case(
                    &self.amfs,
                    "mode",
                    Protection::Mode,
                    "acl=posix,acl_bits=on",
                )?,
                case(&self.amfs, "off", Protection::Rich, "acl=rich,acl_bits=off")?,
                case(&self.amfs, "on", Protection::Rich, "acl=rich,acl_bits=on")?,
                case(&self.peer, "peer", Protection::Posix, "")?,
            ];
            let (off, on) = (
                self.reading_lists(share, &cases[1])?,
                self.reading_lists(share, &cases[2])?,
            );
            let mut rng = Rng::with_seed(0);
            for caches in ["cold", "warm"] {
                let round = |_| {
                    if caches == "cold" {
                        drop_caches()?;
                    }
                    self.round(share, &cases, &mut rng)
                };
                let rounds = (0..self.rounds.get())
                    .map(round)
                    .collect::<Result<Vec<_>>>()?;
                let of = |figure: &dyn Fn(&Vec<f64>) -> f64| median(rounds.iter().map(figure));
                let micros = of(&|seconds| seconds[0] / 5000.0 * 1e6);
                let [a, b, c] = [1, 2, 3].map(|case| of(&|seconds| seconds[0] / seconds[case]));
                let name = share.name;
                table.push(format!("{name}\t{mean}\t{caches}\t{micros:.1}\t{a:.3}\t{b:.3}\t{c:.2}\t{off:.1}%\t{on:.1}%\t"));
                rows.push(json!({
                    "share": name, "mean_entries": mean, "caches": caches, "mode_micros": micros,
                    "bits_off": a, "bits_on": b, "peer": c,
                    "percent_reading_off": off, "percent_reading_on": on,
                }));
            }
        }
        print!("{}", amfs_table::format(1, table));
        Ok(rows)
    }

    /// The first check of a POSIX list by a named user, with its conversion stored and without.
    fn conversions(&self) -> Result<Vec<Value>> {
        const SIZES: [shares::Sizes; 5] = [|_| 1.0, |_| 2.0, |_| 12.0, |_| 60.0, |_| 252.0];
        println!("\nThe first access to a file with a POSIX ACL, µs");
        let mut table = vec!["entries\tconverting\tstoring\tstored\t".to_owned()];
        let mut rows = Vec::new();
        for sizes in SIZES {
            let entries = sizes(&mut Rng::new()) + 4.0;
            let dirs =
                ["converted", "stored"].map(|name| self.amfs.join(format!("{name}-{entries}")));
            dirs.iter()
                .try_for_each(|dir| SHARES[3].create(dir, Protection::Posix, sizes))?;
            let pass = |dir: &Path, options| -> Result<f64> {
                self.remount(options)?;
                drop_caches()?;
                let handles = Handles::open(dir)?;
                let names: Vec<String> = (1..FILES).map(|index| index.to_string()).collect();
                // The inodes are loaded first, so that only the lists are timed.
                names
                    .iter()
                    .try_for_each(|name| handles.serve(Request::Lookup, name))?;
                as_user(NAMED, || {
                    let start = Instant::now();
                    names
                        .iter()
                        .try_for_each(|name| handles.serve(Request::Access, name))?;
                    Ok(start.elapsed().as_secs_f64() * 1e6 / names.len() as f64)
                })
            };
            let storing = pass(&dirs[1], "acl=rich,acl_bits=on,acl_store=0")?;
            let mut micros = [Vec::new(), Vec::new()];
            for _ in 0..self.rounds.get() {
                for (dir, micros) in dirs.iter().zip(&mut micros) {
                    micros.push(pass(dir, "acl_store=off")?);
                }
            }
            let [converting, stored] = micros.map(median);
            table.push(format!(
                "{entries}\t{converting:.1}\t{storing:.1}\t{stored:.1}\t"
            ));
            rows.push(json!({"entries": entries, "converting": converting, "storing": storing, "stored": stored}));
        }
        print!("{}", amfs_table::format(0, table));
        Ok(rows)
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let report = json!({"shares": options.shares()?, "conversions": options.conversions()?});
    write_json(options.json.as_deref(), &report)
}
