//! The Rust interface of libamfs. `tests/programs` has the tests of C and C++.

mod forks;
mod full;

use std::time::Duration;

use libamfs::{Array, Contents, Error, Heap, Map, Options, Ref, Section, Transaction};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::support::prelude::*;
use crate::support::process::{eventually, exit, linger, lingering, Child, Cue};

pub const TOPICS: &[&[Test]] = &[TESTS, forks::TESTS, full::TESTS];

const TESTS: &[Test] = &[
    amfs!(a_section_commits_and_aborts_when_dropped),
    amfs!(a_refused_commit_of_several_sections_aborts_them_all),
    amfs!(typed_values_survive_a_power_cut),
    amfs!(an_abort_takes_back_growth_and_roots),
    amfs!(long_values_take_few_faults_and_belong_to_their_transaction),
    amfs!(the_first_root_shares_a_page_with_the_header),
    amfs!(heaps_commit_together),
    amfs!(a_freed_reference_is_an_error),
    amfs!(a_root_refuses_another_layout),
    amfs!(there_is_one_writer_or_many_readers),
    amfs!(a_waiter_finds_the_last_commit_of_a_killed_writer),
    amfs!(a_taken_address_is_named),
    amfs!(other_files_are_refused_and_left_alone),
    amfs!(the_atomic_attribute_commits_nothing_of_a_heap),
    amfs!(impossible_options_create_nothing),
];

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Node {
    next: Ref<Node>,
    text: Array<u8>,
}

fn open_as(options: Options, path: &str) -> libamfs::Result<Heap> {
    // SAFETY: A test changes a heap's file only while that is closed.
    unsafe { options.open(path) }
}

fn open_heap(path: &str) -> libamfs::Result<Heap> {
    open_as(Options::default(), path)
}

fn set(heap: &mut Heap, value: u64) -> libamfs::Result<Transaction<'_>> {
    let mut transaction = heap.begin()?;
    let number = transaction.root("number", "u64")?;
    *transaction.get_mut(number)? = value;
    Ok(transaction)
}

fn number(heap: &Heap) -> libamfs::Result<Option<u64>> {
    let root = heap.find_root("number", "u64")?;
    root.map(|root| heap.get(root).copied()).transpose()
}

fn faults() -> Outcome<u64> {
    Ok(counters(File::open(".")?)?.faults)
}

fn a_section_commits_and_aborts_when_dropped(volume: &Volume) -> Outcome {
    let file = create(FILE, b"old")?;
    let section = Section::begin(&file)?;
    assert!(matches!(Section::begin(&file), Err(Error::Busy)));
    put(&file, 0, b"dropped")?;
    drop(section);
    holds(FILE, b"old")?;
    let section = Section::begin(&file)?;
    put(&file, 0, b"new")?;
    section.commit()?;
    volume.cut_power(file)?;
    holds(FILE, b"new")
}

fn a_refused_commit_of_several_sections_aborts_them_all(_: &Volume) -> Outcome {
    let files: Vec<File> = (0..65)
        .map(|name| create(name.to_string(), b"old"))
        .collect::<Result<_, _>>()?;
    let commit = |files: &[File]| -> Outcome<bool> {
        let sections: Vec<_> = files.iter().map(Section::begin).collect::<Result<_, _>>()?;
        files.iter().try_for_each(|file| put(file, 0, b"new"))?;
        Ok(Section::commit_together(sections).is_ok())
    };
    assert!(!commit(&files)?);
    (0..65).try_for_each(|name| holds(name.to_string(), b"old"))?;
    assert!(commit(&files[..64])?);
    (0..64).try_for_each(|name| holds(name.to_string(), b"new"))
}

