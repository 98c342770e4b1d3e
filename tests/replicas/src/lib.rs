//! What the tests and the benchmark of `amfs replicate` share.

pub mod compare;
pub mod daemon;
pub mod rig;
pub mod trees;
