//! Heaps and sections that a forked child has inherited.

use rustix::process::{getpid, test_kill_process};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(closing_discards_and_unlocks_while_a_child_lives),
    amfs!(a_reader_unlocks_while_a_child_lives),
    amfs!(a_child_drops_its_copies_and_disturbs_nothing),
    amfs!(a_child_drops_a_section_and_disturbs_nothing),
    amfs!(a_child_cannot_change_a_heap_that_was_closed),
    amfs!(a_daemon_takes_the_heap_over),
];

fn idle_child() -> Outcome<Child> {
    lingering(|| std::io::Result::Ok(()))
}

fn drop_in_child<T>(value: &mut Option<T>) -> Outcome {
    let child = fork(|| {
        *value = None;
        Ok(())
    })?;
    child.join()
}

fn closing_discards_and_unlocks_while_a_child_lives(_: &Volume) -> Outcome {
    let mut heap = open_heap(FILE)?;
    set(&mut heap, 1)?.commit()?;
    let (committed, child) = (fs::read(FILE)?, idle_child()?);
    std::mem::forget(set(&mut heap, 2)?);
    drop(heap);
    holds(FILE, &committed)?;

    let mut heap = open_heap(FILE)?;
    let pending = set(&mut heap, 3)?;
    child.kill()?;
    pending.commit()?;
    assert_eq!(number(&heap)?, Some(3));
    Ok(())
}

fn a_reader_unlocks_while_a_child_lives(_: &Volume) -> Outcome {
    drop(open_heap(FILE)?);
    let reader = open_as(Options::default().read_only(true), FILE)?;
    let child = idle_child()?;
    drop(reader);
    open_heap(FILE)?;
    child.kill()
}

fn a_child_drops_its_copies_and_disturbs_nothing(volume: &Volume) -> Outcome {
    let mut heap = Some(open_heap(FILE)?);
    let mut pending = Some(set(heap.as_mut().unwrap(), 1)?);
    drop_in_child(&mut pending)?;
    std::mem::forget(pending);
    drop_in_child(&mut heap)?;

    assert!(matches!(open_heap(FILE), Err(Error::Locked)));
    heap.as_mut().unwrap().begin()?.commit()?;
    volume.cut_power(heap)?;
    assert_eq!(number(&open_heap(FILE)?)?, Some(1));
    Ok(())
}

fn a_child_drops_a_section_and_disturbs_nothing(_: &Volume) -> Outcome {
    let file = create(FILE, b"old")?;
    let mut section = Some(Section::begin(&file)?);
    put(&file, 0, b"new")?;
    drop_in_child(&mut section)?;
    section.unwrap().commit()?;
    holds(FILE, b"new")
}

/// Each failure drops a transaction, whose abort must not let the next one through.
fn a_child_cannot_change_a_heap_that_was_closed(_: &Volume) -> Outcome {
    let (mut heap, closed) = (open_heap(FILE)?, Cue::new()?);
    set(&mut heap, 1)?.commit()?;
    let committed = fs::read(FILE)?;
    let child = fork(|| {
        closed.wait()?;
        for _ in 0..3 {
            assert!(set(&mut heap, 2).is_err());
        }
        Ok(())
    })?;
    drop(heap);
    let _next = open_heap(FILE)?;
    closed.give()?;
    child.join()?;
    holds(FILE, &committed)
}

fn a_daemon_takes_the_heap_over(_: &Volume) -> Outcome {
    let starter = fork(|| {
        let (mut heap, starter) = (Some(open_heap(FILE)?), getpid());
        set(heap.as_mut().unwrap(), 1)?.commit()?;
        let _daemon = fork(|| {
            let mut heap = heap.take().unwrap();
            assert!(eventually(|| Ok(test_kill_process(starter).is_err()))?);
            set(&mut heap, 2)?.commit()?;
            drop(set(&mut heap, 3)?);
            let worker = idle_child()?;
            std::mem::forget(set(&mut heap, 4)?);
            drop(heap);
            assert_eq!(number(&open_heap(FILE)?)?, Some(2));
            worker.kill()?;
            Ok(fs::write("done", b"")?)
        });
        exit(0)
    })?;
    starter.join()?;
    assert!(eventually(|| Ok(fs::exists("done")?))?);
    Ok(())
}
