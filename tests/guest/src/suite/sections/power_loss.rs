//! After a power loss a file is in its last committed state, exactly.

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(leaves_the_committed_status),
    amfs!(leaves_the_last_of_several_commits),
    amfs!(leaks_no_block),
    amfs!(leaves_no_bytes_past_the_end),
    amfs!(leaves_preallocated_blocks_unwritten),
];

fn leaves_the_committed_status(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let before = volume.snapshot()?;
    tick();
    begin_and_change(&owner)?;
    write_back(&owner, 0, 0)?;
    volume.cut_power(owner)?;
    before.assert_same(&volume.snapshot()?);
    Ok(())
}

fn leaves_the_last_of_several_commits(volume: &Volume) -> Outcome {
    let owner = create(FILE, b"")?;
    let version = |round: usize| noise(round as u64, round * 7919 % (6 * PAGE));
    for round in 1..=21 {
        fbegin(&owner)?;
        resize(&owner, version(round).len())?;
        put(&owner, 0, &version(round))?;
        if round <= 20 {
            owner.sync_all()?;
        }
    }
    volume.cut_power(owner)?;
    holds(FILE, &version(20))
}

fn leaks_no_block(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let free = volume.free_bytes()?;
    begin_and_change(&owner)?;
    put(&owner, 1 << 40, &vec![1; 4 * MIB])?;
    volume.sync()?;
    volume.cut_power(owner)?;
    assert_eq!(volume.free_bytes()?, free);
    Ok(())
}

/// An append may go into the committed last block, where a power loss leaves it.
fn leaves_no_bytes_past_the_end(volume: &Volume) -> Outcome {
    let exposers: [fn(&File) -> io::Result<()>; 4] = [
        |_| Ok(()),
        |file| resize(file, OLD_SIZE + 500),
        |file| put(file, OLD_SIZE + 500, &[0]),
        |file| allocate(file, FallocateFlags::empty(), 0, 10 * PAGE),
    ];
    let mut expected = old();
    expected.resize(9 * PAGE, 0);
    for expose in exposers {
        volume.cut_power(changed_section()?)?;
        let file = open(FILE)?;
        expose(&file)?;
        let len = size(&file)?.min(9 * PAGE);
        same(&get(&file, 0, len)?, &expected[..len]);
        let map = Mapping::read_only(&file, 9 * PAGE)?;
        same(&map.bytes(0, 9 * PAGE), &expected);
    }
    Ok(())
}

fn leaves_preallocated_blocks_unwritten(volume: &Volume) -> Outcome {
    let owner = create(FILE, b"")?;
    allocate(&owner, FallocateFlags::empty(), 0, OLD_SIZE + PAGE)?;
    begin_and_change(&owner)?;
    write_back(&owner, 0, 0)?;
    volume.cut_power(owner)?;
    holds(FILE, &[0; OLD_SIZE + PAGE])
}
