//! A user who is given blocks that held another's data finds none of it, by any way of reading.

use std::io::Read;

use crate::support::calls::{lend_pages, write_from};
use crate::support::prelude::*;
use crate::support::process::{as_user, USER};
use crate::support::transfers::pipe;
use crate::support::volume::SPARE_DEVICE;

pub const TESTS: &[Test] = &[amfs!(reused_blocks_show_nothing_old).mebibytes(16)];

const MINE: u8 = 1;
/// What a pipe holds, with a last page that the file covers only in part.
const LEN: usize = 16 * PAGE;
const SIZE: usize = LEN - PAGE + 100;

/// The ways to get blocks while writing little of them, or nothing.
const WAYS: &[fn(&File) -> std::io::Result<()>] = &[
    |file| allocate(file, FallocateFlags::empty(), 0, SIZE),
    |file| allocate(file, FallocateFlags::ZERO_RANGE, 0, SIZE),
    |file| put(file, SIZE - 1, &[MINE]),
    |file| {
        put(file, 10, &[MINE])?;
        resize(file, SIZE)
    },
    |file| {
        allocate(file, FallocateFlags::KEEP_SIZE, 0, LEN)?;
        put(file, PAGE + 10, &[MINE])?;
        put(file, SIZE - 1, &[MINE])
    },
    |file| {
        allocate(file, FallocateFlags::empty(), 0, SIZE)?;
        Mapping::shared(file, LEN)?.write(PAGE + 10, &[MINE]);
        file.sync_all()
    },
    |file| {
        allocate(file, FallocateFlags::empty(), 0, SIZE)?;
        fbegin(file)?;
        put(file, PAGE + 10, &[MINE])?;
        fabort(file)
    },
];

/// All that the file shows: by `read`, in a mapping, in a pipe, and to a device.
fn views(file: &File, device: &File) -> Outcome<[Vec<u8>; 4]> {
    drop_cache(file)?;
    let map = Mapping::read_only(file, LEN)?;
    let (mut reader, writer) = pipe()?;
    assert_eq!(lend_pages(&writer, &map)?, LEN);
    let mut lent = vec![0; LEN];
    reader.read_exact(&mut lent)?;

    rustix::fs::fcntl_setfl(device, OFlags::DIRECT)?;
    assert_eq!(write_from(device, 0, &map, 0..LEN)?, LEN);
    rustix::fs::fcntl_setfl(device, OFlags::empty())?;
    let sent = get(device, 0, LEN)?;
    Ok([get(file, 0, SIZE)?, map.bytes(0, LEN), lent, sent])
}

fn reused_blocks_show_nothing_old(_: &Volume) -> Outcome {
    chmod(".", 0o777)?;
    fill_volume()?;
    fs::remove_file("filler")?;
    let device = open(SPARE_DEVICE)?;
    as_user(USER, || {
        for (number, way) in WAYS.iter().enumerate() {
            let file = create(number.to_string(), b"")?;
            way(&file)?;
            for view in views(&file, &device)? {
                let stray = view.iter().find(|&&byte| byte > MINE);
                assert_eq!(stray, None, "in file {number}");
            }
        }
        Ok(())
    })
}
