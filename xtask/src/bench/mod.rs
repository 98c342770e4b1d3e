//! `cargo xtask bench`: times AMFS in a guest, for the most part beside a peer.

mod prealloc;

use std::fs::{self, File};
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use clap::ValueEnum;
use serde_json::Value;

use crate::guest::{quote, Fs, Image, Machine, Spec, Volume};
use crate::host::{self, Scratch};
use crate::kills;
use crate::size::{GIB, MIB};

#[derive(clap::Args)]
pub struct Args {
    /// What to time [default: all]
    #[arg(value_enum, value_name = "NAME")]
    names: Vec<Name>,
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
    /// Divide the large files of `prealloc` by N. At full size it needs 18 GiB of memory
    #[arg(long, value_name = "N")]
    scale: Option<NonZeroU64>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Name {
    /// Replace one page of a file durably
    Commit,
    /// Map a large file and load from each page
    Map,
    /// Look up and create names in a small and in a large directory
    Dirs,
    /// Mount after a crash, with 1,000 files and with 1,000,000. It has no peer
    Mount,
    /// Grow 530 files at once with each of nine window functions, and on both peers
    Prealloc,
    /// Allocate on a fresh and on an aged volume. It has no peer
    Ageing,
    /// A file server's requests under modes, rich ACLs, and POSIX ACLs on ext4
    Acl,
}

impl Args {
    fn runs(&self, name: Name) -> bool {
        self.names.is_empty() || self.names.contains(&name)
    }

    fn rounds_option(&self) -> String {
        self.rounds
            .map_or_else(String::new, |rounds| format!(" --rounds {rounds}"))
    }

    fn script(&self, names: &[Name]) -> Result<String> {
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
        command += &self.rounds_option();
        if self.quick {
            command += " --quick";
        }
        for name in names {
            command += &format!(" {name:?}").to_lowercase();
        }
        Ok(script + &command)
    }
}

pub fn main(args: &Args) -> Result<()> {
    ensure!(args.peer != Fs::Amfs, "the peer is ext4 or xfs");
    ensure!(
        args.peer != Fs::Ext4 || args.quick || !args.runs(Name::Dirs),
        "the ext4 volume has too few inodes for dirs: name the other benchmarks, or use --quick"
    );
    if let Some(path) = &args.json {
        // Fail now rather than after the measurements, but keep an older report until then.
        let opened = File::options().create(true).append(true).open(path);
        opened.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let machine = Machine::prepare(Fs::Amfs)?;
    let mut names = vec![Name::Commit, Name::Map, Name::Dirs];
    names.retain(|&name| args.runs(name));
    let mut report = match names.is_empty() {
        true => Value::Null,
        false => beside_peer(&machine, args, &names)?,
    };
    if args.runs(Name::Mount) {
        report["mount"] = mounts(&machine, args)?;
    }
    if args.runs(Name::Prealloc) {
        report["prealloc"] = prealloc::growth(&machine, args)?;
    }
    if args.runs(Name::Acl) {
        report["acl"] = acls(&machine, args)?;
    }
    if args.runs(Name::Ageing) {
        report["ageing"] = prealloc::ageing(&machine, args)?;
    }
    if let Some(path) = &args.json {
        fs::write(path, format!("{report:#}\n"))?;
    }
    Ok(())
}

fn beside_peer(machine: &Machine, args: &Args, names: &[Name]) -> Result<Value> {
    let (memory, size, spare) = match (args.quick, args.no_peer) {
        (true, _) => (GIB, 512 * MIB, 512 * MIB),
        (false, true) => (2 * GIB, 2 * GIB, 16 * MIB),
        (false, false) => (2 * GIB, 2 * GIB, 2 * GIB),
    };
    measure(
        machine.guest().memory(memory).size(size).spare(spare),
        &args.script(names)?,
    )
}

/// The two volumes have the same size, and the host fills them, which is far quicker.
fn mounts(machine: &Machine, args: &Args) -> Result<Value> {
    let (size, most) = if args.quick {
        (128 * MIB, 50_000)
    } else {
        (GIB, 1_000_000)
    };
    let populate = |files: u64| -> Result<Image> {
        let image = Image::temporary(size)?;
        let mut program = machine.program("amfs-mountbench");
        host::output(
            program
                .arg("populate")
                .arg(image.path())
                .arg(files.to_string()),
        )?;
        Ok(image)
    };
    let (smaller, larger) = (populate(1000)?, populate(most)?);
    println!(
        "\nTwo volumes of {} MiB, with 1000 files and with {most}",
        size / MIB
    );
    let spec = machine
        .guest()
        .memory(512 * MIB)
        .image(&smaller)
        .spare_image(&larger);
    let script = "amfs-mountbench time /dev/pmem0 /dev/pmem1 /mnt/amfs --json /host/report";
    let report = measure(spec, &format!("{script}{}", args.rounds_option()))?;
    for image in [&smaller, &larger] {
        kills::fsck(machine, image)?;
    }
    Ok(report)
}

fn acls(machine: &Machine, args: &Args) -> Result<Value> {
    let script = format!(
        "volume format; volume mount
        FS=ext4 volume format /dev/pmem1; FS=ext4 volume mount /dev/pmem1 /mnt/spare
        amfs-aclbench /mnt/amfs /mnt/spare --json /host/report{}",
        args.rounds_option()
    );
    let spec = machine.guest().memory(GIB).cpus(1);
    measure(spec.size(256 * MIB).spare(256 * MIB), &script)
}

/// Runs a script that mounts its volumes itself, and returns what it wrote to `/host/report`.
fn measure(spec: Spec, script: &str) -> Result<Value> {
    let share = Scratch::new()?;
    let spec = spec.share(share.path()).volume(Volume::Untouched);
    let spec = spec.timing().echo(true).deadline(Duration::from_secs(3600));
    let outcome = spec.run(script)?;
    if let Some(failure) = outcome.failure() {
        eprint!("{}", outcome.console);
        bail!(failure);
    }
    Ok(serde_json::from_str(&host::read(
        &share.path().join("report"),
    )?)?)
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
