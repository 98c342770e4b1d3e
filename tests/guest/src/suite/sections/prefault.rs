//! `AMFS_IOC_PREFAULT` takes the fault of a store, and gives an error where the store would raise a signal.

use amfs_abi::prefault;
use rustix::mm::MprotectFlags;

use super::hot::{AT, IN_SECTIONS};
use super::*;
use crate::support::calls::page_faults;

pub const TESTS: &[Test] = &[
    amfs!(changes_no_byte_and_spares_the_fault),
    amfs!(reserves_space_until_the_commit),
    amfs!(fails_on_a_full_volume),
    amfs!(fails_where_no_store_may_go),
];

fn address(map: &Mapping, offset: usize) -> usize {
    map.pointer(offset, 1).addr()
}

/// The pages are under a huge entry, under a small one, and in a hole.
fn changes_no_byte_and_spares_the_fault(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(513)?;
    content.resize(514 * PAGE, 0);
    resize(&file, content.len())?;
    let map = Mapping::shared(&file, content.len())?;
    let places = [PAGE + 1, 513 * PAGE - 1, 513 * PAGE + 2];
    fbegin(&file)?;
    for at in places {
        prefault(&file, address(&map, at))?;
    }
    same(&map.bytes(0, content.len()), &content);
    places.into_iter().for_each(|at| content[at] = !content[at]);
    let before = page_faults();
    places
        .into_iter()
        .for_each(|at| map.write(at, &content[at..=at]));
    assert_eq!(page_faults() - before, 0);
    file.sync_all()?;
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

fn reserves_space_until_the_commit(_: &Volume) -> Outcome {
    let threats: [fn(&File) -> Outcome; 2] = [
        |file| Ok(rustix::fs::syncfs(file)?),
        |file| Ok(file.set_modified(std::time::UNIX_EPOCH)?),
    ];
    for (start, threat) in IN_SECTIONS
        .into_iter()
        .flat_map(|start| threats.map(|it| (start, it)))
    {
        let hot = start()?;
        prefault(&hot.file, address(&hot.map, AT))?;
        threat(&hot.file)?;
        fill_volume()?;
        hot.map.fill(PAGE, PAGE, 7);
        hot.file.sync_all()?;
        same(&get(&hot.file, PAGE, PAGE)?, &[7; PAGE]);
        ["filler", FILE].into_iter().try_for_each(fs::remove_file)?;
    }
    Ok(())
}

fn fails_on_a_full_volume(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    resize(&file, PAGE)?;
    let map = Mapping::shared(&file, PAGE)?;
    fill_volume()?;
    fails(prefault(&file, address(&map, 0)), Errno::FAULT);
    fs::remove_file("filler")?;
    Ok(prefault(&file, address(&map, 0))?)
}

fn fails_where_no_store_may_go(_: &Volume) -> Outcome {
    let (file, content) = sample(1)?;
    let (mut protected, past_the_end) = (
        Mapping::shared(&file, PAGE)?,
        Mapping::shared(&file, 2 * PAGE)?,
    );
    protected.protect(MprotectFlags::READ)?;
    let before = times(FILE)?;
    tick();
    for at in [
        0,
        usize::MAX,
        address(&protected, 0),
        address(&past_the_end, PAGE),
    ] {
        fails(prefault(&file, at), Errno::FAULT);
    }
    let private = Mapping::private(&file, PAGE)?;
    prefault(&file, address(&private, 0))?;
    fails(
        prefault(File::open(".")?, address(&private, 0)),
        Errno::INVAL,
    );
    file.sync_all()?;
    assert_eq!(times(FILE)?.modified, before.modified);
    holds(FILE, &content)
}
