//! QEMU's command line.

use std::env;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use procfs::{CpuInfo, Current};

use super::{nfit, Disk, Image, Spec};
use crate::build::kernel::Kernel;
use crate::size::{GIB, MIB};

#[derive(Clone, Copy, PartialEq)]
pub enum Accelerator {
    Kvm,
    Tcg,
    /// TCG with a clock that advances by one nanosecond for each instruction.
    Icount,
}

impl Accelerator {
    /// The faster one that may work. Some nested hosts offer a `/dev/kvm` whose guests hang; their
    /// CPUs show no virtualisation flag.
    pub fn best() -> Self {
        let cpus = CpuInfo::current().ok();
        let flags = cpus
            .as_ref()
            .and_then(|cpus| cpus.flags(0))
            .unwrap_or_default();
        let usable = env::var_os("AMFS_NO_KVM").is_none()
            && flags.iter().any(|&flag| flag == "vmx" || flag == "svm")
            && File::options()
                .read(true)
                .write(true)
                .open("/dev/kvm")
                .is_ok();
        if usable {
            Self::Kvm
        } else {
            Self::Tcg
        }
    }

    fn arguments(self) -> &'static [&'static str] {
        // Emulation makes a fifth page-table level dear, and `rep movsb` the slowest way to copy.
        const CPU: &str = "max,la57=off,erms=off,fsrm=off";
        match self {
            Self::Kvm => &["-accel", "kvm", "-cpu", "host"],
            Self::Tcg => &["-accel", "tcg,thread=multi", "-cpu", CPU],
            Self::Icount => &[
                "-accel",
                "tcg,thread=single",
                "-cpu",
                CPU,
                "-icount",
                "shift=0,sleep=off",
            ],
        }
    }
}

/// The command that runs the guest `spec`. `dir` holds its boot files, and gets its output in the
/// files `console`, `control`, `stdout`, `stderr` and `qemu`.
pub fn command(spec: &Spec, accelerator: Accelerator, dir: &Path) -> Result<Command> {
    let machine = spec.machine;
    // With several CPUs, the clock would count the instructions of all of them.
    let cpus = if accelerator == Accelerator::Icount {
        1
    } else {
        spec.cpus
    };
    let mut qemu = machine.toolchain.host_command("qemu-system-x86_64");
    qemu.current_dir(dir)
        .args(["-nodefaults", "-no-user-config", "-no-reboot"])
        .args(["-display", "none", "-nic", "none"])
        .args(accelerator.arguments())
        .args(["-smp", &cpus.to_string()]);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(machine.toolchain.file(firmware));
    }

    if spec.takes_machine_checks {
        // Linux grades this vendor's errors as AMD's, and trusts their addresses with no driver.
        qemu.args(["-global", "max-x86_64-cpu.vendor=HygonGenuine"]);
        // It also reads the caches from this CPUID leaf, without asking whether there is one.
        qemu.args(["-global", "max-x86_64-cpu.xlevel=0x8000001d"]);
    }
    if !spec.has_avx2 {
        qemu.args(["-global", "x86_64-cpu.avx2=off"]);
    }
    if spec.resumes {
        qemu.args(["-incoming", "defer"]);
    }

    let memmap = add_memory(&mut qemu, spec, dir)?;
    add_system(&mut qemu, spec, &memmap)?;
    if let Some(disk) = &spec.disk {
        add_disk(&mut qemu, "disk1", disk, ",snapshot=on")?;
    }
    for (index, disk) in spec.colds.iter().enumerate() {
        add_cold(&mut qemu, &format!("cold{index}"), disk, dir)?;
    }

    add_share(&mut qemu, "boot", dir, false)?;
    for (index, share) in spec.shares.iter().enumerate() {
        add_share(
            &mut qemu,
            &format!("share{index}"),
            &share.host,
            share.writable,
        )?;
    }
    add_ports(&mut qemu, spec.interactive);
    qemu.stderr(File::create(dir.join("qemu"))?);
    Ok(qemu)
}

