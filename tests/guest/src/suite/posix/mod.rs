//! AMFS as an ordinary Linux file system.

mod acls;
mod allocation;
mod directories;
mod flags;
mod io;
mod names;
mod permissions;
mod programs;
mod renames;
mod timestamps;
mod xattrs;

use crate::support::runner::Test;

pub const TOPICS: &[&[Test]] = &[
    names::TESTS,
    renames::TESTS,
    directories::TESTS,
    io::TESTS,
    allocation::TESTS,
    xattrs::TESTS,
    acls::TESTS,
    permissions::TESTS,
    flags::TESTS,
    timestamps::TESTS,
    programs::TESTS,
];
