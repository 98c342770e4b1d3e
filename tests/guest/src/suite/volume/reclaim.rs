//! Space that is there can be used, and a full volume can do all that needs no more of it.

use std::thread;

use crate::support::calls::write_from;
use crate::support::prelude::*;
use crate::support::process::{alongside, Undo};

pub const TESTS: &[Test] = &[
    amfs!(a_store_reserves_about_one_page),
    portable!(stores_to_many_files_outlast_the_free_space),
    portable!(preallocated_files_take_stores_again_and_again),
    portable!(preallocated_pages_take_stores_and_then_writes),
    amfs!(collapsing_leaves_room_for_overwrites),
    portable!(a_large_overwrite_is_not_cut_short),
    amfs!(a_large_overwrite_from_the_file_itself_is_not_cut_short),
    amfs!(racing_overwrites_all_succeed),
    amfs!(an_append_gets_what_dirty_pages_of_others_hold),
    amfs!(an_append_gets_what_a_running_overwrite_holds),
    amfs!(a_loop_device_gets_what_dirty_pages_hold),
    amfs!(many_sections_truncate),
    amfs!(a_deferred_truncation_shows_no_old_data),
    amfs!(many_sections_write_to_preallocated_blocks),
    portable!(names_move_into_empty_directories),
];

/// More than the emergency reserve of the test volume has blocks.
const MANY: usize = 400;

fn many_files(content: &[u8]) -> Outcome<Vec<File>> {
    let files = (0..MANY).map(|index| create(index.to_string(), content));
    Ok(files.collect::<Result<_, _>>()?)
}

fn map_all(files: &[File], len: usize) -> Outcome<Vec<Mapping>> {
    let maps = files.iter().map(|file| Mapping::shared(file, len));
    Ok(maps.collect::<Result<_, _>>()?)
}

fn a_store_reserves_about_one_page(volume: &Volume) -> Outcome {
    // The second page needs the file's one leaf too.
    for (pages, reserved) in [(1, 1), (2, 2)] {
        let (file, _) = sample(pages)?;
        let (map, free) = (Mapping::shared(&file, PAGE)?, volume.free_bytes()?);
        map.store(0, 1);
        assert!(free - volume.free_bytes()? <= reserved * PAGE);
        map.sync()?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn stores_to_many_files_outlast_the_free_space(volume: &Volume) -> Outcome {
    let files = many_files(&[0; PAGE])?;
    fill_volume()?;
    for map in map_all(&files, PAGE)? {
        map.fill(0, PAGE, 1);
    }
    volume.sync()?;
    volume.cut_power(files)?;
    (0..MANY).try_for_each(|index| holds(index.to_string(), &[1; PAGE]))
}

fn preallocated_files_take_stores_again_and_again(_: &Volume) -> Outcome {
    const LEN: usize = 3 * PAGE;
    let files = many_files(b"")?;
    for file in &files {
        allocate(file, FallocateFlags::empty(), 0, LEN)?;
    }
    fill_volume()?;
    let maps = map_all(&files, LEN)?;
    for round in 1..=3 {
        maps.iter().for_each(|map| map.fill(0, LEN, round));
        files
            .iter()
            .try_for_each(|file| put(file, PAGE, &[round; PAGE]))?;
    }
    (0..MANY).try_for_each(|index| holds(index.to_string(), &[3; LEN]))
}

/// The write gives the blocks committed data, so the dirty pages can no longer go there in place.
fn preallocated_pages_take_stores_and_then_writes(volume: &Volume) -> Outcome {
    let (file, mut content) = (create(FILE, b"")?, noise(1, 4 * MIB));
    allocate(&file, FallocateFlags::empty(), 0, content.len())?;
    fill_volume()?;
    Mapping::shared(&file, content.len())?.write(0, &content);
    for at in (0..content.len()).step_by(PAGE) {
        put(&file, at, b"written")?;
        overlay(&mut content, at, b"written");
    }
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

/// Each of these collapses needs one more leaf than it frees.
fn collapsing_leaves_room_for_overwrites(_: &Volume) -> Outcome {
    let (files, (file, content)) = (many_files(b"")?, sample(100)?);
    files
        .iter()
        .try_for_each(|file| put(file, 2 * MIB, &[1; 2 * PAGE]))?;
    fill_volume()?;
    let collapse = |file| allocate(file, FallocateFlags::COLLAPSE_RANGE, 0, PAGE);
    fails(files.iter().try_for_each(collapse), Errno::NOSPC);
    Ok(put(&file, 0, &content)?)
}

fn a_large_overwrite_is_not_cut_short(volume: &Volume) -> Outcome {
    let (file, content) = (create(FILE, &vec![1; 8 * MIB])?, noise(1, 8 * MIB - 2));
    fill_volume()?;
    assert_eq!(file.write_at(&content, 1)?, content.len());
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &[&[1], &*content, &[1]].concat())
}

/// Its buffer goes away with each step, and there is no free space to copy it to.
fn a_large_overwrite_from_the_file_itself_is_not_cut_short(_: &Volume) -> Outcome {
    let (file, mut content) = sample(300)?;
    fill_volume()?;
    let (map, part) = (
        Mapping::read_only(&file, content.len())?,
        100..content.len(),
    );
    assert_eq!(write_from(&file, 0, &map, part.clone())?, part.len());
    content.copy_within(part, 0);
    holds(FILE, &content)
}

fn racing_overwrites_all_succeed(_: &Volume) -> Outcome {
    const LEN: usize = 2 * MIB;
    for name in 0..4 {
        create(name.to_string(), &vec![0; LEN])?;
    }
    fill_volume()?;
    let overwrite = |name: u8| -> Outcome {
        let file = open(name.to_string())?;
        let map = Mapping::shared(&file, LEN)?;
        for round in 1..=3 {
            if name.is_multiple_of(2) {
                map.fill(0, LEN, round);
            } else {
                assert_eq!(file.write_at(&vec![round; LEN], 0)?, LEN);
            }
        }
        holds(name.to_string(), &vec![3; LEN])
    };
    thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|name| scope.spawn(move || overwrite(name)));
        writers
            .into_iter()
            .try_for_each(|writer| writer.join().unwrap())
    })
}

