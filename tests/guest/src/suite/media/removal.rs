//! The device goes away under a mounted volume.

use super::driver::Namespace;
use crate::support::prelude::*;
use crate::support::process::{eventually, Cue};

pub const TESTS: &[Test] = &[amfs!(is_a_power_cut)];

fn is_a_power_cut(volume: &Volume) -> Outcome {
    let namespace = Namespace::of_device()?;
    let in_use = Cue::new()?;
    // The driver waits for the unmount, so its caller must hold nothing of the volume.
    let remover = fork(|| {
        std::env::set_current_dir("/")?;
        in_use.wait()?;
        namespace.unbind()
    })?;

    let (file, content) = sample(4)?;
    let map = Mapping::shared(&file, 4 * PAGE)?;
    fbegin(&file)?;
    put(&file, 0, b"never committed")?;
    map.store(PAGE, 1);
    in_use.give()?;

    assert!(eventually(|| Ok(get(&file, 0, 1).is_err()))?);
    fails(get(&file, 0, 1), Errno::IO);
    fails(put(&file, 0, b"late"), Errno::IO);
    fails(file.sync_all(), Errno::IO);
    fails(create("late", b""), Errno::IO);
    same(&map.bytes(2 * PAGE, PAGE), &content[2 * PAGE..][..PAGE]);
    assert_eq!(fatal_signal(|| map.store(3 * PAGE, 1))?, Some(libc::SIGBUS));
    drop((file, map));
    volume.unmount()?;
    remover.join()?;

    namespace.bind()?;
    volume.mount()?;
    holds(FILE, &content)
}
