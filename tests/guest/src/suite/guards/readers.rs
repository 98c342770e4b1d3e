//! A user who may only read a file can neither change it nor keep its owner waiting.

use std::os::fd::{AsRawFd, FromRawFd};

use amfs_abi::ioctl;
use linux_raw_sys::general::{
    uffdio_api, uffdio_range, uffdio_register, UFFDIO_REGISTER_MODE_MISSING, UFFD_API,
};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER};
use rustix::fs::{fadvise, Advice};
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags};

use crate::support::calls::{checked, lend_pages};
use crate::support::kernel::tune_vm;
use crate::support::prelude::*;
use crate::support::process::{as_user, become_user, linger, Cue, USER};
use crate::support::transfers::{aligned, pipe};

pub const TESTS: &[Test] = &[
    amfs!(cannot_change_the_file_or_its_section),
    amfs!(holding_pages_keeps_nobody_out),
    amfs!(a_stalled_buffer_keeps_nobody_out),
    amfs!(a_huge_read_lets_writers_in),
    amfs!(busy_readers_starve_nobody),
];

const PAGES: usize = 8;
const LEN: usize = PAGES * PAGE;

/// Makes every kind of change, each of which needs the file to itself for a moment.
fn use_freely(file: &File) -> Outcome {
    put(file, 0, &[1; LEN])?;
    fbegin(file)?;
    resize(file, 0)?;
    fabort(file)?;
    fbegin(file)?;
    Mapping::shared(file, LEN)?.fill(0, PAGE, 2);
    allocate(file, PUNCH_HOLE, PAGE, LEN)?;
    file.sync_all()?;
    set_xattr(FILE, "user.name", b"value")?;
    holds(FILE, &[vec![2; PAGE], vec![0; LEN - PAGE]].concat())
}

fn cannot_change_the_file_or_its_section(volume: &Volume) -> Outcome {
    let (owner, old) = sample(PAGES)?;
    let meddle = || {
        let file = File::open(FILE)?;
        fails(fbegin(&file), Errno::BADF);
        fails(fbegin_repeat(&file), Errno::BADF);
        fails(fabort(&file), Errno::INVAL);
        fails(allocate(&file, PUNCH_HOLE, 0, LEN), Errno::BADF);
        fails(Mapping::shared(&file, LEN), Errno::ACCESS);
        let mut map = Mapping::read_only(&file, LEN)?;
        fails(map.protect(MprotectFlags::WRITE), Errno::ACCESS);
        fails(map.advise(rustix::mm::Advice::LinuxRemove), Errno::ACCESS);
        Mapping::private(&file, LEN)?.fill(0, LEN, 0);
        Ok(file.sync_all()?)
    };
    as_user(USER, meddle)?;
    holds(FILE, &old)?;

    fbegin(&owner)?;
    Mapping::shared(&owner, LEN)?.fill(0, LEN, 1);
    as_user(USER, meddle)?;
    holds(FILE, &[1; LEN])?;
    volume.cut_power(owner)?;
    holds(FILE, &old)
}

fn holding_pages_keeps_nobody_out(_: &Volume) -> Outcome {
    let (owner, _) = sample(PAGES)?;
    let is_holding = Cue::new()?;
    let holder = fork(|| {
        become_user(USER)?;
        let (file, (_reader, writer)) = (File::open(FILE)?, pipe()?);
        let flags = MapFlags::SHARED | MapFlags::LOCKED;
        let map = Mapping::new(&file, 0, LEN, ProtFlags::READ, flags)?;
        assert_eq!(lend_pages(&writer, &map)?, LEN);
        is_holding.give()?;
        linger()
    })?;
    is_holding.wait()?;
    use_freely(&owner)?;
    holder.kill()
}

/// Memory whose every access waits for ever, and the userfaultfd that hears of each.
fn tar_pit(len: usize) -> Outcome<(Mapping, File)> {
    let memory = File::from(rustix::fs::memfd_create(
        "pit",
        rustix::fs::MemfdFlags::CLOEXEC,
    )?);
    resize(&memory, len)?;
    let map = Mapping::shared(memory, len)?;
    // SAFETY: The call takes no pointer, and nothing else owns the descriptor that it returns.
    let faults =
        unsafe { File::from_raw_fd(checked(libc::syscall(libc::SYS_userfaultfd, 0))? as i32) };
    let mut version = uffdio_api {
        api: UFFD_API.into(),
        features: 0,
        ioctls: 0,
    };
    let mut range = uffdio_register {
        range: uffdio_range {
            start: map.pointer(0, len) as u64,
            len: len as u64,
        },
        mode: UFFDIO_REGISTER_MODE_MISSING.into(),
        ioctls: 0,
    };
    // SAFETY: Each ioctl is given the structure that it takes.
    unsafe {
        ioctl(&faults, UFFDIO_API.into(), &mut version)?;
        ioctl(&faults, UFFDIO_REGISTER.into(), &mut range)?;
    }
    Ok((map, faults))
}