/// A file of `len` bytes, on a volume that has as many free and a little more.
fn file_and_as_much_free(volume: &Volume, len: usize) -> Outcome<File> {
    let file = create(FILE, &vec![1; len])?;
    create("slack", &vec![0; len + 32 * PAGE])?;
    fill_volume()?;
    fs::remove_file("slack")?;
    volume.sync()?;
    Ok(file)
}

fn an_append_gets_what_dirty_pages_of_others_hold(volume: &Volume) -> Outcome {
    let file = file_and_as_much_free(volume, 4 * MIB)?;
    // Nobody has the file open any more.
    Mapping::shared(file, 4 * MIB)?.fill(0, 4 * MIB, 2);
    assert!(volume.free_bytes()? < MIB);
    assert_eq!(create("new", b"")?.write_at(&vec![3; 4 * MIB], 0)?, 4 * MIB);
    holds(FILE, &vec![2; 4 * MIB])
}

fn an_append_gets_what_a_running_overwrite_holds(volume: &Volume) -> Outcome {
    let (file, content) = (file_and_as_much_free(volume, 2 * MIB)?, vec![2; 2 * MIB]);
    let new = create("new", b"")?;
    let append = || -> Outcome {
        assert_eq!(new.write_at(&content, 0)?, content.len());
        Ok(resize(&new, 0)?)
    };
    alongside(
        || Ok(put(&file, 0, &content)?),
        || (0..10).try_for_each(|_| append()),
    )
}

/// Its worker must not write back other files itself.
fn a_loop_device_gets_what_dirty_pages_hold(volume: &Volume) -> Outcome {
    let file = file_and_as_much_free(volume, 4 * MIB)?;
    resize(&create("image", b"")?, 3 * MIB)?;
    let name = run("losetup", &["--find", "--show", "image"])?;
    let _detach = Undo(|| run("losetup", &["--detach", name.trim()]).map(drop));
    Mapping::shared(&file, 4 * MIB)?.fill(0, 4 * MIB, 2);
    let (device, content) = (open(name.trim())?, noise(1, 3 * MIB));
    put(&device, 0, &content)?;
    // Flushing the device would not write back the other file either.
    device.sync_all()?;
    holds("image", &content)
}

fn many_sections_truncate(volume: &Volume) -> Outcome {
    let content = noise(1, 4 * PAGE);
    let files = many_files(&content)?;
    fill_volume()?;
    for file in &files {
        fbegin(file)?;
        resize(file, PAGE + 1)?;
    }
    // The first half commits, and frees blocks. The others abort.
    let (committed, aborted) = files.split_at(MANY / 2);
    aborted.iter().try_for_each(fabort)?;
    for file in committed {
        file.sync_all()?;
        assert_eq!(allocated(file)?, 2 * PAGE);
    }
    volume.cut_power(files)?;
    (0..MANY).try_for_each(|index| {
        let len = if index < MANY / 2 {
            PAGE + 1
        } else {
            content.len()
        };
        holds(index.to_string(), &content[..len])
    })
}

/// On a full volume, a section leaves the blocks past a new end to its commit.
fn a_deferred_truncation_shows_no_old_data(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(40)?;
    fill_volume()?;
    fbegin(&file)?;
    resize(&file, 2 * PAGE)?;
    resize(&file, 30 * PAGE)?;
    content.truncate(2 * PAGE);
    content.resize(30 * PAGE, 0);
    holds(FILE, &content)?;
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

fn many_sections_write_to_preallocated_blocks(volume: &Volume) -> Outcome {
    const LEN: usize = 4 * PAGE;
    let files = many_files(b"")?;
    for file in &files {
        allocate(file, FallocateFlags::empty(), 0, LEN)?;
    }
    fill_volume()?;
    for (file, map) in files.iter().zip(map_all(&files, LEN)?) {
        fbegin(file)?;
        put(file, 0, &[1; LEN / 2])?;
        map.fill(LEN / 2, LEN / 2, 1);
    }
    files.iter().try_for_each(File::sync_all)?;
    volume.cut_power(files)?;
    (0..MANY).try_for_each(|index| holds(index.to_string(), &[1; LEN]))
}

fn names_move_into_empty_directories(_: &Volume) -> Outcome {
    (0..MANY).try_for_each(|index| fs::create_dir(index.to_string()))?;
    create("0/name", b"content")?;
    fill_volume()?;
    for index in 1..MANY {
        fs::rename(format!("{}/name", index - 1), format!("{index}/name"))?;
    }
    holds(format!("{}/name", MANY - 1), b"content")
}
