//! Generated trees.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{lchown, symlink, FileExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::fs::{lsetxattr, makedev, mknodat, FileType, Mode, XattrFlags, CWD};

pub const AWKWARD_NAMES: [&[u8]; 17] = [
    b"new\nline",
    b"return\r",
    b"-rf",
    b"--delete",
    b"*",
    b"[a-z]?",
    b"\\*\\",
    b"***",
    b"\xff\xfe",
    b"#comment",
    b";comment",
    b" spaces ",
    b"back\\#012slash\\",
    b"$(true)`true`'\"",
    b"a => b",
    b"\x1b[31m..",
    &[b'n'; 255],
];

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn set_xattr(path: &Path, name: &str, value: &[u8]) -> Result<()> {
    lsetxattr(path, name, value, XattrFlags::empty()).with_context(|| format!("{name} of {path:?}"))
}

pub fn set_mode(path: &Path, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

/// The value of a POSIX ACL that lets one more user read.
pub fn posix_acl(user: u32) -> Vec<u8> {
    posix_acl_of(user, [7, 4, 5, 5, 0])
}

/// The rights are those of the owner, the user, the group, the mask and the others.
pub fn posix_acl_of(user: u32, rights: [u16; 5]) -> Vec<u8> {
    let mut value = 2u32.to_le_bytes().to_vec();
    let entries = [(1u16, !0), (2, user), (4, !0), (16, !0), (32, !0)];
    for ((tag, id), rights) in entries.into_iter().zip(rights) {
        value.extend([tag.to_le_bytes(), rights.to_le_bytes()].concat());
        value.extend(id.to_le_bytes());
    }
    value
}

/// Creates a file of random bytes, and the directories that lead to it.
pub fn noise(path: &Path, size: usize) -> Result<()> {
    fs::create_dir_all(path.parent().context("no directory")?)?;
    let mut bytes = vec![0; size];
    fastrand::fill(&mut bytes);
    Ok(fs::write(path, bytes)?)
}

/// One of everything that a copy must keep.
pub fn awkward(top: &Path) -> Result<()> {
    let at = |name: &str| top.join(name);
    for name in AWKWARD_NAMES.map(OsStr::from_bytes) {
        noise(&top.join(name), 10)?;
        noise(&at("names").join(name).join(name), 10)?;
    }
    for (name, size) in [
        ("a/plain", 5000),
        ("a/empty", 0),
        ("b/large", 300_000),
        ("locked/in", 9),
    ] {
        noise(&at(name), size)?;
    }
    fs::create_dir(at("a/void"))?;
    let sparse = File::create(at("a/sparse"))?;
    sparse.write_all_at(b"middle", 1 << 20)?;
    sparse.set_len(2 << 20)?;
    for (target, name) in [
        ("plain", "a/link"),
        ("nowhere", "dangling"),
        ("a", "shortcut"),
    ] {
        symlink(target, at(name))?;
    }
    for (old, new) in [
        ("a/plain", "b/twin"),
        ("b/large", "a/large"),
        ("a/link", "b/link"),
    ] {
        fs::hard_link(at(old), at(new))?;
    }
    mknodat(CWD, at("a/pipe"), FileType::Fifo, Mode::RUSR, 0)?;
    if is_root() {
        mknodat(
            CWD,
            at("a/null"),
            FileType::CharacterDevice,
            Mode::RUSR,
            makedev(1, 3),
        )?;
        for name in ["a/empty", "a/link", "b"] {
            lchown(at(name), Some(1234), Some(5678))?;
        }
        symlink("/..//etc/", at("a/outward"))?;
        set_xattr(&at("dangling"), "trusted.origin", b"root")?;
    }
    for name in ["", "a", "a/plain", "locked/in"] {
        set_xattr(&at(name), "user.colour", &[b'\n'; 700])?;
    }
    set_xattr(&at("b/large"), "system.posix_acl_access", &posix_acl(7))?;
    set_xattr(&at("a"), "system.posix_acl_default", &posix_acl(8))?;
    set_xattr(top, "system.posix_acl_default", &posix_acl(9))?;
    for (name, mode) in [
        ("a/empty", 0o6751),
        ("locked/in", 0o400),
        ("locked", 0o500),
        ("b", 0o3775),
    ] {
        set_mode(&at(name), mode)?;
    }
    Ok(())
}

/// A tree as in Matsui et al., with its gigabyte shrunk to `gigabyte` bytes: one directory with 16
/// files of that size, and four levels of directories that have four files and three directories
/// each. `mix` has the percentages of those files up to 1 MB, 10 MB, 100 MB and 1 GB, and of 1 GB.
/// Returns the bytes.
pub fn skewed(top: &Path, mix: [u32; 5], gigabyte: usize) -> Result<usize> {
    const MEGABYTES: [(f64, f64); 5] = [
        (0.001, 1.0),
        (1.0, 10.0),
        (10.0, 100.0),
        (100.0, 1e3),
        (1e3, 1e3),
    ];
    let mut files: Vec<_> = (0..16)
        .map(|n| (top.join(format!("images/{n}")), gigabyte))
        .collect();
    let (mut random, mut level) = (Rng::with_seed(4), vec![top.join("tree")]);
    for _ in 0..4 {
        for (dir, n) in level.iter().flat_map(|dir| (0..4).map(move |n| (dir, n))) {
            let draw = random.u32(..100);
            let class = (0..5).find(|&class| draw < mix[..=class].iter().sum());
            let (least, most) = MEGABYTES[class.context("the mix is not 100%")?];
            let megabytes = least + random.f64() * (most - least);
            files.push((
                dir.join(format!("file{n}")),
                (megabytes * gigabyte as f64 / 1e3) as usize,
            ));
        }
        level = level
            .iter()
            .flat_map(|dir| ["a", "b", "c"].map(|name| dir.join(name)))
            .collect();
    }
    files
        .iter()
        .try_for_each(|(path, size)| noise(path, *size))?;
    Ok(files.iter().map(|(_, size)| size).sum())
}
