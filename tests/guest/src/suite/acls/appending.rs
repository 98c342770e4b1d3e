//! The right to append, which the VFS checks only at `open`.

use std::io::{IoSlice, Write};

use amfs_abi::Defrag;
use rustix::io::{pwritev2, ReadWriteFlags};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(is_granted_and_denied),
    amfs!(gives_no_way_to_rewrite),
    amfs!(gives_no_say_in_an_atomic_file),
];

const APPENDING: OFlags = OFlags::WRONLY.union(OFlags::APPEND);

fn is_granted_and_denied(_: &Volume) -> Outcome {
    for entries in ["A::2001:a", "D::2002:a,A::EVERYONE@:w"] {
        file_with(FILE, entries)?;
        only_alice_may(Errno::ACCESS, || {
            open_with(FILE, APPENDING)?.write_all(b"+")
        })?;
        holds(FILE, b"content+")?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn gives_no_way_to_rewrite(_: &Volume) -> Outcome {
    const RWF_NOAPPEND: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x20);
    file_with(FILE, "A::2001:ra")?;
    as_user(ALICE, || {
        fails(open_with(FILE, OFlags::WRONLY), Errno::ACCESS);
        // The fourth mode of access is for neither reading nor writing.
        for access in (0..4).map(OFlags::from_bits_retain) {
            fails(
                open_with(FILE, access | OFlags::APPEND | OFlags::TRUNC),
                Errno::PERM,
            );
        }
        let mut file = open_with(FILE, OFlags::RDWR | OFlags::APPEND)?;
        fails(
            pwritev2(&file, &[IoSlice::new(b"X")], 0, RWF_NOAPPEND),
            Errno::PERM,
        );
        fails(Mapping::shared(&file, PAGE), Errno::ACCESS);
        fails(Mapping::read_only(&file, PAGE), Errno::ACCESS);
        Mapping::private(&file, PAGE)?.store(0, 1);
        fails(resize(&file, 0), Errno::PERM);
        for mode in [
            PUNCH_HOLE,
            FallocateFlags::ZERO_RANGE,
            FallocateFlags::INSERT_RANGE,
        ] {
            fails(allocate(&file, mode, 0, PAGE), Errno::PERM);
        }
        allocate(&file, FallocateFlags::KEEP_SIZE, 0, 2 * PAGE)?;
        fails(fbegin(&file), Errno::PERM);
        fails(fbegin_repeat(&file), Errno::PERM);
        fails(Defrag::up_to(1).step(&file), Errno::PERM);
        file.write_all(b"+")?;

        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        fails(put(&file, 0, b"X"), Errno::PERM);
        let source = File::open(FILE)?;
        let copied = rustix::fs::copy_file_range(source, Some(&mut 4), &file, Some(&mut 0), 2);
        fails(copied, Errno::PERM);
        Ok(())
    })?;
    holds(FILE, b"content+")?;

    // Root may write anyway, and so may whoever creates a file.
    resize(&open_with(FILE, APPENDING)?, 0)?;
    directory_with("dir", "A::2001:wx,A:fi:2001:a")?;
    as_user(ALICE, || {
        Ok(resize(
            &open_with("dir/new", APPENDING | OFlags::CREATE)?,
            5,
        )?)
    })
}

fn gives_no_say_in_an_atomic_file(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:ra")?;
    let mut rewriter = open(FILE)?;
    amfs_abi::set_atomic(&rewriter, true)?;
    as_user(ALICE, || {
        let mut log = open_with(FILE, APPENDING)?;
        log.write_all(b"+")?;
        Ok(log.sync_all()?)
    })?;
    rewriter.write_all(b"half")?;
    as_user(ALICE, || {
        let log = open_with(FILE, APPENDING)?;
        fails(log.sync_all(), Errno::BUSY);
        fails(fabort(&log), Errno::INVAL);
        Ok(())
    })?;
    fabort(rewriter)?;
    holds(FILE, b"content+")
}