fn a_stalled_buffer_keeps_nobody_out(_: &Volume) -> Outcome {
    let _allowed = tune_vm("unprivileged_userfaultfd", 1)?;
    let (owner, _) = sample(PAGES)?;
    let calls: [fn(i32, *mut u8) -> isize; 3] = [
        // SAFETY: Each call fills at most the `LEN` bytes of the buffer.
        |file, buffer| unsafe { libc::read(file, buffer.cast(), LEN) },
        // SAFETY: As above.
        |file, buffer| unsafe { libc::flistxattr(file, buffer.cast(), LEN) },
        // SAFETY: As above.
        |file, buffer| unsafe { libc::ioctl(file, amfs_abi::request::GET_COUNTERS, buffer) as _ },
    ];
    for call in calls {
        let is_stalled = Cue::new()?;
        let reader = fork(|| {
            become_user(USER)?;
            let (file, (buffer, faults)) = (File::open(FILE)?, tar_pit(LEN)?);
            std::thread::scope(|scope| {
                scope.spawn(|| call(file.as_raw_fd(), buffer.pointer(0, LEN)));
                rustix::io::read(&faults, &mut [0; 32])?;
                is_stalled.give()?;
                linger()
            })
        })?;
        is_stalled.wait()?;
        use_freely(&owner)?;
        reader.kill()?;
    }
    Ok(())
}

/// One call reads a vast hole into the same buffer again and again. Its first byte tells the owner
/// that it has begun, and its last shows whether the owner could write before it was over.
fn a_huge_read_lets_writers_in(_: &Volume) -> Outcome {
    const PIECES: usize = 512;
    const LAST: usize = 8 + PIECES * MIB;
    let owner = create(FILE, &1u64.to_ne_bytes())?;
    let (ends, middle) = (aligned(&[0; 16])?, aligned(&vec![0; MIB])?);
    // The owner may simply be too late, on a busy machine.
    for _ in 0..5 {
        put(&owner, LAST, &0u64.to_ne_bytes())?;
        ends.fill(0, 16, 0);
        let reader = fork(|| {
            become_user(USER)?;
            middle.fill(0, MIB, 0);
            ends.store(8, 0);
            let part = |map: &Mapping, at, len| libc::iovec {
                iov_base: map.pointer(at, len).cast(),
                iov_len: len,
            };
            let mut parts = vec![part(&middle, 0, MIB); PIECES + 2];
            (parts[0], parts[PIECES + 1]) = (part(&ends, 0, 8), part(&ends, 8, 8));
            let (file, count) = (File::open(FILE)?, parts.len() as i32);
            // SAFETY: Each part is mapped, and a `Mapping` expects its bytes to change.
            let read = unsafe { libc::readv(file.as_raw_fd(), parts.as_ptr(), count) };
            assert_eq!(checked(read as _)?, LAST + 8);
            Ok(())
        })?;
        while ends.load(0) == 0 {
            std::thread::yield_now();
        }
        put(&owner, LAST, &1u64.to_ne_bytes())?;
        reader.join()?;
        if ends.load(8) == 1 {
            return Ok(());
        }
    }
    panic!("each write had to wait for the whole read");
}

/// Each reader repeats a call that takes one of the file's locks, or cleans its pages.
fn busy_readers_starve_nobody(_: &Volume) -> Outcome {
    let (owner, _) = sample(PAGES)?;
    let calls: [fn(&File) -> std::io::Result<()>; 5] = [
        |file| file.read_at(&mut [0; LEN], 0).map(drop),
        |file| Mapping::read_only(file, LEN).map(drop),
        |file| file.sync_all(),
        |file| extents(file).map(drop),
        |file| Ok(fadvise(file, 0, None, Advice::WillNeed)?),
    ];
    let start = |call: fn(&File) -> std::io::Result<()>| {
        let is_busy = Cue::new()?;
        let reader = fork(|| {
            become_user(USER)?;
            let file = File::open(FILE)?;
            is_busy.give()?;
            loop {
                call(&file)?;
            }
        })?;
        is_busy.wait().map(|()| reader)
    };
    let readers = calls.map(start);
    (0..5).try_for_each(|_| use_freely(&owner))?;
    for reader in readers {
        let reader = reader?;
        assert!(!reader.ends_within(Default::default())?, "a reader failed");
        reader.kill()?;
    }
    Ok(())
}