fn typed_values_survive_a_power_cut(volume: &Volume) -> Outcome {
    fn push(transaction: &mut Transaction, text: &str) -> libamfs::Result {
        let first = transaction.root("list", "Node")?;
        let (next, text) = (
            *transaction.get(first)?,
            transaction.insert_array(text.as_bytes())?,
        );
        *transaction.get_mut(first)? = transaction.insert(Node { next, text })?;
        Ok(())
    }
    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    ["", "one", "two"]
        .iter()
        .try_for_each(|text| push(&mut transaction, text))?;
    transaction.commit()?;
    let mut transaction = heap.begin()?;
    push(&mut transaction, "lost")?;
    std::mem::forget(transaction);
    volume.sync()?;
    volume.cut_power(heap)?;

    let (heap, mut texts) = (open_heap(FILE)?, Vec::new());
    let mut next: Ref<Node> = *heap.get(heap.find_root("list", "Node")?.unwrap())?;
    while !next.is_null() {
        texts.push(heap.array(heap.get(next)?.text)?);
        next = heap.get(next)?.next;
    }
    assert_eq!(texts, [&b"two"[..], b"one", b""]);
    assert_eq!(heap.check()?.allocations, 8);
    Ok(())
}

fn an_abort_takes_back_growth_and_roots(volume: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let (before, free) = (heap.check()?, volume.free_bytes()?);
    let mut transaction = set(&mut heap, 1)?;
    transaction.insert_array(&noise(1, MIB))?;
    let far = transaction.insert(7u64)?;
    drop(transaction);
    assert!(matches!(heap.get(far), Err(Error::Dangling)));
    assert_eq!((heap.check()?, number(&heap)?), (before, None));
    volume.regains(free)
}

fn long_values_take_few_faults_and_belong_to_their_transaction(volume: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    let map = transaction.root("map", Map::LAYOUT)?;
    let lengths = [4 * PAGE - 1, 4 * PAGE, 5 * PAGE + 1, MIB];
    let before = faults()?;
    for len in lengths {
        let mut map = transaction.map_mut(map)?;
        map.insert(&len.to_le_bytes(), &noise(1, len))?;
    }
    assert!(faults()? - before < 20);
    transaction.commit()?;

    let has = |heap: &Contents, seed| -> Outcome {
        for len in lengths {
            assert!(heap.map(map)?.get(&len.to_le_bytes())? == Some(&noise(seed, len)[..]));
        }
        Ok(())
    };
    let overwrite = |transaction: &mut Transaction, seed| -> Outcome {
        for len in lengths {
            let (mut map, key) = (transaction.map_mut(map)?, len.to_le_bytes());
            // Some of the pages are dirty when the write comes.
            map.get_mut(&key)?.unwrap()[len / 2] ^= 1;
            map.insert(&key, &noise(seed, len))?;
        }
        has(transaction, seed)
    };
    overwrite(&mut heap.begin()?, 2)?;
    has(&heap, 1)?;
    let mut transaction = heap.begin()?;
    overwrite(&mut transaction, 3)?;
    transaction.commit()?;
    volume.cut_power(heap)?;
    has(&*open_heap(FILE)?, 3)
}

fn the_first_root_shares_a_page_with_the_header(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = set(&mut heap, 1)?;
    transaction.insert([0u8; 2 * PAGE])?;
    transaction.commit()?;
    // A hot page would take no fault.
    drop(heap);
    let mut heap = open_heap(FILE)?;
    let before = faults()?;
    let mut transaction = set(&mut heap, 2)?;
    transaction.insert(3u64)?;
    transaction.commit()?;
    assert_eq!(faults()? - before, 2);
    Ok(())
}

fn heaps_commit_together(volume: &Volume) -> Outcome {
    let (mut first, mut second) = (open_heap("first")?, open_heap("second")?);
    Transaction::commit_together([set(&mut first, 1)?, set(&mut second, 2)?])?;
    volume.cut_power((first, second))?;
    assert_eq!(number(&open_heap("first")?)?, Some(1));
    assert_eq!(number(&open_heap("second")?)?, Some(2));
    Ok(())
}

fn a_freed_reference_is_an_error(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = heap.begin()?;
    let large = transaction.insert([1u64; 100])?;
    transaction.remove(large)?;
    assert!(matches!(transaction.remove(large), Err(Error::Dangling)));
    transaction.insert(1u8)?;
    assert!(matches!(transaction.get_mut(large), Err(Error::Dangling)));
    assert!(matches!(
        transaction.get(Ref::<u8>::default()),
        Err(Error::Dangling)
    ));
    Ok(())
}

