//! What the memory manager does with a mapping after `mmap`.

use std::process::{Command, Stdio};

use rustix::mm::{madvise, Advice, MapFlags, MprotectFlags, ProtFlags};

use crate::support::calls::page_faults;
use crate::support::prelude::*;
use crate::support::process::alongside;

pub const TESTS: &[Test] = &[
    portable!(fork_shares_and_copies),
    portable!(mremap_grows_and_shrinks),
    portable!(mprotect_does_not_hide_stores),
    portable!(dropped_entries_come_back),
    amfs!(faults_survive_the_loss_of_their_page_table),
    portable!(populating_keeps_the_content),
    portable!(mapping_outlives_the_name_and_the_descriptor),
    portable!(mapping_at_a_huge_offset),
    portable!(debugger_reads_and_writes),
    portable!(program_runs_from_the_volume),
    amfs!(map_sync_is_refused),
];

fn fork_shares_and_copies(_: &Volume) -> Outcome {
    let (file, mut content) = sample(3)?;
    let shared = Mapping::shared(&file, 3 * PAGE)?;
    let private = Mapping::private(&file, 3 * PAGE)?;
    shared.write(0, b"parent");
    overlay(&mut content, 0, b"parent");
    let child = fork(|| {
        same(&shared.bytes(0, 3 * PAGE), &content);
        shared.write(PAGE, b"child");
        private.write(2 * PAGE, b"child");
        Ok(())
    })?;
    child.join()?;
    overlay(&mut content, PAGE, b"child");
    same(&shared.bytes(0, 3 * PAGE), &content);
    same(&private.bytes(0, 3 * PAGE), &content);
    holds(FILE, &content)
}

fn mremap_grows_and_shrinks(_: &Volume) -> Outcome {
    let (file, mut content) = sample(1024)?;
    let mut map = Mapping::shared(&file, 2 * PAGE)?;
    map.write(0, b"before");
    map.resize(content.len())?;
    map.write(900 * PAGE, b"after");
    put(&file, PAGE, &[1; PAGE])?;
    overlay(&mut content, 0, b"before");
    overlay(&mut content, 900 * PAGE, b"after");
    overlay(&mut content, PAGE, &[1; PAGE]);
    same(&map.bytes(0, content.len()), &content);
    map.resize(PAGE)?;
    holds(FILE, &content)
}

/// A store that got through without a fault would go straight to the committed block.
fn mprotect_does_not_hide_stores(volume: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let mut map = Mapping::read_only(&file, PAGE)?;
    for value in 1..=2 {
        assert_eq!(fatal_signal(|| map.store(0, 9))?, Some(libc::SIGSEGV));
        let before = times(FILE)?;
        tick();
        map.protect(MprotectFlags::READ | MprotectFlags::WRITE)?;
        map.store(0, value);
        map.sync()?;
        assert!(times(FILE)?.modified > before.modified);
        map.protect(MprotectFlags::READ)?;
    }
    volume.cut_power((file, map))?;
    assert_eq!(get(&open(FILE)?, 0, 8)?, 2u64.to_ne_bytes());
    Ok(())
}

fn dropped_entries_come_back(_: &Volume) -> Outcome {
    let (file, mut content) = sample(4)?;
    let mut map = Mapping::shared(&file, 4 * PAGE)?;
    map.write(PAGE, b"dirty");
    overlay(&mut content, PAGE, b"dirty");
    map.advise(Advice::LinuxDontNeed)?;
    same(&map.bytes(0, 4 * PAGE), &content);
    map.advise(Advice::LinuxDontNeed)?;
    map.write(2 * PAGE, b"unmapped");
    overlay(&mut content, 2 * PAGE, b"unmapped");
    holds(FILE, &content)
}

/// `MADV_DONTNEED` frees the page tables that it empties, and does not keep faults out.
fn faults_survive_the_loss_of_their_page_table(_: &Volume) -> Outcome {
    const LEN: usize = 4 * MIB;
    let map = Mapping::read_only(create(FILE, &[1; LEN])?, LEN)?;
    let drop_entries = || {
        // SAFETY: The mapping is shared, so its content stays as it is.
        unsafe { madvise(map.pointer(0, LEN).cast(), LEN, Advice::LinuxDontNeed) }?;
        Ok(())
    };
    alongside(drop_entries, || {
        let faults = page_faults();
        while page_faults() < faults + 5000 {
            for offset in (0..LEN).step_by(64 * PAGE) {
                assert_eq!(map.bytes(offset, 1), [1]);
            }
        }
        Ok(())
    })
}

fn populating_keeps_the_content(_: &Volume) -> Outcome {
    let (file, mut content) = sample(4)?;
    resize(&file, 8 * PAGE)?;
    content.resize(8 * PAGE, 0);
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    for sharing in [MapFlags::SHARED, MapFlags::PRIVATE] {
        for eagerness in [MapFlags::POPULATE, MapFlags::LOCKED] {
            let mut map = Mapping::new(&file, 0, 8 * PAGE, protection, sharing | eagerness)?;
            for advice in [Advice::WillNeed, Advice::LinuxPopulateWrite] {
                map.advise(advice)?;
                same(&map.bytes(0, 8 * PAGE), &content);
            }
        }
    }
    holds(FILE, &content)
}

fn mapping_outlives_the_name_and_the_descriptor(_: &Volume) -> Outcome {
    let (file, mut content) = sample(4)?;
    let map = Mapping::shared(file, 4 * PAGE)?;
    fs::remove_file(FILE)?;
    map.write(PAGE, b"orphan");
    overlay(&mut content, PAGE, b"orphan");
    map.sync()?;
    fill_volume()?;
    same(&map.bytes(0, 4 * PAGE), &content);
    Ok(())
}

fn mapping_at_a_huge_offset(_: &Volume) -> Outcome {
    const FAR: usize = 1 << 43;
    let file = create(FILE, b"")?;
    put(&file, FAR + PAGE, b"written")?;
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    let map = Mapping::new(&file, FAR as u64, 2 * PAGE, protection, MapFlags::SHARED)?;
    assert_eq!(map.bytes(PAGE, 7), b"written");
    map.write(0, b"stored");
    assert_eq!(get(&file, FAR, 6)?, b"stored");
    Ok(())
}

fn debugger_reads_and_writes(_: &Volume) -> Outcome {
    let (file, mut content) = sample(2)?;
    let map = Mapping::shared(&file, 2 * PAGE)?;
    let (memory, address) = (open("/proc/self/mem")?, map.pointer(0, 0) as usize);
    same(&get(&memory, address, 2 * PAGE)?, &content);
    put(&memory, address + PAGE - 2, b"poke")?;
    overlay(&mut content, PAGE - 2, b"poke");
    holds(FILE, &content)
}

fn program_runs_from_the_volume(volume: &Volume) -> Outcome {
    fs::copy("/bin/bash", "bash")?;
    volume.remount()?;
    assert_eq!(run("./bash", &["-c", "echo $((6 * 7))"])?, "42\n");

    let mut shell = Command::new("./bash").stdin(Stdio::piped()).spawn()?;
    fails(open("bash"), Errno::TXTBSY);
    fs::remove_file("bash")?;
    assert!(shell.wait()?.success());
    Ok(())
}

fn map_sync_is_refused(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let flags = MapFlags::SHARED_VALIDATE | MapFlags::SYNC;
    let mapped = Mapping::new(&file, 0, PAGE, ProtFlags::READ | ProtFlags::WRITE, flags);
    fails(mapped, Errno::OPNOTSUPP);
    Ok(())
}
