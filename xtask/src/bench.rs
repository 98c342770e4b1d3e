//! `cargo xtask bench`: `amfs-bench` on AMFS and on a peer, in one guest.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};

use crate::guest::{quote, Fs, Machine, Volume};
use crate::host::{self, Scratch};
use crate::size::{GIB, MIB};

#[derive(clap::Args)]
pub struct Args {
    /// commit, map or dirs [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Also write the report to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The DAX file system to compare with
    #[arg(long, value_enum, default_value_t = Fs::Xfs)]
    peer: Fs,
    /// Measure AMFS alone
    #[arg(long, conflicts_with = "peer")]
    no_peer: bool,
    /// Timed rounds of each case
    #[arg(long, value_name = "N")]
    rounds: Option<NonZeroUsize>,
    /// Use small files and directories, to try the benchmarks out
    #[arg(long)]
    quick: bool,
}

impl Args {
    fn script(&self) -> Result<String> {
        // Only the guest knows for sure what runs it, since a KVM that hangs gives way to TCG.
        let mut script = format!(
            "if grep -q 'QEMU TCG' /proc/cpuinfo; then accelerator=TCG; else accelerator=KVM; fi\n\
             set -- --machine \"QEMU with $accelerator on \"{}\n\
             volume format; volume mount\n",
            quote(host_cpu()?)
        );
        let mut command = String::from(
            r#"amfs-bench "$@" --cold --keep --json /host/report --on amfs=/mnt/amfs"#,
        );
        if !self.no_peer {
            let peer = self.peer;
            for action in ["format", "mount"] {
                script += &format!("FS={peer} volume {action} /dev/pmem1 /mnt/spare\n");
            }
            command += &format!(" --on {peer}-dax=/mnt/spare");
        }
        if let Some(rounds) = self.rounds {
            command += &format!(" --rounds {rounds}");
        }
        if self.quick {
            command += " --quick";
        }
        let names: Vec<String> = self.names.iter().map(quote).collect();
        Ok(format!("{script}{command} -- {}", names.join(" ")))
    }
}

pub fn main(args: &Args) -> Result<()> {
    ensure!(args.peer != Fs::Amfs, "the peer is ext4 or xfs");
    let runs_dirs = args.names.is_empty() || args.names.iter().any(|name| name == "dirs");
    ensure!(
        args.peer != Fs::Ext4 || args.quick || !runs_dirs,
        "the ext4 volume has too few inodes for dirs: name the other benchmarks, or use --quick"
    );
    if let Some(path) = &args.json {
        // Fail now rather than after the measurements, but keep an older report until then.
        let opened = File::options().create(true).append(true).open(path);
        opened.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let machine = Machine::prepare(Fs::Amfs)?;
    let share = Scratch::new()?;
    let (memory, size, spare) = match (args.quick, args.no_peer) {
        (true, _) => (GIB, 512 * MIB, 512 * MIB),
        (false, true) => (2 * GIB, 2 * GIB, 16 * MIB),
        (false, false) => (2 * GIB, 2 * GIB, 2 * GIB),
    };
    let spec = machine
        .guest()
        .memory(memory)
        .size(size)
        .spare(spare)
        .share(share.path());
    // The script mounts the volume itself: as the working directory it could not be remounted.
    let spec = spec.volume(Volume::Untouched);
    let spec = spec.timing().echo(true).deadline(Duration::from_secs(3600));
    let outcome = spec.run(&args.script()?)?;
    if let Some(failure) = outcome.failure() {
        eprint!("{}", outcome.console);
        bail!(failure);
    }
    if let Some(path) = &args.json {
        fs::write(path, fs::read(share.path().join("report"))?)?;
    }
    Ok(())
}

fn host_cpu() -> Result<String> {
    let cpuinfo = host::read(Path::new("/proc/cpuinfo"))?;
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    Ok(model
        .map_or("an unnamed CPU", |(_, name)| name.trim())
        .into())
}
