//! Long-term pins, as RDMA and VFIO take them. The kernel's `gup_test` stands in for a device.

use std::io;
use std::time::Duration;

use amfs_abi::ioctl;
use rustix::mount::MountFlags;

use crate::support::prelude::*;
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    amfs!(of_persistent_memory_get_copies).unless(lacks_gup_test),
    amfs!(of_copies_work).unless(lacks_gup_test),
];

const LEN: usize = 4 * PAGE;
const GUP_TEST: &str = "/sys/kernel/debug/gup_test";

fn lacks_gup_test() -> Option<&'static str> {
    fs::metadata(GUP_TEST)
        .is_err()
        .then_some("the kernel lacks CONFIG_GUP_TEST")
}

/// Pins the pages of `map` for reading, and returns what the pinned pages hold.
fn read_through_pin(map: &Mapping) -> io::Result<Vec<u8>> {
    /// `struct pin_longterm_test`: an address, a length and flags.
    #[repr(C)]
    struct Request(*mut u8, usize, u32);

    let device = open(GUP_TEST)?;
    let mut request = Request(map.pointer(0, LEN), LEN, 0);
    let mut seen = vec![0; LEN];
    let magic = b'g'.into();
    // SAFETY: The first call reads the request, and the second fills `LEN` bytes at the address.
    unsafe {
        ioctl(&device, libc::_IOW::<Request>(magic, 7), &mut request)?;
        ioctl(&device, libc::_IOW::<u64>(magic, 9), &mut seen.as_mut_ptr())?;
        ioctl(&device, libc::_IO(magic, 8), &mut 0)?;
    }
    Ok(seen)
}

/// The kernel would try for ever to migrate such a page, so the task must be given a copy.
fn of_persistent_memory_get_copies(_: &Volume) -> Outcome {
    for pages in [LEN / PAGE, 1024] {
        let (file, content) = sample(pages)?;
        let map = Mapping::read_only(&file, content.len())?;
        let pinner = fork(|| {
            same(&read_through_pin(&map)?, &content[..LEN]);
            Ok(())
        })?;
        assert!(pinner.ends_within(Duration::from_secs(20))?);
        pinner.join()?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn of_copies_work(volume: &Volume) -> Outcome {
    let (_, mut content) = sample(LEN / PAGE)?;
    volume.unmount()?;
    let mount = |options| volume.mount_with(DEVICE, MountFlags::empty(), options);
    fails(mount("mmap=never"), Errno::INVAL);
    mount("mmap=copy")?;
    assert!(fs::read_to_string("/proc/self/mounts")?.contains(",mmap=copy"));

    let file = open(FILE)?;
    let map = Mapping::shared(&file, LEN)?;
    same(&read_through_pin(&map)?, &content);
    put(&file, 5, b"written")?;
    map.write(PAGE, b"stored");
    overlay(&mut content, 5, b"written");
    overlay(&mut content, PAGE, b"stored");
    same(&read_through_pin(&map)?, &content);
    holds(FILE, &content)
}
