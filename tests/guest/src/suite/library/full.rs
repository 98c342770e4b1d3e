//! Heaps on a full volume. A `SIGBUS` ends the test, and so fails it.

use std::os::fd::{AsRawFd, BorrowedFd};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(a_full_volume_fails_growth_and_not_the_commit),
    amfs!(a_heap_fills_the_volume_commit_by_commit),
    amfs!(every_change_is_refused_and_reading_works),
    amfs!(a_heap_that_cannot_be_created_can_be_later),
    amfs!(allocations_can_be_filled_whoever_takes_the_rest),
    amfs!(an_allocation_can_be_filled_with_a_cold_device).tiered(),
    amfs!(a_refused_allocation_gives_its_space_back),
    amfs!(a_long_value_stays_if_its_replacement_does_not_fit),
    amfs!(a_commit_through_the_descriptor_ends_the_reservations),
    amfs!(a_long_allocation_touches_only_its_ends),
    amfs!(a_failed_volume_is_not_taken_for_a_full_one),
];

#[track_caller]
fn is_refused<T>(outcome: libamfs::Result<T>) {
    assert_eq!(outcome.err().map(|error| error.errno()), Some(libc::ENOSPC));
}

/// Stores to an untyped allocation, as C does.
fn fill_allocation(contents: &mut Contents, at: u64, len: usize, byte: u8) {
    let start =
        std::ptr::with_exposed_provenance_mut::<u8>(contents.addresses().start + at as usize);
    // SAFETY: The caller has allocated these bytes, and nothing borrows them.
    unsafe { start.write_bytes(byte, len) }
}

fn a_heap_fills_the_volume_commit_by_commit(volume: &Volume) -> Outcome {
    create("ballast", &vec![0; volume.free_bytes()? - 4 * MIB])?;
    let (mut heap, mut count) = (open_heap(FILE)?, 0);
    for len in [200_000, 20_000, 2000] {
        let refusal = loop {
            let mut transaction = heap.begin()?;
            match transaction.allocate(len, 16) {
                Ok(at) => fill_allocation(&mut transaction, at, len, 1),
                refusal => break transaction.commit().and(refusal),
            }
            transaction.commit()?;
            count += 1;
        };
        is_refused(refusal);
    }
    volume.cut_power(heap)?;
    let usage = open_heap(FILE)?.check()?;
    assert!(
        usage.allocations == count && usage.used_bytes > 3 * MIB as u64,
        "{usage:?}"
    );
    Ok(())
}

fn every_change_is_refused_and_reading_works(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = set(&mut heap, 1)?;
    let map = transaction.root("map", Map::LAYOUT)?;
    transaction.map_mut(map)?.insert(b"key", b"value")?;
    let (value, array) = (
        transaction.insert(7u64)?,
        transaction.insert_array(&noise(1, MIB))?,
    );
    let untyped = transaction.allocate(100, 16)?;
    transaction.commit()?;
    drop(heap);
    fill_volume()?;
    let committed = fs::read(FILE)?;

    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    for len in [1, MIB] {
        is_refused(transaction.allocate(len, 16));
        is_refused(transaction.allocate_zeroed(len, 16));
        is_refused(transaction.reallocate(untyped, len));
        is_refused(transaction.insert_array(&noise(2, len)));
        is_refused(transaction.slice_mut(array, 0..len));
        is_refused(transaction.map_mut(map)?.insert(b"key", &noise(2, len)));
        is_refused(transaction.map_mut(map)?.insert(b"new", &noise(2, len)));
    }
    is_refused(transaction.get_mut(value));
    is_refused(transaction.remove(value));
    is_refused(transaction.remove_array(array));
    is_refused(transaction.root::<u64>("new", ""));
    is_refused(transaction.remove_root("number"));
    is_refused(transaction.map_mut(map)?.get_mut(b"key"));
    is_refused(transaction.map_mut(map)?.remove(b"key"));
    is_refused(transaction.map_mut(map)?.clear());
    assert_eq!(transaction.root("map", Map::LAYOUT)?, map);
    assert_eq!(transaction.map(map)?.get(b"key")?, Some(&b"value"[..]));
    transaction.check()?;
    transaction.commit()?;
    heap.begin()?.abort()?;
    holds(FILE, &committed)?;

    fs::remove_file("filler")?;
    assert!(eventually(|| Ok(set(&mut heap, 2).is_ok()))?);
    let mut transaction = heap.begin()?;
    transaction.slice_mut(array, 5..7)?.copy_from_slice(b"ab");
    assert_eq!(&transaction.array(array)?[5..7], b"ab");
    assert!(matches!(
        transaction.slice_mut(array, 5..MIB + 1),
        Err(Error::Invalid(_))
    ));
    Ok(())
}

fn a_heap_that_cannot_be_created_can_be_later(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    fill_volume()?;
    is_refused(open_heap(FILE));
    holds(FILE, b"")?;
    fs::remove_file("filler")?;
    assert!(eventually(|| Ok(open_heap(FILE).is_ok()))?);
    Ok(())
}

