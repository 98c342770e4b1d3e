//! Futexes, locked memory, guard regions and the OOM killer, on pages that lie in persistent memory.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use procfs::{Current, Meminfo};
use rustix::mm::{mlock, Advice};
use rustix::thread::futex;

use crate::support::calls::{checked, touch};
use crate::support::kernel::MemoryLimit;
use crate::support::prelude::*;
use crate::support::process::{eventually, lingering};

pub const TESTS: &[Test] = &[
    portable!(a_futex_needs_no_store),
    amfs!(locked_pages_take_no_faults),
    portable!(guard_regions_hold),
    amfs!(the_oom_killer_spares_an_idle_mapping)
        .mebibytes(128)
        .with_oom_kill(),
];

/// Sizes that are mapped by small entries, and by huge ones.
const SIZES: [usize; 2] = [4 * PAGE, 4 * MIB];

fn word(map: &Mapping) -> &AtomicU32 {
    // SAFETY: The word is aligned, and stays mapped while it is borrowed.
    unsafe { AtomicU32::from_ptr(map.pointer(PAGE + 8, 4).cast()) }
}

/// The waker finds the waiter both in the block and in the folio that has taken its place.
fn a_futex_needs_no_store(_: &Volume) -> Outcome {
    for (len, stores) in SIZES
        .into_iter()
        .flat_map(|len| [(len, false), (len, true)])
    {
        let file = create(FILE, &vec![0; len])?;
        let (waiting, waking) = (
            Mapping::read_only(&file, len)?,
            Mapping::shared(&file, len)?,
        );
        let waiter = fork(|| Ok(futex::wait(word(&waiting), futex::Flags::empty(), 0, None)?))?;
        assert!(!waiter.ends_within(Duration::from_millis(200))?);
        if stores {
            waking.store(PAGE, 1);
        }
        assert!(eventually(|| Ok(futex::wake(
            word(&waking),
            futex::Flags::empty(),
            1
        )? == 1))?);
        waiter.join()?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn locked_pages_take_no_faults(_: &Volume) -> Outcome {
    let locked = || Meminfo::current().map(|memory| memory.mlocked);
    let before = locked()?;
    for len in SIZES {
        let file = create(FILE, &vec![1; len])?;
        allocate(&file, PUNCH_HOLE, 0, PAGE)?;
        let mut map = Mapping::shared(&file, len)?;
        map.advise(Advice::LinuxDontNeed)?;
        // SAFETY: The range is mapped.
        unsafe { mlock(map.pointer(0, len).cast(), len)? };
        assert_eq!(touch(&map).1, 0);
        fails(map.advise(Advice::LinuxDontNeed), Errno::INVAL);
        fs::remove_file(FILE)?;
    }
    assert!(eventually(|| Ok(locked()? == before))?);
    Ok(())
}

fn guard_regions_hold(_: &Volume) -> Outcome {
    const MADV_GUARD_INSTALL: i32 = 102;
    const MADV_GUARD_REMOVE: i32 = 103;
    for len in SIZES {
        let (file, content) = sample(len / PAGE)?;
        let map = Mapping::shared(&file, len)?;
        let advise = |advice| {
            // SAFETY: The page is mapped, and is used only where a signal is expected.
            checked(
                unsafe { libc::madvise(map.pointer(2 * PAGE, PAGE).cast(), PAGE, advice) }.into(),
            )
        };
        advise(MADV_GUARD_INSTALL)?;
        same(&map.bytes(0, 2 * PAGE), &content[..2 * PAGE]);
        put(&file, 2 * PAGE, &content[2 * PAGE..3 * PAGE])?;
        assert_eq!(fatal_signal(|| map.load(2 * PAGE))?, Some(libc::SIGSEGV));
        advise(MADV_GUARD_REMOVE)?;
        same(&map.bytes(0, len), &content);
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn the_oom_killer_spares_an_idle_mapping(_: &Volume) -> Outcome {
    const LEN: usize = 100 * MIB;
    let file = create(FILE, &vec![1; LEN])?;
    let limit = MemoryLimit::new(32 * MIB)?;
    let mapper = lingering(|| {
        assert!(limit.enter().is_ok());
        Mapping::read_only(&file, LEN)
    })?;
    let hog = fork(|| {
        limit.enter()?;
        std::hint::black_box(vec![1u8; 64 * MIB]);
        Ok(())
    })?;
    assert_eq!(hog.wait()?.terminating_signal(), Some(libc::SIGKILL));
    assert!(!mapper.ends_within(Duration::from_millis(200))?);
    mapper.kill()
}
