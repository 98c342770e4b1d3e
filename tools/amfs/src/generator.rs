// SPDX-License-Identifier: GPL-2.0

//! `amfs-generator`: makes systemd check each volume in fstab with `fsck.amfs`, and wait for its cold device.
//!
//! systemd gives fsck(8) only a device. fsck looks for that in fstab through blkid, which does not know AMFS.
//! So it finds no line with `LABEL=` or `UUID=`, and would run e2fsck. This gives it a table that names each
//! volume by its path.

use crate::{mounts, probe};
use anyhow::{ensure, Context, Result};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

/// A volume that is mounted during the boot.
#[derive(Debug, PartialEq)]
struct Entry {
    device: PathBuf,
    target: PathBuf,
    needs_cold: bool,
}

pub fn main() -> ExitCode {
    generate().map_or_else(
        |error| {
            eprintln!("amfs-generator: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn generate() -> Result<()> {
    let out = PathBuf::from(env::args_os().nth(1).context("systemd names a directory")?);
    let entries = if env::var_os("SYSTEMD_IN_INITRD").is_some_and(|value| value == "1") {
        Vec::from_iter(root_in(&fs::read("/proc/cmdline")?))
    } else {
        // A system need not have the file.
        listed_in(&fs::read("/etc/fstab").unwrap_or_default())
    };
    let (table, mut lines) = (out.join("amfs.fstab"), String::new());
    for Entry {
        device,
        target,
        needs_cold,
    } in &entries
    {
        lines += &format!("{} none amfs defaults 0 0\n", in_octal(device));
        let (device, mount) = (unit_name(device)?, unit_name(target)?);
        let mut settings = String::from("[Unit]\n");
        if *needs_cold {
            settings +=
                &format!("Wants=amfs-wait@{device}.service\nAfter=amfs-wait@{device}.service\n");
        }
        if mount != "-" {
            add_to_unit(&out, &format!("{mount}.mount"), &settings)?;
        }
        settings += &format!("[Service]\nEnvironment=FSTAB_FILE={}\n", table.display());
        let check = match &*mount {
            "-" | "sysroot" => "systemd-fsck-root.service".into(),
            _ => format!("systemd-fsck@{device}.service"),
        };
        add_to_unit(&out, &check, &settings)?;
    }
    Ok(fs::write(table, lines)?)
}

fn add_to_unit(out: &Path, unit: &str, settings: &str) -> Result<()> {
    let dir = out.join(format!("{unit}.d"));
    fs::create_dir_all(&dir)?;
    Ok(fs::write(dir.join("amfs.conf"), settings)?)
}

fn unit_name(path: &Path) -> Result<String> {
    let mut escape = Command::new("systemd-escape");
    let output = escape.args(["--path", "--"]).arg(path).output();
    let output = output.context("cannot run systemd-escape")?;
    ensure!(output.status.success(), "{path:?} can name no unit");
    Ok(String::from_utf8(output.stdout)?.trim_end().into())
}

/// A path as a field of fstab.
fn in_octal(path: &Path) -> String {
    let escape = |&byte: &u8| match byte {
        b'!'..=b'~' if byte != b'\\' => char::from(byte).into(),
        _ => format!("\\{byte:03o}"),
    };
    path.as_os_str().as_bytes().iter().map(escape).collect()
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    (text.split(u8::is_ascii_whitespace)).filter(|word| !word.is_empty())
}

fn listed_in(fstab: &[u8]) -> Vec<Entry> {
    let entry = |line| match Vec::from_iter(words(line))[..] {
        [source, target, b"amfs", ref rest @ ..] if !source.starts_with(b"#") => Some(Entry::new(
            mounts::unescape(source).as_os_str().as_bytes(),
            mounts::unescape(target),
            rest.first().copied().unwrap_or_default(),
        )),
        _ => None,
    };
    fstab
        .split(|&byte| byte == b'\n')
        .filter_map(entry)
        .collect()
}

fn root_in(command_line: &[u8]) -> Option<Entry> {
    let value = |key: &[u8]| {
        words(command_line)
            .filter_map(|word| word.strip_prefix(key))
            .last()
    };
    value(b"rootfstype=").filter(|&kind| kind == b"amfs")?;
    let options = value(b"rootflags=").unwrap_or_default();
    Some(Entry::new(value(b"root=")?, "/sysroot".into(), options))
}

impl Entry {
    fn new(source: &[u8], target: PathBuf, options: &[u8]) -> Self {
        let by_tag = ["LABEL", "UUID", "PARTLABEL", "PARTUUID"]
            .into_iter()
            .find_map(|tag| {
                let value = match source.strip_prefix(tag.as_bytes())?.strip_prefix(b"=")? {
                    [b'"', value @ .., b'"'] | [b'\'', value @ .., b'\''] | value => value,
                };
                Some(format!(
                    "/dev/disk/by-{}/{}",
                    tag.to_lowercase(),
                    probe::link_name(value)
                ))
            });
        Self {
            device: by_tag.map_or_else(|| OsStr::from_bytes(source).into(), PathBuf::from),
            target,
            needs_cold: !options
                .split(|&byte| byte == b',')
                .any(|option| option == b"degraded"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(device: &str, target: &str, needs_cold: bool) -> Entry {
        let (device, target) = (device.into(), target.into());
        Entry {
            device,
            target,
            needs_cold,
        }
    }

    #[test]
    fn each_volume_gets_the_path_that_systemd_waits_for() {
        let fstab = b"#/dev/pmem9 /old amfs defaults 0 2\n\
            /dev/vda / ext4 defaults 0 1\r\n\
            \tLABEL=my\\040data  /srv/a\\040b\tamfs\r\n\
            UUID=\"0c9a-3f52\" /b amfs ro,degraded 0 2\n\
            /dev/pmem0 /c amfs defaults";
        let expected = [
            entry(r"/dev/disk/by-label/my\x20data", "/srv/a b", true),
            entry("/dev/disk/by-uuid/0c9a-3f52", "/b", false),
            entry("/dev/pmem0", "/c", true),
        ];
        assert_eq!(listed_in(fstab), expected);
        assert_eq!(
            root_in(b"root=/dev/vda ro root=LABEL=x rootfstype=amfs\n"),
            Some(entry("/dev/disk/by-label/x", "/sysroot", true))
        );
        assert_eq!(root_in(b"root=LABEL=x rootfstype=ext4"), None);
    }

    #[test]
    fn any_source_is_written_so_that_it_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces: [&[u8]; 10] = [
            b"LABEL=", b"\"", b"'", b"\\", b"040", b"012", b"/", b"\xff", b"=", b"a",
        ];
        for _ in 0..2000 {
            let source =
                Vec::from_iter((0..rng.usize(1..6)).map(|_| pieces[rng.usize(..10)])).concat();
            let [Entry { device, .. }] = &listed_in(&[&source, &b" /mnt amfs"[..]].concat())[..]
            else {
                panic!("{source:?} is not listed once");
            };
            assert_eq!(words(in_octal(device).as_bytes()).count(), 1);
            assert_eq!(&mounts::unescape(in_octal(device).as_bytes()), device);
        }
    }
}
