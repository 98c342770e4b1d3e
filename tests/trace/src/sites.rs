//! The places in the module that store, flush or fence. The test module lists them itself (see
//! `fs/vfs/site.rs`), so that one which the workload does not reach is not overlooked.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{bail, ensure, Context, Result};

use crate::record::Site;

/// The file and line of each site, by its name.
pub struct Declared<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Declared<'a> {
    /// Reads the output of `modinfo -F pmem_site`.
    pub fn parse(text: &'a str) -> Result<Self> {
        let mut places = BTreeMap::new();
        for line in text.lines() {
            let entry = line.split_once(" at ");
            let (name, place) = entry.with_context(|| format!("{line:?} names no site"))?;
            if let Some(other) = places.insert(name, place) {
                bail!("the sites at {other} and {place} are both named {name:?}");
            }
        }
        Ok(Self(places))
    }

    /// Checks that the sites in a record are exactly those that the module lists.
    pub fn check_reached(&self, recorded: &BTreeSet<Site>) -> Result<String> {
        for Site { name, .. } in recorded {
            ensure!(
                self.0.contains_key(name),
                "the module does not list {name:?}"
            );
        }
        for (name, place) in &self.0 {
            let is_reached = recorded.iter().any(|site| site.name == *name);
            ensure!(is_reached, "no event comes from {name:?} at {place}");
        }
        Ok(format!("{} of them", self.0.len()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::{Kind, Routine};

    fn check(listed: &str, recorded: &[&str]) -> Result<String> {
        let sites = recorded.iter().map(|name| Site {
            name,
            routine: Routine::Direct,
            kind: Kind::Store,
        });
        Declared::parse(listed)?.check_reached(&sites.collect())
    }

    #[test]
    fn the_list_and_the_record_must_agree() {
        let two = "zero at a.rs:1\ncopy at a.rs:2\n";
        assert_eq!(check(two, &["copy", "zero"]).unwrap(), "2 of them");
        for (listed, cause) in [
            (two, "no event comes from \"copy\" at a.rs:2"),
            ("", "does not list \"zero\""),
            ("zero at a.rs:1\nzero at b.rs:2\n", "both named \"zero\""),
        ] {
            let error = check(listed, &["zero"]).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
