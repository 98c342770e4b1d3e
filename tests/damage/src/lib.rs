//! Turns any bytes into a damaged volume, and tries the file system on it.

pub mod acl;
mod complaints;
mod corrupt_image;
mod expected_file;
#[cfg(any(test, feature = "fuzz"))]
mod heap;
pub mod seed_image;
pub mod targets;
