//! Makes the calls of a workload, each between two marks in the module's record.

use std::fs::{self, File};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use amfs_model::op::PAGE;
use amfs_model::{Model, Mounted, Op};
use anyhow::{ensure, Context, Result};
use linux_raw_sys::general::{__NR_cachestat, cachestat, cachestat_range};

use crate::record::Mark;
use crate::workload::Workload;

const RECORD: &str = "/sys/kernel/debug/amfs/trace";
const WRITEBACK_PERIOD: &str = "/proc/sys/vm/dirty_writeback_centisecs";
const WRITEBACK_AGE: &str = "/proc/sys/vm/dirty_expire_centisecs";

/// No file of a workload grows beyond this.
const FILE_MAX: u64 = 32 * PAGE;

pub fn run(workload: Workload) -> Result<()> {
    let record = File::options().write(true).open(RECORD);
    let record = record.with_context(|| format!("{RECORD}: is the test module loaded?"))?;
    let mark = |mark: Mark| (&record).write_all(mark.to_string().as_bytes());
    // Writeback in the middle of a store would leave a page that the model does not know.
    fs::write(WRITEBACK_PERIOD, "0")?;
    fs::write(WRITEBACK_AGE, "1")?;

    mark(Mark::Workload(workload))?;
    let calls: Vec<_> = workload.calls().into_iter().enumerate().collect();
    let mut mounted = Mounted::open(".".as_ref(), Model::default(), FILE_MAX)?;
    for shift in calls.split_inclusive(|(_, call)| matches!(call, Op::Migrate(_))) {
        let work = || {
            for (number, call) in shift {
                mark(Mark::Call)?;
                if matches!(call, Op::Sync) {
                    await_flusher(&mounted)?;
                }
                (mounted.run(call)).with_context(|| format!("call {number}"))?;
                mark(Mark::Return)?;
            }
            anyhow::Ok(())
        };
        thread::scope(|scope| scope.spawn(work).join().expect("a call panicked"))?;
    }
    Ok(())
}

/// Lets the kernel's flusher thread clean every dirty page. The `syncfs` that follows then only
/// waits for that thread to finish its round.
fn await_flusher(mounted: &Mounted) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    fs::write(WRITEBACK_PERIOD, "1")?;
    for id in mounted.model.select(|inode| !inode.dirty.is_empty()) {
        while !is_clean(mounted.file(id))? {
            ensure!(Instant::now() < deadline, "dirty pages stay dirty");
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(fs::write(WRITEBACK_PERIOD, "0")?)
}

/// Whether no page is dirty or under writeback.
fn is_clean(file: &File) -> io::Result<bool> {
    let (call, whole) = (__NR_cachestat.into(), cachestat_range { off: 0, len: 0 });
    let mut counts = MaybeUninit::<cachestat>::uninit();
    // SAFETY: The call reads the range, and has filled the counts if it succeeds.
    let counts = unsafe {
        if libc::syscall(call, file.as_raw_fd(), &whole, counts.as_mut_ptr(), 0) < 0 {
            return Err(io::Error::last_os_error());
        }
        counts.assume_init()
    };
    Ok(counts.nr_dirty + counts.nr_writeback == 0)
}
