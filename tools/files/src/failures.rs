// SPDX-License-Identifier: GPL-2.0

//! Work on many files, of which some may fail.

use crate::printable;
use anyhow::Result;
use rustix::fs::OFlags;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;

/// Reports the paths that fail, so that the work can go on with the others.
#[derive(Default)]
pub struct Failures(usize);

impl Failures {
    pub fn report(&mut self, error: &anyhow::Error) {
        self.0 += 1;
        eprintln!("amfs: {error:#}");
    }

    /// Reports a failed `outcome`. Neither a vanished file nor a closed pipe counts as a failure.
    pub fn check<T>(&mut self, verb: &str, path: &Path, outcome: Result<T>) -> Option<T> {
        let error = match outcome {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let kind = error.downcast_ref().map(io::Error::kind);
        if !matches!(kind, Some(ErrorKind::NotFound | ErrorKind::BrokenPipe)) {
            self.report(&error.context(format!("cannot {verb} {}", printable(path))));
        }
        None
    }

    /// Calls `visit` with each regular file and directory that lies at most `depth` below `top`.
    pub fn walk(
        &mut self,
        verb: &str,
        top: &Path,
        depth: usize,
        mut visit: impl FnMut(&Path, &File) -> Result<()>,
    ) {
        for entry in crate::walk(top, depth) {
            match entry {
                Ok(entry) if crate::is_special(&entry) => None,
                Ok(entry) => {
                    let file = crate::open_any(entry.path(), OFlags::RDONLY);
                    let outcome = file.map_err(Into::into).and_then(|file| {
                        // The walk names the roots of other mounts, though it does not enter them.
                        let is_ours = file.metadata()?.dev() == top.metadata()?.dev();
                        if is_ours {
                            visit(entry.path(), &file)
                        } else {
                            Ok(())
                        }
                    });
                    self.check(verb, entry.path(), outcome)
                }
                Err((path, error)) => self.check("list", &path, Err(error.into())),
            };
        }
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(u8::from(self.0 > 0))
    }
}
