//! Mixes that several tests of the core share.

use super::data::*;
use super::names::*;
use super::Draw::{self, Mix};

pub const NAMES: Draw = Mix(&[
    (6, CREATE),
    (2, CREATE_SPECIAL),
    (1, TMPFILE),
    (2, LINK),
    (1, LINK_ORPHAN),
    (4, UNLINK),
    (6, RENAME),
    (2, WHITEOUT),
]);

pub const DATA: Draw = Mix(&[
    (12, WRITE),
    (1, FAULTY_WRITE),
    (2, READ),
    (3, TRUNCATE),
    (1, TRUNCATE_WITH_MODE),
    (3, ALLOCATE),
    (3, ZERO),
    (3, PUNCH),
    (2, COLLAPSE),
    (2, INSERT),
    (2, REPACK),
    (1, RELEASE_WINDOW),
]);

pub const DIRTY_PAGES: Draw = Mix(&[(3, SCATTERED_STORES), (1, WRITE_BACK)]);

pub const SECTIONS: Draw = Mix(&[
    (9, BEGIN),
    (6, COMMIT),
    (3, ABORT),
    (1, CLOSE),
    (2, COMMIT_TOGETHER),
]);

/// Whatever happens to the content of a file.
pub const CONTENT: Draw = Mix(&[(8, DATA), (3, DIRTY_PAGES), (3, SECTIONS)]);

/// Events that no program asks for.
pub const UPSETS: Draw = Mix(&[(4, EVICT), (3, MIGRATE), (4, POWER_CUT)]);

pub const ANYTHING: Draw = Mix(&[
    (68, CONTENT),
    (12, NAMES),
    (4, SET_ATTRIBUTES),
    (6, UPSETS),
    (1, Mix(&[(3, POPULATE), (1, DRAIN), (1, SEEK)])),
]);
