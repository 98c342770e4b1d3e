//! The directory of results, which outlives a run so that the next can resume it.
//!
//! `generic/001.json` holds a test's verdict. The other files of that stem are kept for a failure.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Deserialize, Serialize)]
pub enum Verdict {
    Passed,
    Failed(String),
    NotRun(String),
}

impl Verdict {
    /// Reads what `check` printed after a test's name. It ends with the time only for a pass.
    pub fn parse(report: &str) -> Self {
        if let Some((_, reason)) = report.split_once("[not run]") {
            return Self::NotRun(first_line(reason));
        }
        let last = report.split_whitespace().next_back().unwrap_or_default();
        let is_time = last
            .strip_suffix('s')
            .is_some_and(|n| n.parse::<u32>().is_ok());
        if is_time && !report.contains("output mismatch") {
            return Self::Passed;
        }
        // The paths in the report are the guest's.
        let report = report.split("(see ").next().unwrap_or_default();
        Self::Failed(first_line(report.trim_start_matches([' ', '-'])))
    }
}

fn first_line(text: &str) -> String {
    text.trim()
        .lines()
        .next()
        .unwrap_or_default()
        .trim()
        .to_owned()
}

pub struct Results {
    dir: PathBuf,
}

impl Results {
    pub fn open(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir.join("generic"))
            .with_context(|| format!("cannot create {}", dir.display()))?;
        Ok(Self { dir: dir.into() })
    }

    /// A verdict that an interruption cut short counts as missing.
    pub fn verdict(&self, test: &str) -> Option<Verdict> {
        serde_json::from_slice(&fs::read(self.file(test, "json")).ok()?).ok()
    }

    pub fn record(&self, test: &str, verdict: &Verdict) -> Result<()> {
        Ok(fs::write(
            self.file(test, "json"),
            serde_json::to_vec(verdict)?,
        )?)
    }

    /// Keeps `log`, and the files that xfstests wrote about `test` under `result_base`.
    pub fn keep_evidence(&self, test: &str, result_base: &Path, log: &str) -> Result<()> {
        for file in files_of(result_base, test)? {
            fs::copy(&file, self.dir.join(file.strip_prefix(result_base)?))?;
        }
        Ok(fs::write(self.file(test, "log"), log)?)
    }

    pub fn forget(&self, test: &str) -> Result<()> {
        Ok(files_of(&self.dir, test)?
            .iter()
            .try_for_each(fs::remove_file)?)
    }

    fn file(&self, test: &str, extension: &str) -> PathBuf {
        self.dir.join(test).with_extension(extension)
    }
}

/// The files `<dir>/<test>.*`.
fn files_of(dir: &Path, test: &str) -> Result<Vec<PathBuf>> {
    let prefix = format!("{test}.");
    let mut files = Vec::new();
    for entry in dir.join("generic").read_dir()? {
        let path = entry?.path();
        if path
            .strip_prefix(dir)?
            .to_string_lossy()
            .starts_with(&prefix)
            && path.is_file()
        {
            files.push(path);
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_report_that_ends_with_a_time_is_a_pass() {
        assert_eq!(Verdict::parse("         12s"), Verdict::Passed);
        assert_eq!(
            Verdict::parse("       [not run] no swap"),
            Verdict::NotRun("no swap".into())
        );
        assert_eq!(
            Verdict::parse("  - output mismatch (see /host/1.out.bad)\n    +took 5s"),
            Verdict::Failed("output mismatch".into())
        );
        assert_eq!(
            Verdict::parse("  _check_generic_filesystem: inconsistent\n(see x for details)\n"),
            Verdict::Failed("_check_generic_filesystem: inconsistent".into())
        );
        assert_eq!(Verdict::parse(""), Verdict::Failed(String::new()));
    }
}