/// Writeback comes between, and a section that stores to preallocated blocks drains the emergency
/// reserve.
fn allocations_can_be_filled_whoever_takes_the_rest(volume: &Volume) -> Outcome {
    let rival = create("rival", b"")?;
    let strides = (0..400).map(|index| index * 512 * PAGE);
    for at in strides.clone() {
        allocate(&rival, FallocateFlags::empty(), at, PAGE)?;
    }
    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    let freed = transaction.insert_array(&noise(1, 4 * MIB))?;
    transaction.insert(1u8)?;
    transaction.commit()?;

    let mut transaction = heap.begin()?;
    transaction.remove_array(freed)?;
    let mut allocations = Vec::new();
    for len in [100, 30_000, 70_000, 3 * MIB, 2 * MIB + 30_000, 70_000] {
        allocations.push((transaction.allocate(len, 16)?, len));
    }
    volume.sync()?;
    fill_volume()?;
    fbegin(&rival)?;
    let refusal = strides
        .into_iter()
        .try_for_each(|at| put(&rival, at, &[1; PAGE]));
    fails(refusal, Errno::NOSPC);
    for byte in [1, 2] {
        for &(at, len) in &allocations {
            fill_allocation(&mut transaction, at, len, byte);
        }
        volume.sync()?;
    }
    transaction.commit()?;
    volume.cut_power((heap, rival))?;
    let file = File::open(FILE)?;
    for (at, len) in allocations {
        same(&get(&file, at as usize, len)?, &vec![2; len]);
    }
    Ok(())
}

/// A section must fit in persistent memory, however much the cold device has free.
fn an_allocation_can_be_filled_with_a_cold_device(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    // The first is larger than persistent memory.
    for len in [40 * MIB, 8 * MIB] {
        let mut transaction = heap.begin()?;
        let at = transaction.allocate(len, 16)?;
        fill_allocation(&mut transaction, at, len, 1);
        transaction.commit()?;
    }
    Ok(())
}

fn a_refused_allocation_gives_its_space_back(volume: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let (before, free) = (heap.check()?, volume.free_bytes()?);
    let mut transaction = heap.begin()?;
    is_refused(transaction.allocate(1 << 35, 16));
    is_refused(transaction.allocate_zeroed(2 * free, 16));
    is_refused(transaction.insert_array(&vec![1u8; 2 * free]));
    assert_eq!(transaction.check()?, before);
    transaction.allocate(free - MIB, 16)?;
    Ok(transaction.commit()?)
}

fn a_long_value_stays_if_its_replacement_does_not_fit(volume: &Volume) -> Outcome {
    let (mut heap, old) = (open_heap(FILE)?, noise(1, 2 * MIB));
    let mut transaction = heap.begin()?;
    let map = transaction.root("map", Map::LAYOUT)?;
    transaction.map_mut(map)?.insert(b"key", &old)?;
    transaction.commit()?;
    create("ballast", &vec![0; volume.free_bytes()? - MIB])?;

    let mut transaction = heap.begin()?;
    is_refused(transaction.map_mut(map)?.insert(b"key", &noise(2, 2 * MIB)));
    transaction.commit()?;
    volume.cut_power(heap)?;
    same(open_heap(FILE)?.map(map)?.get(b"key")?.unwrap(), &old);
    Ok(())
}

fn a_commit_through_the_descriptor_ends_the_reservations(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    // SAFETY: The heap stays open for as long as the descriptor is used.
    let descriptor = unsafe { BorrowedFd::borrow_raw(heap.as_raw_fd()) };
    let mut transaction = set(&mut heap, 1)?;
    // After a small commit, the hot pages would still have their space.
    transaction.insert_array(&noise(1, MIB))?;
    libamfs::raw::commit(&[descriptor])?;
    fill_volume()?;
    is_refused(transaction.insert(1u8));
    Ok(())
}

fn a_long_allocation_touches_only_its_ends(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    let freed = transaction.insert_array(&noise(1, 4 * MIB))?;
    transaction.insert(1u8)?;
    transaction.remove_array(freed)?;
    transaction.commit()?;

    let (mut transaction, before) = (heap.begin()?, faults()?);
    transaction.allocate(3 * MIB, 16)?;
    let last = transaction.allocate(8 * MIB, 16)?;
    transaction.reallocate(last, 12 * MIB)?;
    assert!(faults()? - before < 20);
    Ok(())
}

fn a_failed_volume_is_not_taken_for_a_full_one(volume: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    heap.check()?;
    volume.shut_down(amfs_abi::Shutdown::NoLogFlush)?;
    let error = heap.begin()?.insert(1u8).expect_err("the volume is down");
    assert_eq!(error.errno(), libc::EIO);
    drop(heap);
    Ok(volume.remount()?)
}

fn a_full_volume_fails_growth_and_not_the_commit(volume: &Volume) -> Outcome {
    let (mut heap, value, mut count) = (open_heap(FILE)?, noise(1, 100_000), 0usize);
    let mut transaction = heap.begin()?;
    let map = transaction.root("map", Map::LAYOUT)?;
    let error = loop {
        match transaction
            .map_mut(map)?
            .insert(&count.to_le_bytes(), &value)
        {
            Ok(_) => count += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.errno(), libc::ENOSPC);
    transaction.commit()?;
    assert!(volume.free_bytes()? < MIB);
    volume.cut_power(heap)?;
    let heap = open_heap(FILE)?;
    assert_eq!(heap.map(map)?.len(), count);
    assert_eq!(
        heap.map(map)?.get(&(count - 1).to_le_bytes())?,
        Some(&value[..])
    );
    Ok(())
}
