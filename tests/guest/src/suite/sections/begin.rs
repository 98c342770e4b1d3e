//! `fbegin`.

use rustix::fs::{mknodat, FileType, Mode, CWD};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(makes_earlier_stores_durable),
    amfs!(abort_keeps_earlier_stores),
    amfs!(needs_a_description_open_for_writing),
    amfs!(needs_a_regular_file),
    amfs!(refuses_a_second_section),
    amfs!(files_have_separate_sections),
];

fn makes_earlier_stores_durable(volume: &Volume) -> Outcome {
    let file = old_file()?;
    change(&file)?;
    fbegin(&file)?;
    volume.cut_power(file)?;
    holds(FILE, &new())
}

/// The page is writable in the page table when the section opens.
fn abort_keeps_earlier_stores(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let map = Mapping::shared(&file, PAGE)?;
    map.store(0, 1);
    fbegin(&file)?;
    map.store(0, 2);
    fabort(&file)?;
    assert_eq!(map.load(0), 1);
    Ok(())
}

fn needs_a_description_open_for_writing(_: &Volume) -> Outcome {
    old_file()?;
    for begin in [fbegin, fbegin_repeat] {
        fails(begin(File::open(FILE)?), Errno::BADF);
        begin(open_with(FILE, OFlags::WRONLY)?)?;
    }
    Ok(())
}

fn needs_a_regular_file(_: &Volume) -> Outcome {
    mknodat(CWD, "fifo", FileType::Fifo, Mode::RWXU, 0)?;
    for begin in [fbegin, fbegin_repeat] {
        fails(begin(File::open(".")?), Errno::INVAL);
        // The ioctls of a FIFO go to the pipe, and never reach the file system.
        fails(begin(open("fifo")?), Errno::NOTTY);
    }
    Ok(())
}

fn refuses_a_second_section(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fs::hard_link(FILE, "link")?;
    for file in [owner.try_clone()?, open(FILE)?, open("link")?] {
        fails(fbegin(&file), Errno::BUSY);
        fails(fbegin_repeat(&file), Errno::BUSY);
    }
    is_uncommitted(volume, owner)
}

fn files_have_separate_sections(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    let (committed, aborted) = (create("committed", &old())?, create("aborted", &old())?);
    begin_and_change(&committed)?;
    begin_and_change(&aborted)?;
    committed.sync_all()?;
    fabort(&aborted)?;
    drop((committed, aborted));
    is_uncommitted(volume, owner)?;
    holds("committed", &new())?;
    holds("aborted", &old())
}
