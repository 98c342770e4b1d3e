//! The lines of the module that write to persistent memory. They are read from the source, so that
//! one which the workload does not reach is not overlooked.

use std::fs;
use std::path::Path;

use anyhow::{ensure, Context, Result};

use crate::event::Routine;
use crate::record::Site;

/// What `Pmem` calls, and the routines of the kernel that each call can lead to.
const CALLS: [(&str, &[Routine]); 6] = [
    (".stream_raw(", &[Routine::MemcpyFlushcache]),
    (
        "_copy_from_iter_flushcache(",
        &[Routine::CopyUserFlushcache, Routine::MemcpyFlushcache],
    ),
    (" arch_wb_cache_pmem(", &[Routine::Direct]),
    (" pmem_wmb(", &[Routine::Direct]),
    (" memcpy(", &[Routine::Direct]),
    (" write_volatile(", &[Routine::Direct]),
];

pub struct Caller {
    pub file: String,
    pub line: u32,
    pub routine: Routine,
    pub function: String,
}

impl Caller {
    pub fn owns(&self, site: &Site) -> bool {
        self.file.starts_with(site.file) && (self.line, self.routine) == (site.line, site.routine)
    }
}

pub fn callers() -> Result<Vec<Caller>> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fs/vfs");
    let mut callers = Vec::new();
    let entries = fs::read_dir(&dir);
    for entry in entries.with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        let file = entry.file_name().to_string_lossy().into_owned();
        if !file.ends_with(".rs") {
            continue;
        }
        let mut function = "";
        for (line, text) in (1..).zip(fs::read_to_string(entry.path())?.lines()) {
            if let Some((_, signature)) = text.split_once("fn ") {
                function = signature.split(['(', '<']).next().unwrap_or_default();
            }
            let called = CALLS.iter().filter(|(call, _)| text.contains(call));
            let routines = called.flat_map(|(_, routines)| *routines);
            callers.extend(routines.map(|&routine| Caller {
                file: file.clone(),
                line,
                routine,
                function: function.to_owned(),
            }));
        }
    }
    ensure!(
        callers.len() > CALLS.len(),
        "the search for calls is broken"
    );
    Ok(callers)
}
