//! Turns any bytes into a damaged volume, and tries the file system on it.

pub mod specimen;
pub mod targets;
