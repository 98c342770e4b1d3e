//! The parts of `cargo xtask test` that run in guests. Each has a new guest and a new volume.

use std::time::Duration;

use anyhow::Result;

use super::{Report, Tally};
use crate::build::{library, suites};
use crate::guest::{Disk, Ending, Fs, Machine, Outcome, Spec, Volume};
use crate::size::{GIB, MIB};

const MINUTE: Duration = Duration::from_secs(60);

pub struct Suites<'a> {
    pub machine: &'a Machine,
    pub verbose: bool,
}

impl Suites<'_> {
    /// Every other result rests on the harness noticing what goes wrong in a guest.
    pub fn harness(&self) -> Result<Report> {
        let guest = self.machine.guest();
        let failed = guest.run("echo out; echo err > /dev/stderr; sleep 999 & exit 7")?;
        let hung = guest
            .clone()
            .deadline(Duration::from_secs(1))
            .run("sleep 999")?;
        let warned = guest.run("echo '<4>WARNING: only a test' > /dev/kmsg")?;
        let crashed = guest.run("echo c > /proc/sysrq-trigger")?;
        let cut_short = self
            .guest()
            .run(". /opt/suites/tap.sh; check one false\nf() { (exit 3); }; f")?;

        let mut log = String::new();
        let mut check = |name, outcome: &Outcome, holds: bool| {
            log += &if holds && outcome.failure().is_some() {
                format!("ok - {name}\n")
            } else {
                format!("{}not ok - {name}\n", outcome.transcript(20))
            }
        };
        let passed_through = failed.stdout == "out\n" && failed.stderr == "err\n";
        check("output", &failed, passed_through);
        check("exit status", &failed, failed.ending == Ending::Exited(7));
        check("deadline", &hung, hung.ending == Ending::TimedOut);
        check(
            "kernel warning",
            &warned,
            warned.ending == Ending::Exited(0),
        );
        check("kernel panic", &crashed, crashed.ending == Ending::Crashed);
        let is_located = cut_short
            .stderr
            .starts_with("/run/guest/script:2: status 3 ");
        check("silent end of a suite", &cut_short, is_located);
        Ok(Report {
            tally: Tally::of(&log),
            failure: None,
            log,
        })
    }

    pub fn guest_tests(&self) -> Result<Report> {
        let peer = match self.machine.fs {
            Fs::Amfs => String::new(),
            fs => format!("--fs {fs}"),
        };
        let guest = self.guest().cold(Disk::of(72 * MIB)).deadline(15 * MINUTE);
        run(guest, &format!("cd /; amfs-guest-tests {peer}"))
    }

    /// The tests of the contract of a write section.
    pub fn contract(&self) -> Result<Report> {
        let guest = self.guest().cold(Disk::of(72 * MIB)).deadline(15 * MINUTE);
        run(guest, "cd /; amfs-guest-tests sections::")
    }

    pub fn big_section(&self) -> Result<Report> {
        let guest = self.guest().memory(256 * MIB).size(GIB).spare(64 * MIB);
        run(guest, "cd /; amfs-guest-tests --big-section")
    }

    pub fn races(&self, time: Duration) -> Result<Report> {
        let guest = self.guest().cpus(4).size(64 * MIB).spare(16 * MIB);
        let script = format!("cd /; amfs-guest-tests --races {}", time.as_secs());
        run(guest.deadline(time + 5 * MINUTE), &script)
    }

    /// Its processor lacks AVX2, so that commits compare pages in their other way too.
    pub fn exercise(&self) -> Result<Report> {
        let option = if self.machine.fs == Fs::Amfs {
            ""
        } else {
            "--no-sections"
        };
        let script = format!(
            ". /opt/suites/tap.sh
             check 'no AVX2' sh -c '! grep -w avx2 /proc/cpuinfo'
             for seed in 1 2 3; do
                 check \"seed $seed\" amfs-exercise {option} --seed $seed --operations 3000 file$seed
             done
             check_volume"
        );
        run(self.guest().without_avx2(), &script)
    }

    pub fn full_volume(&self) -> Result<Report> {
        let seed = super::trace::setting("AMFS_MODEL_SEED")?;
        let guest = self.guest().size(24 * MIB).spare(32 * MIB);
        let script = format!(". /opt/suites/full-volume.sh {seed}");
        run(guest.cold(Disk::of(16 * MIB)), &script)
    }

    pub fn abi_selftests(&self) -> Result<Report> {
        let programs = suites::abi_selftests(&self.machine.toolchain)?;
        let guest = self.guest().attach(&programs, "/opt/selftests");
        run(guest, "/opt/selftests/amfs_abi_test; cd /; volume remount")
    }

    pub fn kernel_selftests(&self) -> Result<Report> {
        let programs = suites::kernel_selftests(&self.machine.toolchain)?;
        let guest = self.guest().attach(&programs, "/opt/kselftests");
        run(guest, ". /opt/suites/kselftests.sh")
    }

    pub fn pjdfstest(&self) -> Result<Report> {
        let guest = self.guest().attach(&suites::pjdfstest()?, "/opt/pjdfstest");
        run(guest, ". /opt/suites/pjdfstest.sh")
    }

    pub fn fsx(&self, operations: u32) -> Result<Report> {
        let guest = self.guest().attach(&suites::fsx()?, "/opt/fsx");
        let guest = guest.deadline(5 * MINUTE + Duration::from_millis(10) * operations);
        run(guest, &format!(". /opt/suites/fsx.sh {operations}"))
    }

    pub fn stress(&self) -> Result<Report> {
        run(self.guest(), ". /opt/suites/stress.sh")
    }

    pub fn errors(&self) -> Result<Report> {
        let mut report = run(self.guest(), ". /opt/suites/errors.sh")?;
        let halted = self.guest().run(". /opt/suites/errors.sh panic")?;
        if halted.ending == Ending::Crashed && halted.console.contains("damage with errors=panic") {
            report.tally += Tally::ONE_PASSED;
        } else {
            report.failure = Some(format!(
                "errors=panic did not halt the guest\n{}",
                halted.transcript(20)
            ));
        }
        Ok(report)
    }

    pub fn operate(&self) -> Result<Report> {
        let guest = self.guest().size(512 * MIB).spare(16 * MIB);
        let guest = guest.cold(Disk::of(400 * MIB)).volume(Volume::Untouched);
        run(guest, ". /opt/suites/operate.sh")
    }

    pub fn library(&self) -> Result<Report> {
        let guest = self.guest().attach(&library::prepare()?, "/opt/library");
        run(guest, ". /opt/suites/library.sh")
    }

    pub fn acl_tools(&self) -> Result<Report> {
        run(self.guest(), ". /opt/suites/acl-tools.sh")
    }

    pub fn samba(&self) -> Result<Report> {
        let manual = crate::host::checkout().join("Documentation");
        run(
            self.guest().attach(&manual, "/opt/manual"),
            ". /opt/suites/samba.sh",
        )
    }

    pub fn tier_tools(&self) -> Result<Report> {
        let guest = self.guest().size(64 * MIB).spare(16 * MIB);
        run(
            guest.cold(Disk::of(512 * MIB)),
            ". /opt/suites/tier-tools.sh",
        )
    }

    /// Raises a machine check at each address that the guest's script names.
    pub fn machine_check(&self) -> Result<Report> {
        // Valid, enabled, with an address; and in AMD's terms, deferred and poisoned.
        const STATUS: u64 = 1 << 63 | 1 << 60 | 1 << 58 | 1 << 44 | 1 << 43;
        let mut guest = self
            .guest()
            .taking_machine_checks()
            .boot(". /opt/suites/machine-check.sh")?;
        while let Some(line) = guest.line()? {
            if let Some(address) = line.strip_prefix("# poison ") {
                let address: u64 = address.parse()?;
                guest.tell_qemu(&format!("mce 0 1 {STATUS:#x} 0 {address:#x} 0"))?;
            }
        }
        Ok(report(&guest.wait()?))
    }

    pub fn bad_blocks(&self) -> Result<Report> {
        let guest = self.guest().cpus(1).size(32 * MIB).spare(16 * MIB);
        run(guest, ". /opt/suites/bad-blocks.sh")
    }

    pub fn damage(&self, images: u32) -> Result<Report> {
        let guest = self
            .guest()
            .spare(16 * MIB)
            .deadline(MINUTE + Duration::from_secs(2) * images);
        run(
            guest,
            &format!("amfs-damage --images {images} /dev/pmem1 /mnt/spare"),
        )
    }

    pub fn kernel_tree(&self) -> Result<Report> {
        let archive = suites::kernel_archive(&self.machine.toolchain)?;
        let guest = self.guest().attach(&archive, "/opt/archive");
        let guest = guest.size(4 * GIB).deadline(60 * MINUTE);
        run(guest, ". /opt/suites/kernel-tree.sh")
    }

    pub fn guest(&self) -> Spec<'_> {
        let guest = self.machine.guest().echo(self.verbose);
        guest.attach(&suites::scripts(), "/opt/suites")
    }
}

pub fn run(guest: Spec, script: &str) -> Result<Report> {
    Ok(report(&guest.run(script)?))
}

pub fn report(outcome: &Outcome) -> Report {
    Report {
        tally: Tally::of(&outcome.stdout),
        failure: outcome.failure(),
        log: outcome.transcript(usize::MAX),
    }
}