/// Adds the kernel with its arguments, and the first disk.
fn add_system(qemu: &mut Command, spec: &Spec, memmap: &str) -> Result<()> {
    // With `norandmaps`, TCG starts processes a third faster. `trace_eval_init` only turns the names of
    // constants in the formats of trace events into numbers, and is the slowest step of a boot.
    const COMMON: &str =
        "console=ttyS0 loglevel=5 oops=panic panic=-1 no_timer_check tsc=reliable \
                          norandmaps initcall_blacklist=trace_eval_init";
    // Init is sourced, so that it keeps no file of its share open.
    const USUAL: &str = "root=/dev/vda rootfstype=ext4 rw init=/bin/sh -- -c \"\
        mount -t tmpfs -o mode=755 tmpfs /run && \
        mount --mkdir -t 9p -o trans=virtio boot /run/guest && exec bash -c '. /run/guest/init'\"";

    let arguments = spec.system.map_or(USUAL, |system| system.arguments);
    qemu.arg("-append")
        .arg(format!("{COMMON} {memmap} {arguments}"));
    if let Some(system) = spec.system {
        qemu.arg("-kernel")
            .arg(system.kernel)
            .arg("-initrd")
            .arg(system.initrd);
        return add_disk(qemu, "disk0", system.disk, "");
    }
    qemu.arg("-kernel").arg(spec.machine.kernel.image());
    if let Kernel::Stock(stock) = &spec.machine.kernel {
        qemu.arg("-initrd").arg(stock.initrd());
    }
    add_disk(qemu, "disk0", &spec.machine.root, ",snapshot=on")
}

/// Lays out DRAM and then the devices, and returns the kernel arguments that mark the devices
/// as persistent. Only DRAM lies below the PCI hole, which ends at 4 GiB, so each device is exactly
/// one backend.
fn add_memory(qemu: &mut Command, spec: &Spec, dir: &Path) -> Result<String> {
    let [size, spare] = spec.devices()?;
    let low = spec.memory.min(2 * GIB);
    let total = (spec.memory + size + spare + spec.third.unwrap_or(0)) / MIB;
    qemu.arg("-machine");
    qemu.arg(format!(
        "q35,sata=off,smbus=off,smm=off,max-ram-below-4g={low}"
    ));
    qemu.args(["-m", &format!("{total}M")]);
    if let Some(size) = spec.nvdimm {
        add_nvdimm(qemu, size, total * MIB);
    }

    let (anonymous, prealloc) = if spec.timing {
        ("memory-backend-ram", "on")
    } else {
        ("memory-backend-ram,reserve=off", "off")
    };
    let device = |image: Option<&Image>| match image {
        Some(image) => format!(
            "memory-backend-file,share=on,mem-path={}",
            image.path().display()
        ),
        None => anonymous.to_owned(),
    };
    let mut backends = vec![
        (anonymous.to_owned(), spec.memory),
        (device(spec.image), size),
        (device(spec.spare_image), spare),
    ];
    backends.extend(spec.third.map(|size| (device(None), size)));
    for (index, (backend, size)) in backends.iter().enumerate() {
        qemu.arg("-object");
        qemu.arg(format!(
            "{backend},id=memory{index},size={size},prealloc={prealloc}"
        ));
        qemu.args(["-numa", &format!("node,memdev=memory{index}")]);
    }

    let mut end = 4 * GIB + (spec.memory - low);
    let ranges = backends[1..].iter().map(|(_, size)| {
        end += size;
        format!("memmap={size}!{}", end - size)
    });
    let mut ranges: Vec<_> = ranges.collect();
    if spec.has_flush_hints {
        // The last range is only reserved, and ACPI says what it is.
        let start = end - nfit::BYTES;
        ranges.pop();
        ranges.push(format!("memmap={}${start}", nfit::BYTES));
        add_acpi_table(qemu, "NFIT", &nfit::EMPTY_NFIT, dir)?;
        add_acpi_table(qemu, "SSDT", &nfit::ssdt(start), dir)?;
    }
    Ok(ranges.join(" "))
}

