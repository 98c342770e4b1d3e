//! Creates, removes and moves names. Only AMFS has made each change durable when the call returns.

use std::fs;
use std::path::PathBuf;

use anyhow::{ensure, Result};
use rustix::fs::{mkdirat, renameat, syncfs, unlinkat, AtFlags, Mode};

use super::dirs::create;
use crate::call::{Call, Place, Round};
use crate::plan::{Plan, Setup};

const NAMES: usize = 500;

const CALLS: [Call; 4] = [
    Call {
        label: "create",
        goal: 2.0,
        start: |place| {
            let new = place.names("new", NAMES * place.times);
            let check = holds(&place, new.clone());
            Round::of(new.len(), move |index| {
                Ok(create(&place.directory, &new[index]).map(drop)?)
            })?
            .checked(check)
        },
    },
    Call {
        label: "mkdir",
        goal: 2.0,
        start: |place| {
            let new = place.names("new", NAMES * place.times);
            let check = holds(&place, new.clone());
            Round::of(new.len(), move |index| {
                Ok(mkdirat(&place.directory, &new[index], Mode::RWXU)?)
            })?
            .checked(check)
        },
    },
    Call {
        label: "rename",
        goal: 1.5,
        start: |place| {
            let old = place.populate(NAMES * place.times)?;
            let new = place.names("new", old.len());
            let check = holds(&place, new.clone());
            Round::of(old.len(), move |index| {
                let directory = &place.directory;
                Ok(renameat(directory, &old[index], directory, &new[index])?)
            })?
            .checked(check)
        },
    },
    Call {
        label: "unlink",
        goal: 1.7,
        start: |place| {
            let old = place.populate(NAMES * place.times)?;
            let check = holds(&place, Vec::new());
            Round::of(old.len(), move |index| {
                unlinkat(&place.directory, &old[index], AtFlags::empty())?;
                // XFS frees the inodes later.
                if index + 1 == old.len() {
                    syncfs(&place.directory)?;
                }
                Ok(())
            })?
            .checked(check)
        },
    },
];

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan::default();
    plan.add_calls(setup, &CALLS);
    plan
}

/// A check that the directory has just `names`, which are in order.
pub(super) fn holds(place: &Place<'_>, names: Vec<String>) -> impl FnOnce() -> Result<()> {
    let path = PathBuf::clone(&place.path);
    move || {
        let entries = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
        let mut found = entries.collect::<Result<Vec<_>>>()?;
        found.sort();
        ensure!(
            found.iter().eq(names.iter().map(String::as_str)),
            "the names are wrong"
        );
        Ok(())
    }
}
