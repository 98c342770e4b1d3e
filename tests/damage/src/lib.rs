//! Turns any bytes into a damaged volume, and tries the file system on it.

pub mod acl;
mod belongings;
mod complaints;
#[cfg(any(test, feature = "fuzz"))]
mod heap;
pub mod specimen;
pub mod targets;
mod wreck;