/// QEMU puts the header before `body`.
fn add_acpi_table(qemu: &mut Command, signature: &str, body: &[u8], dir: &Path) -> Result<()> {
    fs::write(dir.join(signature), body)?;
    qemu.args(["-acpitable", &format!("sig={signature},data={signature}")]);
    Ok(())
}

fn add_nvdimm(qemu: &mut Command, size: u64, other_memory: u64) {
    const LABELS: u64 = 2 * MIB;
    let size = size + LABELS;
    qemu.args(["-machine", "nvdimm=on,nvdimm-persistence=mem-ctrl"]);
    qemu.args(["-m", &format!("slots=1,maxmem={}", other_memory + size)]);
    qemu.args([
        "-object",
        &format!("memory-backend-ram,id=nvdimm,size={size}"),
    ]);
    qemu.args([
        "-device",
        &format!("nvdimm,memdev=nvdimm,label-size={LABELS}"),
    ]);
}

/// The guest names disks in this order, and sees `name` as the serial number.
fn add_disk(qemu: &mut Command, name: &str, file: &Path, options: &str) -> Result<()> {
    let file = option_value(file)?;
    qemu.arg("-drive").arg(format!(
        "file={file},format=raw,if=none,id={name},cache=unsafe{options}"
    ));
    qemu.arg("-device");
    qemu.arg(format!("virtio-blk-pci,drive={name},serial={name}"));
    Ok(())
}

fn add_cold(qemu: &mut Command, name: &str, disk: &Disk, dir: &Path) -> Result<()> {
    let file = disk.image.map_or_else(|| dir.join(name), Image::path);
    if disk.image.is_none() {
        File::create(&file)?.set_len(disk.size)?;
    }
    let limits = disk.limits.map_or_else(String::new, |(requests, bytes)| {
        // The two limits are independent. With a size, a large request also uses up the first.
        let size = bytes / requests;
        format!(",throttling.iops-total={requests},throttling.iops-size={size},throttling.bps-total={bytes}")
    });
    add_disk(
        qemu,
        name,
        &file,
        &format!(",discard=unmap,file.locking=off{limits}"),
    )
}

fn add_share(qemu: &mut Command, tag: &str, dir: &Path, writable: bool) -> Result<()> {
    let path = option_value(&std::path::absolute(dir)?)?;
    let readonly = if writable { "off" } else { "on" };
    qemu.arg("-fsdev").arg(format!(
        "local,id={tag},path={path},security_model=none,multidevs=remap,readonly={readonly}"
    ));
    qemu.args([
        "-device",
        &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}"),
    ]);
    Ok(())
}

/// Output goes to plain files: they never hold the guest up, and they survive its death.
fn add_ports(qemu: &mut Command, interactive: bool) {
    qemu.args(["-chardev", "file,id=console,path=console,append=on"]);
    qemu.args(["-serial", "chardev:console"]);
    qemu.args(["-device", "virtio-serial-pci,max_ports=4"]);
    for port in ["control", "stdout", "stderr"] {
        qemu.args(["-chardev", &format!("file,id={port},path={port},append=on")]);
        qemu.args([
            "-device",
            &format!("virtserialport,chardev={port},name={port}"),
        ]);
    }
    if interactive {
        qemu.args(["-chardev", "stdio,id=terminal,signal=off"]);
        qemu.args(["-device", "virtconsole,chardev=terminal"]);
    } else {
        qemu.args(["-monitor", "stdio"]);
        qemu.stdin(Stdio::piped()).stdout(Stdio::null());
    }
}

/// A path as the value of an option, in which a single comma would start the next option.
fn option_value(path: &Path) -> Result<String> {
    let text = path.to_str();
    let text = text.with_context(|| format!("{} is not UTF-8", path.display()))?;
    Ok(text.replace(',', ",,"))
}
