//! Trees that take several calls of rsync for each step.

use std::fs;

use anyhow::Result;

use crate::rig::{expect, Rig};

pub fn many_directories(rig: &mut Rig) -> Result<()> {
    for n in 0..17_000 {
        fs::create_dir_all(rig.at(&format!("top/{}/{n}", n / 1000)))?;
    }
    expect(&rig.mirror("")?, "directories", 17_019)
}
