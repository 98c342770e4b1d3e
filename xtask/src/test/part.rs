//! The parts of `cargo xtask test`.

use clap::ValueEnum;

use crate::guest::Fs;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Part {
    /// rustfmt, on the workspace and the module
    Fmt,
    /// clippy on the workspace, with warnings denied
    Clippy,
    /// The workspace's own tests
    Host,
    /// shellcheck, on every script
    Shellcheck,
    /// clippy on the module, with warnings denied
    ModuleClippy,
    /// That a guest's failure, hang, kernel warning or crash is noticed
    Harness,
    /// The contract of a write section, and the rest of tests/guest
    Guest,
    /// The contract of a write section on Debian's own kernel
    Stock,
    /// A section larger than the guest's DRAM
    BigSection,
    /// Races on four CPUs: plain, with little memory, and with allocations failing
    Races,
    /// Random operations and sections against a model
    Exercise,
    /// Random operations on nearly full volumes, which must find the space that they are promised
    FullVolume,
    /// The C selftests of the user ABI
    Selftests,
    /// The kernel's selftests that exercise a file system
    Kselftests,
    /// POSIX conformance
    Pjdfstest,
    /// A short run of fsx
    Fsx,
    /// stress-ng's file and mmap stressors
    Stress,
    /// Rich ACLs under cp, tar and rsync
    AclTools,
    /// Ordinary users through Samba, with the settings of the manual
    Samba,
    /// The mount option `errors`
    Errors,
    /// Growing under load, fstrim, the report for Prometheus, perf, and progress on a terminal
    Operate,
    /// Poison that a machine check reports
    MachineCheck,
    /// fsck on a device with blocks that cannot be read
    BadBlocks,
    /// Mounts and uses 100 damaged images
    Damage,
    /// The crash states of the module's own stores, as a test build records them
    Trace,
    /// A few power cuts
    Kills,
    /// libamfs from C and C++, and its examples
    Library,
    /// Two heaps and SQLite under a few kills and power cuts
    Programs,
    /// fsx, the exerciser and the races while regions move, and power cuts during moves
    Tier,
    /// The commands of `amfs tier`, and its daemon
    TierTools,
    /// `amfs replicate` from a volume
    Replicate,
    /// Volumes of each released format, against their manifests
    Golden,
    /// The Debian packages in a fresh guest, with fstab, udev and `amfs stats`
    Packages,
    /// Signatures of other file systems, and a cold device that is dead or an older copy
    Devices,
    /// A namespace of an NVDIMM, a partition and dm-linear, and `amfs grow`
    Nvdimm,
    /// NVDIMMs whose write queues are outside the persistence domain, and others
    FlushHints,
    /// Long: the module built by plain make and by DKMS, and the kernels that are refused
    OwnKernel,
    /// Long: apt, DKMS, systemd, a root on AMFS and SELinux, on a Debian system with its own kernel
    System,
    /// Long: `cargo install` of the last commit
    CargoInstall,
    /// Long: 100 runs under a ledger that commits constantly
    ReplicateLong,
    /// Long: the part `tier` at length, with 100 power cuts
    TierLong,
    /// Long: 100 of each, with 1,000,000 entries in each heap
    ProgramsLong,
    /// Long: 1,000,000 operations of fsx
    FsxLong,
    /// Long: unpack the kernel's source, remount and compare
    KernelTree,
    /// Long: 1,000 damaged images
    DamageLong,
    /// Long: 30 minutes of the races
    RacesLong,
}

impl Part {
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no part is hidden");
        value.get_name().to_owned()
    }

    pub fn is_long(self) -> bool {
        matches!(
            self,
            Self::ProgramsLong
                | Self::FsxLong
                | Self::KernelTree
                | Self::DamageLong
                | Self::RacesLong
                | Self::ReplicateLong
                | Self::TierLong
                | Self::OwnKernel
                | Self::System
                | Self::CargoInstall
        )
    }

    /// Whether it needs the processors to itself, because it waits for things to happen in time.
    pub fn runs_alone(self) -> bool {
        matches!(
            self,
            Self::Races | Self::RacesLong | Self::Tier | Self::TierTools
        )
    }

    pub fn suits(self, fs: Fs) -> bool {
        fs == Fs::Amfs
            || !matches!(
                self,
                Self::BigSection
                    | Self::Stock
                    | Self::FullVolume
                    | Self::Selftests
                    | Self::Trace
                    | Self::Kills
                    | Self::Library
                    | Self::Programs
                    | Self::ProgramsLong
                    | Self::AclTools
                    | Self::Samba
                    | Self::Errors
                    | Self::Operate
                    | Self::BadBlocks
                    | Self::MachineCheck
                    | Self::Damage
                    | Self::DamageLong
                    | Self::Races
                    | Self::RacesLong
                    | Self::Tier
                    | Self::TierLong
                    | Self::TierTools
                    | Self::Replicate
                    | Self::ReplicateLong
                    | Self::Golden
                    | Self::Packages
                    | Self::Devices
                    | Self::Nvdimm
                    | Self::FlushHints
                    | Self::OwnKernel
                    | Self::System
            )
    }
}
