//! Model-based testing of AMFS.
//!
//! A test is a sequence of [`Op`]s, which is either written out or drawn by the [`generator`]. The
//! [`Model`] says which error each one must give, what is visible after it, and what a power cut
//! would leave. A back end runs each operation, and compares the result with the model:
//!
//! - [`CoreVolume`] calls the core on a simulated device, and plays the part of the page cache.
//! - [`Mounted`] makes system calls in a directory, on AMFS or on another file system.

mod core_volume;
mod durable;
pub mod generator;
mod model;
pub mod op;
pub mod syscalls;

pub use amfs_explorer::Expected;
pub use core_volume::CoreVolume;
pub use durable::{difference, Durable};
pub use model::{Inode, Model};
pub use op::{FileOp, Op};
pub use syscalls::Mounted;