fn a_root_refuses_another_layout(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    let mut transaction = set(&mut heap, 1)?;
    assert!(matches!(
        transaction.root::<u64>("number", "f64"),
        Err(Error::Layout(_))
    ));
    assert!(matches!(
        transaction.root::<u32>("number", "u64"),
        Err(Error::Layout(_))
    ));
    Ok(())
}

fn there_is_one_writer_or_many_readers(_: &Volume) -> Outcome {
    let reading = || open_as(Options::default().read_only(true), FILE);
    let writer = open_heap(FILE)?;
    assert!(matches!(open_heap(FILE), Err(Error::Locked)));
    assert!(matches!(reading(), Err(Error::Locked)));
    drop(writer);

    let other = lingering(reading)?;
    assert!(matches!(open_heap(FILE), Err(Error::Locked)));
    assert!(matches!(reading()?.begin(), Err(Error::ReadOnly)));
    other.kill()
}

fn a_waiter_finds_the_last_commit_of_a_killed_writer(_: &Volume) -> Outcome {
    let changed = Cue::new()?;
    let writer = fork(|| {
        let mut heap = open_heap(FILE)?;
        set(&mut heap, 1)?.commit()?;
        let _pending = set(&mut heap, 2)?;
        changed.give()?;
        linger()
    })?;
    changed.wait()?;
    let waiter = fork(|| {
        assert_eq!(
            number(&open_as(Options::default().wait(true), FILE)?)?,
            Some(1)
        );
        Ok(())
    })?;
    assert!(!waiter.ends_within(Duration::from_millis(200))?);
    writer.kill()?;
    waiter.join()
}

fn a_taken_address_is_named(_: &Volume) -> Outcome {
    let addresses = open_heap(FILE)?.addresses();
    let intruder = open_as(Options::default().address(addresses.end - PAGE), "other")?;
    let message = open_heap(FILE)
        .err()
        .expect("the heaps overlap")
        .to_string();
    assert!(
        message.contains(&format!("{:#x}", addresses.start)),
        "{message}"
    );
    drop(intruder);
    assert_eq!(open_heap(FILE)?.addresses(), addresses);
    Ok(())
}

fn other_files_are_refused_and_left_alone(_: &Volume) -> Outcome {
    drop(open_heap("sound")?);
    let sound = fs::read("sound")?;
    let with = |at, word: u64| {
        let mut bytes = sound.clone();
        overlay(&mut bytes, at, &word.to_le_bytes());
        bytes
    };
    let files = [
        (b"short".to_vec(), "not a heap"),
        (noise(1, MIB), "not a heap"),
        (with(8, 2), "format version 2"),
        (with(16, 1 << 47), "addresses are impossible"),
        (with(24, u64::MAX), "addresses are impossible"),
        (sound[..PAGE / 2].to_vec(), "shorter than its content"),
    ];
    for (content, cause) in files {
        fs::write(FILE, &content)?;
        let message = open_heap(FILE).err().expect(cause).to_string();
        assert!(message.contains(cause), "{message}");
        holds(FILE, &content)?;
    }
    Ok(())
}

fn the_atomic_attribute_commits_nothing_of_a_heap(volume: &Volume) -> Outcome {
    amfs_abi::set_atomic(File::open(".")?, true)?;
    let mut heap = open_heap("new")?;
    set(&mut heap, 1)?.commit()?;
    std::mem::forget(set(&mut heap, 2)?);
    fs::rename("new", FILE)?;
    drop(heap);
    fork(|| {
        let mut heap = open_heap(FILE)?;
        assert_eq!(number(&heap)?, Some(1));
        let _pending = set(&mut heap, 3)?;
        exit(0)
    })?
    .join()?;
    volume.remount()?;
    assert_eq!(number(&open_heap(FILE)?)?, Some(1));
    Ok(())
}

fn impossible_options_create_nothing(_: &Volume) -> Outcome {
    let new = Options::default;
    for options in [
        new().address(1),
        new().address(1 << 47),
        new().capacity(PAGE),
        new().capacity(1 << 46),
    ] {
        assert!(matches!(open_as(options, FILE), Err(Error::Invalid(_))));
    }
    assert!(open_as(new().create(false), FILE).is_err());
    assert!(!fs::exists(FILE)?);
    Ok(())
}
