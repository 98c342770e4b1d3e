//! The kernel as a whole: its log, its use of memory, and its flusher.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;

use procfs::{Current, Meminfo};
use rustix::fs::OFlags;
use rustix::mount::{mount, MountFlags};

use super::calls::cache;
use super::files::open_with;
use super::outcome::{Failure, Outcome};
use super::process::{eventually, Undo};

/// Text that marks a warning, an oops, a lockdep or sanitizer report, or a stall.
const ALARMS: &[&str] = &[
    "WARNING:",
    "BUG",
    "Oops",
    "Call Trace:",
    "UBSAN:",
    "panicked at",
    "blocked for more than",
    "detected stall",
    "Busy inodes after unmount",
    "Out of memory",
];

/// The messages that the kernel logs after this value is made.
pub struct Log(File);

impl Log {
    pub fn follow() -> Outcome<Self> {
        let mut device = open_with("/dev/kmsg", OFlags::RDONLY | OFlags::NONBLOCK)?;
        device.seek(SeekFrom::End(0))?;
        Ok(Self(device))
    }

    /// The messages since the last call, one to a line.
    pub fn news(&mut self) -> Outcome<String> {
        let mut news = String::new();
        let mut record = [0; 8192];
        loop {
            match self.0.read(&mut record) {
                Ok(len) => news += &message(&String::from_utf8_lossy(&record[..len])),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(news),
                // The host sees every warning on the console.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => news += "(overwritten)\n",
                Err(error) => return Err(Failure::new(format!("kernel log: {error}"))),
            }
        }
    }
}

/// Strips the fields before a record's text and the lines of properties after it.
fn message(record: &str) -> String {
    let line = record.lines().next().unwrap_or_default();
    format!("{}\n", line.split_once(';').map_or(line, |(_, text)| text))
}

pub fn is_alarming(messages: &str) -> bool {
    ALARMS.iter().any(|alarm| messages.contains(alarm))
}

/// `messages` without the first report of the OOM killer.
pub fn without_oom_kill(messages: &str) -> String {
    let around = messages.split_once("invoked oom-killer");
    let around =
        around.and_then(|(before, rest)| Some((before, rest.split_once("Killed process")?.1)));
    around.map_or(messages.to_owned(), |(before, after)| {
        before.to_owned() + after
    })
}

/// By how much deadlines are stretched, for the checkers of the debug kernel.
pub fn slowdown() -> u32 {
    match Path::new("/proc/lockdep").exists() {
        true => 8,
        false => 1,
    }
}

/// Why the kernel's use of memory says nothing about leaks, if it does not.
pub fn quarantine() -> Option<&'static str> {
    (slowdown() > 1).then_some("KASAN holds freed memory back; kmemleak looks for leaks instead")
}

/// The bytes of DRAM that the guest has.
pub fn total_memory() -> Outcome<usize> {
    Ok(Meminfo::current()?.mem_total as usize)
}

/// The bytes that the kernel has allocated from slabs and by `vmalloc`.
pub fn kernel_memory() -> Outcome<usize> {
    let memory = Meminfo::current()?;
    Ok((memory.slab + memory.vmalloc_used) as usize)
}

/// Evicts every clean page, dentry and inode that nothing uses.
pub fn drop_all_caches() -> Outcome {
    Ok(fs::write("/proc/sys/vm/drop_caches", "3")?)
}

/// Changes a setting in `/proc/sys/vm` until the result is dropped.
pub fn tune_vm(setting: &str, value: u32) -> Outcome<Undo<impl FnMut() -> Outcome>> {
    let path = format!("/proc/sys/vm/{setting}");
    let usual = fs::read(&path)?;
    fs::write(&path, value.to_string())?;
    Ok(Undo(move || Ok(fs::write(&path, &usual)?)))
}

/// Hurries the kernel's flusher, and waits until it has cleaned the dirty pages of a file.
pub fn await_writeback(file: &File) -> Outcome {
    assert_ne!(cache(file)?.dirty, 0);
    let _age = tune_vm("dirty_expire_centisecs", 1)?;
    let _period = tune_vm("dirty_writeback_centisecs", 1)?;
    assert!(eventually(|| Ok(cache(file)?.dirty == 0))?);
    Ok(())
}

/// A control group with little memory. It is mounted over `/tmp`, and goes when this is dropped.
pub struct MemoryLimit(());

impl MemoryLimit {
    pub fn new(bytes: usize) -> Outcome<Self> {
        mount("none", "/tmp", "cgroup2", MountFlags::empty(), None)?;
        fs::write("/tmp/cgroup.subtree_control", "+memory")?;
        fs::create_dir("/tmp/pressure")?;
        let limit = Self(());
        fs::write("/tmp/pressure/memory.max", bytes.to_string())?;
        Ok(limit)
    }

    /// Moves this process into it.
    pub fn enter(&self) -> Outcome {
        Ok(fs::write("/tmp/pressure/cgroup.procs", "0")?)
    }

    /// How often an allocation has had to reclaim memory.
    pub fn times_reached(&self) -> Outcome<usize> {
        Self::figure("memory.events", "max")
    }

    /// The kernel's own memory that is charged to it.
    pub fn kernel_bytes(&self) -> Outcome<usize> {
        Self::figure("memory.stat", "kernel")
    }

    fn figure(file: &str, name: &str) -> Outcome<usize> {
        let table = fs::read_to_string(format!("/tmp/pressure/{file}"))?;
        let mut rows = table.lines().filter_map(|row| row.split_once(' '));
        match rows.find(|row| row.0 == name) {
            Some((_, value)) => Ok(value.parse()?),
            None => Err(Failure::new(format!("{file} has no {name}"))),
        }
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        // If a process is still inside, the test has failed for a better reason.
        let _ = fs::remove_dir("/tmp/pressure");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_is_alarming_and_a_notice_is_not() {
        let warning = message("4,812,5021,-;WARNING: fs/inode.c:417 at drop_nlink\n");
        assert!(is_alarming(&warning));
        let notice = message("6,813,5022,-;pmem1: p1; resized\n SUBSYSTEM=BUG\n");
        assert_eq!(notice, "pmem1: p1; resized\n");
        assert!(!is_alarming(&notice));
    }

    #[test]
    fn an_expected_oom_kill_hides_nothing_else() {
        let kill = "x invoked oom-killer\nCall Trace:\nOut of memory: Killed process 7\n";
        assert!(is_alarming(kill) && !is_alarming(&without_oom_kill(kill)));
        assert!(is_alarming(&without_oom_kill(&format!("{kill}BUG: x"))));
        assert!(is_alarming(&without_oom_kill(&kill.repeat(2))));
    }
}
