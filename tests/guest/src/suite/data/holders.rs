//! A pipe can hold pages of the media for as long as it likes. Nothing may wait for it, and it must
//! never find another file's bytes in them.

use std::io::Read;

use rustix::pipe::{splice, SpliceFlags};

use crate::support::calls::lend_pages;
use crate::support::prelude::*;
use crate::support::transfers::pipe;

pub const TESTS: &[Test] = &[
    amfs!(across_unlink),
    amfs!(across_truncation),
    amfs!(across_an_overwrite),
    amfs!(across_a_commit),
    amfs!(across_an_abort),
    amfs!(across_a_remount),
    amfs!(blocks_return_when_let_go),
];

const LEN: usize = 8 * PAGE;
const HELD: u8 = 0x11;

/// Pipes that refer to all pages of a file: one through `vmsplice` and one through `splice`.
fn hold(file: &File) -> Outcome<[File; 2]> {
    let ((lent, lender), (spliced, splicer)) = (pipe()?, pipe()?);
    assert_eq!(lend_pages(&lender, &Mapping::read_only(file, LEN)?)?, LEN);
    let flags = SpliceFlags::empty();
    assert_eq!(splice(file, Some(&mut 0), splicer, None, LEN, flags)?, LEN);
    Ok([lent, spliced])
}

/// Hands every free block to another file, then looks at what the pipes hold.
#[track_caller]
fn is_untouched_by_reuse(pipes: [File; 2]) -> Outcome {
    fill_volume()?;
    for mut pipe in pipes {
        let mut held = vec![0; LEN];
        pipe.read_exact(&mut held)?;
        assert!(
            !held.contains(&FILLER),
            "the pipe holds another file's data"
        );
        same(&held, &[HELD; LEN]);
    }
    Ok(())
}

#[track_caller]
fn check(free_the_blocks: impl FnOnce(File) -> std::io::Result<()>) -> Outcome {
    let file = create(FILE, &[HELD; LEN])?;
    let pipes = hold(&file)?;
    free_the_blocks(file)?;
    is_untouched_by_reuse(pipes)
}

fn across_unlink(_: &Volume) -> Outcome {
    check(|_| fs::remove_file(FILE))
}

fn across_truncation(_: &Volume) -> Outcome {
    check(|file| resize(&file, 0))
}

fn across_an_overwrite(_: &Volume) -> Outcome {
    check(|file| put(&file, 0, &[HELD; LEN]))
}

fn across_a_commit(_: &Volume) -> Outcome {
    check(|file| {
        fbegin(&file)?;
        Mapping::shared(&file, LEN)?.fill(0, LEN, HELD);
        file.sync_all()
    })
}

fn across_an_abort(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    fbegin(&file)?;
    put(&file, 0, &[HELD; LEN])?;
    let pipes = hold(&file)?;
    fabort(&file)?;
    is_untouched_by_reuse(pipes)
}

fn across_a_remount(volume: &Volume) -> Outcome {
    check(|file| {
        drop(file);
        fs::remove_file(FILE)?;
        volume.remount()
    })
}

fn blocks_return_when_let_go(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let capacity = fill(&file, HELD)?;
    let pipes = hold(&file)?;
    resize(&file, 0)?;
    assert!(fill(&file, FILLER)? >= capacity - 2 * LEN);
    resize(&file, 0)?;
    drop(pipes);
    assert_eq!(fill(&file, FILLER)?, capacity);
    Ok(())
}
