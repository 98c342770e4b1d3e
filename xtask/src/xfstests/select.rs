//! Which tests a run covers.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{ensure, Context, Result};

use crate::build::suites;
use crate::guest::Fs;
use crate::host;

/// One line of a list: a word, and what the list says about it.
type Entry = (String, String);

#[derive(Default)]
pub struct Selection {
    pub tests: Vec<String>,
    /// Each test that is left out, with the reason.
    pub excluded: Vec<Entry>,
}

pub struct Catalog {
    /// Each generic test, with its groups.
    tests: Vec<Entry>,
    /// Each excluded test or group, with the reason.
    exclusions: Vec<Entry>,
}

impl Catalog {
    pub fn read(tree: &Path, fs: Fs) -> Result<Self> {
        let groups = tree.join("tests/generic/group.list");
        ensure!(
            groups.exists() && tree.join("ltp/fsstress").exists(),
            "{} is not a built xfstests tree",
            tree.display()
        );
        let mut tests = entries(&groups)?;
        for (name, _) in &mut tests {
            name.insert_str(0, "generic/");
        }
        let mut exclusions = entries(&suites::scripts().join("xfstests.exclude"))?;
        exclusions.retain(|(what, _)| fs == Fs::Amfs || !what.contains('/'));
        Ok(Self { tests, exclusions })
    }

    /// The tests of `groups` that are not excluded, and the tests in `names`.
    pub fn select(&self, groups: &[String], names: &[String]) -> Result<Selection> {
        let mut named = BTreeSet::new();
        for name in names {
            let full = format!("generic/{:0>3}", name.trim_start_matches("generic/"));
            let known = self.tests.iter().any(|(test, _)| *test == full);
            ensure!(known, "{name} is not a generic test");
            named.insert(full);
        }
        for group in groups {
            let known = self.tests.iter().any(|(_, its)| lists(its, group));
            ensure!(known, "no generic test is in the group {group}");
        }

        let mut selection = Selection::default();
        for (test, its) in &self.tests {
            if named.contains(test) {
                selection.tests.push(test.clone());
            } else if groups.iter().any(|group| lists(its, group)) {
                let mut exclusions = self.exclusions.iter();
                match exclusions.find(|(what, _)| what == test || lists(its, what)) {
                    Some((_, reason)) => selection.excluded.push((test.clone(), reason.clone())),
                    None => selection.tests.push(test.clone()),
                }
            }
        }
        Ok(selection)
    }
}

fn lists(words: &str, word: &str) -> bool {
    words.split_whitespace().any(|listed| listed == word)
}

fn entries(path: &Path) -> Result<Vec<Entry>> {
    let split = |line: &String| {
        let parts = line.split_once(char::is_whitespace);
        let (word, rest) =
            parts.with_context(|| format!("{}: nothing follows {line}", path.display()))?;
        Ok((word.to_owned(), rest.trim().to_owned()))
    };
    host::read_list(path)?.iter().map(split).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exclusions_apply_to_groups_but_not_to_named_tests() {
        let entry = |(word, rest): (&str, &str)| (word.to_owned(), rest.to_owned());
        let tests = [
            ("generic/001", "auto quick"),
            ("generic/002", "quick clone"),
            ("generic/003", "quick"),
            ("generic/004", "auto quicker"),
        ];
        let catalog = Catalog {
            tests: tests.map(entry).into(),
            exclusions: [("clone", "no sharing"), ("generic/003", "why")]
                .map(entry)
                .into(),
        };

        let selection = catalog.select(&["quick".into()], &["3".into()]).unwrap();
        assert_eq!(selection.tests, ["generic/001", "generic/003"]);
        assert_eq!(selection.excluded, [entry(("generic/002", "no sharing"))]);
        assert!(catalog.select(&["slow".into()], &[]).is_err());
        assert!(catalog.select(&[], &["005".into()]).is_err());
    }
}
