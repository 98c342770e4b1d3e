//! Guests: boot one, run a script in it, and learn how that ended.
//!
//! ```text
//! let machine = Machine::prepare(Fs::Amfs)?;
//! let image = Image::temporary(256 * MIB)?;
//!
//! let mut writer = machine.guest().image(&image).boot("echo hi > file; echo done; sleep 99")?;
//! writer.wait_for("done")?;
//! writer.power_cut()?;
//!
//! let reader = machine.guest().image(&image).volume(Volume::Keep);
//! assert_eq!(reader.run("cat file")?.success()?, "hi\n");
//! ```

mod checkpoint;
pub mod console;
mod image;
mod machine;
mod nfit;
mod qemu;
mod running;
mod spec;

pub use checkpoint::Checkpoint;
pub use image::Image;
pub use machine::{Fs, Machine, Rebuild};
pub use running::{Ending, Guest, Outcome};
pub use spec::{quote, Disk, Spec, System, Volume};
