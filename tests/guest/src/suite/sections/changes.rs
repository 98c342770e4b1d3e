//! Each kind of change in a section is visible at once, and durable only after a commit.

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(small_write),
    amfs!(write_across_pages),
    amfs!(append),
    amfs!(write_that_deepens_the_tree),
    amfs!(store),
    amfs!(store_and_write_to_one_page),
    amfs!(truncate_down),
    amfs!(truncate_up),
    amfs!(truncate_down_and_up),
    amfs!(truncate_away_a_stored_page),
    amfs!(open_with_truncation),
    amfs!(preallocate),
    amfs!(punch_hole),
    amfs!(zero_range),
    amfs!(write_into_a_punched_hole),
];

/// Makes a change through the owner and through another description, and ends each section in
/// each way. `edit` does to the file what it does to the expected content.
#[track_caller]
fn check(volume: &Volume, edit: impl Fn(&File, &mut Vec<u8>) -> io::Result<()>) -> Outcome {
    for by_owner in [true, false] {
        for ending in ["abort", "power loss", "commit"] {
            println!("by the owner: {by_owner}, ending: {ending}");
            let (owner, other, mut expected) = (old_file()?, open(FILE)?, old());
            let view = Mapping::read_only(File::open(FILE)?, OLD_SIZE)?;
            fbegin(&owner)?;
            edit(if by_owner { &owner } else { &other }, &mut expected)?;
            shows(&view, &expected)?;
            match ending {
                "abort" => {
                    fabort(&owner)?;
                    expected = old();
                }
                "commit" => owner.sync_all()?,
                _ => {}
            }
            shows(&view, &expected)?;
            volume.cut_power((owner, other, view))?;
            holds(FILE, &if ending == "commit" { expected } else { old() })?;
        }
    }
    Ok(())
}

fn shows(view: &Mapping, expected: &[u8]) -> Outcome {
    let len = expected.len().min(view.size());
    same(&view.bytes(0, len), &expected[..len]);
    holds(FILE, expected)
}

fn write(file: &File, content: &mut Vec<u8>, offset: usize, len: usize) -> io::Result<()> {
    let bytes = noise(2, len);
    overlay(content, offset, &bytes);
    put(file, offset, &bytes)
}

fn poke(file: &File, content: &mut Vec<u8>, offset: usize, len: usize) -> io::Result<()> {
    let bytes = noise(3, len);
    overlay(content, offset, &bytes);
    Mapping::shared(file, offset + len).map(|map| map.write(offset, &bytes))
}

fn truncate(file: &File, content: &mut Vec<u8>, size: usize) -> io::Result<()> {
    content.resize(size, 0);
    resize(file, size)
}

/// Clears two whole pages and parts of their neighbours.
fn clear(file: &File, content: &mut Vec<u8>, mode: FallocateFlags) -> io::Result<()> {
    overlay(content, 100, &[0; 3 * PAGE]);
    allocate(file, mode, 100, 3 * PAGE)
}

fn small_write(volume: &Volume) -> Outcome {
    check(volume, |file, content| write(file, content, 77, 5))
}

fn write_across_pages(volume: &Volume) -> Outcome {
    check(volume, |file, content| write(file, content, 77, 3 * PAGE))
}

fn append(volume: &Volume) -> Outcome {
    check(volume, |file, content| write(file, content, OLD_SIZE, PAGE))
}

fn write_that_deepens_the_tree(volume: &Volume) -> Outcome {
    check(volume, |file, content| write(file, content, 2 * MIB, 9))
}

fn store(volume: &Volume) -> Outcome {
    check(volume, |file, content| poke(file, content, 77, 2 * PAGE))
}

fn store_and_write_to_one_page(volume: &Volume) -> Outcome {
    check(volume, |file, content| {
        write(file, content, 0, 100)?;
        poke(file, content, 50, 100)?;
        write(file, content, 100, 100)
    })
}

fn truncate_down(volume: &Volume) -> Outcome {
    check(volume, |file, content| truncate(file, content, PAGE + 4))
}

fn truncate_up(volume: &Volume) -> Outcome {
    check(volume, |file, content| truncate(file, content, 20 * PAGE))
}

/// The committed blocks must not show through where the section has cut them off.
fn truncate_down_and_up(volume: &Volume) -> Outcome {
    check(volume, |file, content| {
        truncate(file, content, 4)?;
        truncate(file, content, OLD_SIZE)
    })
}

fn truncate_away_a_stored_page(volume: &Volume) -> Outcome {
    check(volume, |file, content| {
        poke(file, content, PAGE, 3 * PAGE)?;
        truncate(file, content, PAGE + 10)?;
        write(file, content, 5 * PAGE, 10)
    })
}

fn open_with_truncation(volume: &Volume) -> Outcome {
    check(volume, |_, content| {
        content.clear();
        File::create(FILE).map(drop)
    })
}

fn preallocate(volume: &Volume) -> Outcome {
    check(volume, |file, content| {
        content.resize(20 * PAGE, 0);
        allocate(file, FallocateFlags::empty(), 0, 20 * PAGE)?;
        write(file, content, 15 * PAGE + 1, 10)
    })
}

fn punch_hole(volume: &Volume) -> Outcome {
    check(volume, |file, content| clear(file, content, PUNCH_HOLE))
}

fn zero_range(volume: &Volume) -> Outcome {
    let mode = FallocateFlags::ZERO_RANGE;
    check(volume, |file, content| clear(file, content, mode))
}

fn write_into_a_punched_hole(volume: &Volume) -> Outcome {
    check(volume, |file, content| {
        clear(file, content, PUNCH_HOLE)?;
        write(file, content, PAGE + 7, 9)?;
        poke(file, content, 2 * PAGE + 7, 9)
    })
}
