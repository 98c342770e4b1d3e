//! The trees that tests start from, and the operations that the explorer combines.

use amfs_core::format::FANOUT;
use amfs_core::{Changes, Ino, Kind, Namespace, Page, Time};
use amfs_explorer::state::Bytes;
use amfs_model::generator::names::rich_acl;
use amfs_model::op::FileOp::*;
use amfs_model::op::*;
use amfs_model::Model;

/// The first two files, and the directory of [`small_tree`].
pub const A: Id = Ino(1);
pub const B: Id = Ino(2);
pub const DIR: Id = Ino(3);

/// A name in the root. [`files`] and [`small_tree`] give inode `n + 1` the name `n`.
pub fn name(number: u16) -> Entry {
    entry(ROOT, numbered(number))
}

pub fn create_numbered(number: u16, kind: Kind) -> Op {
    create(name(number), A + number.into(), kind)
}

/// Creates `count` files, and then writes `len` bytes to each.
pub fn files(count: u16, len: u64) -> Vec<Op> {
    let creates = (0..count).map(|number| create_numbered(number, Kind::Regular));
    let writes = (0..count).map(|number| Op::File(A + number.into(), write(0, len)));
    creates.chain(writes.filter(|_| len > 0)).collect()
}

/// Two files and a directory. The first file has three pages and a part.
pub fn small_tree() -> Vec<Op> {
    let rest = vec![
        create_numbered(2, Kind::Directory),
        Op::File(A, write(0, 3 * PAGE + 100)),
        Op::File(B, write(0, 10)),
    ];
    [files(2, 0), rest].concat()
}

/// One operation of each kind, and one for each way through the code. They act on what `setup`
/// leaves of [`small_tree`].
pub fn alphabet(setup: &[Op]) -> Vec<Op> {
    let model = Model::after(setup);
    let (names, new, size) = (model.entries(ROOT), model.new_id(), model[A].size());
    let nth = |index: usize| names[index % names.len()].clone();
    let free = |number| name(number + 16 * new.0 as u16);
    let on_names = vec![
        create(free(3), new, Kind::Regular),
        create(free(4), new, Kind::Directory),
        symlink(free(5), new, 99),
        Op::Tmpfile(new),
        Op::Link(A, entry(DIR, numbered(9))),
        Op::Unlink(nth(0)),
        Op::Unlink(nth(2)),
        Op::Evict(A),
        Op::Rename(nth(0), entry(DIR, numbered(6)), Rename::Plain),
        Op::Rename(nth(1), nth(0), Rename::Plain),
        Op::Rename(nth(2), nth(0), Rename::Exchange),
        Op::Rename(nth(0), free(7), Rename::Whiteout(new)),
        Op::SetAttr(A, EVERY_ATTRIBUTE, Vec::new()),
        xattr(A, "note", Some(10)),
        xattr(A, "note", Some(5000)),
        xattr(A, "note", None),
        acl(Some(40)),
        acl(Some(5000)),
        acl(None),
    ];
    let on_content = [
        write(PAGE - 10, 100),
        write(PAGE + 1, 3000),
        write(size, 1025),
        write(FANOUT * PAGE + 5, 10),
        Truncate(PAGE + 4),
        Truncate(5 * PAGE),
        TruncateWithMode(10, 0o4700),
        Allocate(span(3 * PAGE, 3 * PAGE), Size::Keep),
        Zero(span(100, 2 * PAGE), Size::Extend),
        Punch(span(100, 2 * PAGE)),
        Collapse(span(0, PAGE)),
        Insert(span(PAGE, PAGE)),
        // It changes a few cache lines of one page, and all of the next.
        Store(model[A].clip(&(PAGE - 100..2 * PAGE))),
        WriteBack(vec![Page(0), Page(1)]),
    ];
    [on_names, on(A, on_content)].concat()
}

const LONG_AGO: Option<Time> = Some(Time {
    seconds: i64::MIN,
    nanoseconds: 5,
});

const EVERY_ATTRIBUTE: Changes = Changes {
    mode: Some(0o1234),
    uid: Some(5),
    gid: Some(6),
    flags: Some(7),
    atime: LONG_AGO,
    mtime: LONG_AGO,
    ctime: None,
    xattrs: &[],
};

/// Changes the mode and the rich ACL together.
fn acl(len: Option<usize>) -> Op {
    let changes = Changes {
        mode: Some(0o600 + len.unwrap_or(0) as u32 % 7),
        ..Changes::default()
    };
    let value = len.map(|len| rich_acl(&mut fastrand::Rng::with_seed(1), len));
    let key = (Namespace::RichAcl, Bytes([].into()));
    Op::SetAttr(A, changes, vec![(key, value)])
}
