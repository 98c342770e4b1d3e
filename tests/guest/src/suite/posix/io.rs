//! The many forms of `read` and `write`.

use std::io::{IoSlice, IoSliceMut, Write};
use std::thread;

use rustix::io::{preadv, pwritev};
use rustix::process::{setrlimit, Resource, Rlimit};

use crate::support::prelude::*;
use crate::support::transfers::TRANSFERS;

pub const TESTS: &[Test] = &[
    portable!(every_transfer_reads_what_another_wrote),
    portable!(every_transfer_agrees_with_a_dirty_mapping),
    portable!(vectors_with_uneven_parts),
    portable!(reads_stop_at_the_end),
    portable!(synchronous_writes_survive),
    portable!(appends_from_threads_never_overlap),
    portable!(size_limit_of_the_process),
];

fn every_transfer_reads_what_another_wrote(_: &Volume) -> Outcome {
    let (file, mut content) = sample(1)?;
    for (index, writer) in TRANSFERS.iter().enumerate() {
        let (offset, bytes) = (2 * index * PAGE, noise(index as u64 + 1, 3 * PAGE));
        assert_eq!((writer.write)(&file, offset, &bytes)?, bytes.len());
        overlay(&mut content, offset, &bytes);
        for reader in TRANSFERS {
            println!("{} then {}", writer.name, reader.name);
            same(&(reader.read)(&file, 0, 16 * PAGE)?, &content);
        }
    }
    Ok(())
}

fn every_transfer_agrees_with_a_dirty_mapping(_: &Volume) -> Outcome {
    let (file, _) = sample(2)?;
    let map = Mapping::shared(&file, 2 * PAGE)?;
    for (byte, transfer) in (1..).zip(TRANSFERS) {
        println!("{}", transfer.name);
        map.fill(0, 2 * PAGE, byte);
        same(&(transfer.read)(&file, 0, 2 * PAGE)?, &[byte; 2 * PAGE]);
        assert_eq!((transfer.write)(&file, PAGE, &[!byte; PAGE])?, PAGE);
        let expected = [[byte; PAGE], [!byte; PAGE]].concat();
        same(&map.bytes(0, 2 * PAGE), &expected);
    }
    Ok(())
}

fn vectors_with_uneven_parts(_: &Volume) -> Outcome {
    let (file, content) = (create(FILE, b"")?, noise(1, 3 * PAGE));
    let parts = [&content[..1], &[], &content[1..5000], &content[5000..]];
    assert_eq!(pwritev(&file, &parts.map(IoSlice::new), 3)?, content.len());
    let (mut first, mut second) = (vec![0; PAGE + 1], vec![0; 2 * PAGE - 1]);
    let mut parts = [IoSliceMut::new(&mut first), IoSliceMut::new(&mut second)];
    assert_eq!(preadv(&file, &mut parts, 3)?, content.len());
    same(&[first, second].concat(), &content);
    Ok(())
}

fn reads_stop_at_the_end(_: &Volume) -> Outcome {
    let file = create(FILE, b"12345")?;
    assert_eq!(file.write_at(b"", 100)?, 0);
    for (offset, count) in [(0, 5), (3, 2), (5, 0), (1 << 40, 0)] {
        assert_eq!(file.read_at(&mut [0; 100], offset)?, count);
    }
    Ok(())
}

fn synchronous_writes_survive(volume: &Volume) -> Outcome {
    for flag in [libc::O_SYNC, libc::O_DSYNC] {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::from_bits_retain(flag as u32);
        let file = open_with(flag.to_string(), flags)?;
        put(&file, 0, b"synchronous")?;
        volume.cut_power(file)?;
        holds(flag.to_string(), b"synchronous")?;
    }
    Ok(())
}

fn appends_from_threads_never_overlap(_: &Volume) -> Outcome {
    const RECORD: usize = 1000;
    create(FILE, b"")?;
    thread::scope(|scope| {
        for byte in 1..=3 {
            let mut file = open_with(FILE, OFlags::WRONLY | OFlags::APPEND).unwrap();
            scope.spawn(move || (0..200).for_each(|_| file.write_all(&[byte; RECORD]).unwrap()));
        }
    });
    let mut counts = [0; 4];
    for record in fs::read(FILE)?.chunks(RECORD) {
        same(record, &[record[0]; RECORD]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [0, 200, 200, 200]);
    Ok(())
}

fn size_limit_of_the_process(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let limited = fork(|| {
        let (current, maximum) = (Some(MIB as u64), None);
        setrlimit(Resource::Fsize, Rlimit { current, maximum })?;
        // SAFETY: Ignoring a signal runs no handler.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        let mode = FallocateFlags::empty();
        fails(allocate(&file, mode, 0, MIB + 1), Errno::FBIG);
        fails(resize(&file, MIB + 1), Errno::FBIG);
        assert_eq!(file.write_at(b"1234", MIB as u64 - 2)?, 2);
        fails(put(&file, MIB, b"5"), Errno::FBIG);
        Ok(())
    })?;
    limited.join()
}
