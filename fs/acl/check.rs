// SPDX-License-Identifier: GPL-2.0

//! Answers a check from the inode's summary if that is certain, and else from its list.

use super::{cache, names};
use crate::{
    device::{errno, Counter},
    state::{Acl, InodeExt},
    Amfs, File,
};
use amfs_core::{
    acl::{self, Caller as _, Class, Model, Rights, Verdict, Who},
    Kind,
};
use amfs_vfs::permission::{self, Answer, Capability, Mask, OwnersChanges};
use core::cell::OnceCell;
use kernel::prelude::*;

pub(crate) type Caller<'a> = permission::Caller<'a, Amfs>;

/// A caller, as the core sees one.
struct Task<'a, 'b> {
    caller: &'a Caller<'b>,
    /// Its user's number. Mapping that once is cheaper than mapping the id of each entry.
    user: OnceCell<Option<u32>>,
}

impl<'a, 'b> Task<'a, 'b> {
    fn of(caller: &'a Caller<'b>) -> Self {
        let user = OnceCell::new();
        Self { caller, user }
    }
}

impl acl::Caller for Task<'_, '_> {
    #[inline(always)]
    fn is(&self, who: Who) -> bool {
        match who {
            Who::Owner => self.caller.is_owner(),
            Who::OwningGroup => self.caller.is_in_owning_group(),
            Who::Everyone => true,
            Who::User(id) => *self.user.get_or_init(|| self.caller.user()) == Some(id),
            Who::Group(id) => self.caller.is_in_group(id),
        }
    }
}

pub(super) fn is_rich(caller: &Caller<'_>) -> bool {
    caller.data().acl.model() == Model::Rich
}

fn is_kind(caller: &Caller<'_>, kind: Kind) -> bool {
    Kind::of_mode(caller.mode().into()) == Some(kind)
}

fn count(caller: &Caller<'_>, counter: Counter) {
    caller.volume().media().count(counter, 1);
}

/// Whether the inode alone shows that the caller has all of `asked`. Nearly every check ends here.
#[inline(always)]
fn is_granted_by_bits(caller: &Caller<'_>, asked: Rights) -> bool {
    if !caller.volume().acl_settings.uses_bits() {
        return false;
    }
    let state = &caller.data().acl;
    let is_theirs = |(key, has): (u32, Rights)| has.contains(asked) && key == caller.user_key();
    // What every class has needs no look at who is asking.
    let source = if state.everybody_has(asked) {
        Counter::ChecksByBits
    } else if state.named().is_some_and(is_theirs) {
        Counter::ChecksByCache
    } else if state.class_has(Task::of(caller).class(), asked) {
        Counter::ChecksByBits
    } else {
        return false;
    };
    count(caller, source);
    true
}

/// Whether an entry that names the caller grants all of `asked`. The inode remembers what it grants.
///
/// The first check of an inode scans the list on media, so an inode that only one named user
/// touches never needs a decoded list.
fn is_granted_by_name(caller: &Caller<'_>, asked: Rights) -> Result<bool> {
    let (state, uses_bits) = (&caller.data().acl, caller.volume().acl_settings.uses_bits());
    let Some(user) = caller.user().filter(|_| uses_bits) else {
        return Ok(false);
    };
    let remember = |rights| state.set_named(Some((caller.user_key(), rights)));
    let in_cache = |list: &Acl| {
        let rights = list.granted_by_name(user);
        rights.contains(asked).then(|| remember(rights))
    };
    let source = match cache::with_cached(state, in_cache) {
        Some(granted) => granted.map(|()| Counter::ChecksByCache),
        None if state.named().is_none() && is_rich(caller) => {
            let inode = caller.inode()?;
            let (core, locked) = (inode.core(), inode.read());
            let index = core.xattr_index(&locked).map_err(errno)?;
            let rights = core.granted_by_name(&locked, &index, user).map_err(errno)?;
            remember(rights);
            // A write goes on to look for a file capability.
            inode.data().xattrs.keep(index, &locked);
            rights.contains(asked).then_some(Counter::ChecksFromMedia)
        }
        None => None,
    };
    Ok(source.inspect(|&source| count(caller, source)).is_some())
}

/// Whether the caller has all of `asked`, if the inode alone can tell.
fn by_bits(caller: &Caller<'_>, asked: Rights) -> Option<bool> {
    if is_granted_by_bits(caller, asked) {
        return Some(true);
    }
    let (model, bounds) = caller.data().acl.of(Task::of(caller).class());
    let is_trusted = model != Model::Mode && caller.volume().acl_settings.uses_bits();
    let answer = bounds.decide(asked).filter(|_| is_trusted);
    answer.inspect(|_| count(caller, Counter::ChecksByBits))
}

/// What the inode's rich or converted list says, if it still has one.
pub(super) fn by_list(caller: &Caller<'_>, asked: Rights) -> Result<Option<Verdict>> {
    let evaluate = |list: &Acl| list.evaluate(&Task::of(caller), asked);
    if let Some(verdict) = cache::with_cached(&caller.data().acl, evaluate) {
        count(caller, Counter::ChecksByCache);
        return Ok(Some(verdict));
    }
    Ok(cache::list_of(caller.inode()?)?.map(|(list, source)| {
        count(caller, source);
        evaluate(&list)
    }))
}

/// As [`by_list`], but only whether the caller has all of `asked`, which the summary often knows.
pub(super) fn grants(caller: &Caller<'_>, asked: Rights) -> Result<Option<bool>> {
    match by_bits(caller, asked) {
        None => list_grants(caller, asked),
        answer => Ok(answer),
    }
}

#[inline(never)]
fn list_grants(caller: &Caller<'_>, asked: Rights) -> Result<Option<bool>> {
    if is_granted_by_name(caller, asked)? {
        return Ok(Some(true));
    }
    Ok(by_list(caller, asked)?.map(|verdict| verdict.allowed.contains(asked)))
}

/// Whether a capability makes up for a refusal of `mask`, as it does for the permission bits.
fn overrides(caller: &Caller<'_>, mask: Mask) -> bool {
    let runs = mask.executes() && !is_kind(caller, Kind::Directory);
    let state = &caller.data().acl;
    let anybody_may_run = || match state.model() {
        Model::Rich => (Class::ALL.iter()).any(|&c| state.of(c).1.ceiling.meets(Rights::EXECUTE)),
        _ => caller.mode() & 0o111 != 0,
    };
    (!mask.writes() && !runs && caller.has(Capability::ReadSearch))
        || ((!runs || anybody_may_run()) && caller.has(Capability::Override))
}

#[inline(always)]
fn rights_for(reads: bool, writes: bool, executes: bool) -> Rights {
    let when = |condition, rights| if condition { rights } else { Rights::NONE };
    when(reads, Rights::READ_DATA)
        | when(writes, Rights::WRITE_DATA)
        | when(executes, Rights::EXECUTE)
}

/// Whether the inode's list grants `mask`, unless the kernel's own check has to say.
fn decide(caller: &Caller<'_>, mask: Mask) -> Result<Option<bool>> {
    let others = rights_for(mask.reads(), false, mask.executes());
    let asked = rights_for(mask.reads(), mask.writes(), mask.executes());
    match caller.data().acl.model() {
        Model::Mode => Ok(None),
        // The position of a device is not ours to hold at its end.
        Model::Rich if mask.appends() && is_kind(caller, Kind::Regular) => {
            if by_bits(caller, others | Rights::APPEND_DATA) == Some(true) {
                return Ok(Some(true));
            }
            let verdict = by_list(caller, asked | Rights::APPEND_DATA)?;
            Ok(verdict.map(|verdict| verdict.allowed.contains(others) && verdict.lets_append()))
        }
        Model::Rich => grants(caller, asked),
        Model::Posix if caller.volume().acl_settings.is_rich() => grants(caller, asked),
        Model::Posix | Model::PosixOnly => Ok(by_bits(caller, asked)),
    }
}

#[inline(always)]
pub(super) fn check(caller: &Caller<'_>, mask: Mask) -> Result {
    if caller.data().acl.model() == Model::Mode {
        let outcome = check_as_posix(caller, mask);
        if !is_rich(caller) {
            return outcome;
        }
    } else if !mask.appends() {
        let asked = rights_for(mask.reads(), mask.writes(), mask.executes());
        if is_granted_by_bits(caller, asked) {
            return Ok(());
        }
    }
    check_by_list(caller, mask)
}

#[inline(never)]
fn check_by_list(caller: &Caller<'_>, mask: Mask) -> Result {
    loop {
        if let Some(is_granted) = decide(caller, mask)? {
            let is_granted = is_granted || overrides(caller, mask);
            return if is_granted { Ok(()) } else { Err(EACCES) };
        }
        let outcome = check_as_posix(caller, mask);
        // That may have seen the mode that came with a rich list, and says too little.
        if !is_rich(caller) {
            return outcome;
        }
    }
}

#[inline(always)]
fn check_as_posix(caller: &Caller<'_>, mask: Mask) -> Result {
    let source = match caller.data().acl.model() {
        Model::Mode => Counter::ChecksByBits,
        _ if caller.is_owner() => Counter::ChecksByBits,
        _ if caller.has_cached_acl() => Counter::ChecksByCache,
        _ => Counter::ChecksFromMedia,
    };
    let outcome = caller.check_as_posix(mask);
    if outcome != Err(ECHILD) {
        count(caller, source);
    }
    outcome
}

/// Fails with `EACCES` if a rich list withholds a right for which POSIX has no check.
pub(crate) fn require(caller: &Caller<'_>, right: Rights) -> Result {
    let only_reads = right != Rights::WRITE_NAMED_ATTRS;
    let is_granted = !is_rich(caller)
        || grants(caller, right)? != Some(false)
        || (only_reads && caller.has(Capability::ReadSearch))
        || caller.has(Capability::Override);
    if !is_granted {
        return Err(EACCES);
    }
    Ok(())
}

/// Fails unless the caller may change `user.*` attributes. The VFS has asked whether they may write,
/// but was told yes also if they may only [set the times](Amfs::check_touch).
pub(crate) fn may_write_user_xattr(caller: &Caller<'_>) -> Result {
    if is_rich(caller) {
        check(caller, Mask::WRITE)?;
    }
    require(caller, Rights::WRITE_NAMED_ATTRS)
}

/// Whether a rich list grants rights that POSIX keeps for the owner.
pub(super) fn is_delegated(caller: &Caller<'_>, rights: Rights) -> Result<bool> {
    Ok(is_rich(caller) && grants(caller, rights)? == Some(true))
}

/// Whether a description that is being opened owes its leave to write to `APPEND_DATA` alone.
///
/// The list may have changed since the VFS checked it, so this asks of any inode.
pub(crate) fn is_append_only(file: &File) -> Result<bool> {
    let caller = file.caller();
    if !caller.volume().acl_settings.may_have_rich() && !is_rich(&caller) {
        return Ok(false);
    }
    // `O_TRUNC` works without leave to write through the description.
    if !(file.is_writable() || file.truncates()) || !file.appends() || file.made_its_inode() {
        return Ok(false);
    }
    match check(&caller, Mask::WRITE) {
        Err(EACCES) => Ok(true),
        outcome => outcome.map(|()| false),
    }
}

impl permission::Operations for Amfs {
    fn check(caller: &Caller<'_>, mask: Mask) -> Result {
        check(caller, mask)
    }

    fn check_names(caller: &Caller<'_>, mask: Mask) -> Result<Answer> {
        names::check(caller, mask)
    }

    fn check_touch(caller: &Caller<'_>) -> Result {
        match check(caller, Mask::WRITE) {
            Err(EACCES) if is_delegated(caller, Rights::WRITE_ATTRIBUTES)? => Ok(()),
            outcome => outcome,
        }
    }

    #[inline]
    fn check_stat(caller: &Caller<'_>) -> Result {
        let is_open = caller.data().acl.everybody_has(Rights::READ_ATTRIBUTES);
        if !is_rich(caller) || (is_open && caller.volume().acl_settings.uses_bits()) {
            Ok(())
        } else {
            require(caller, Rights::READ_ATTRIBUTES)
        }
    }

    fn delegates(caller: &Caller<'_>, changes: OwnersChanges) -> Result<bool> {
        let when = |condition, rights| if condition { rights } else { Rights::NONE };
        let rights = when(changes.ownership, Rights::WRITE_OWNER)
            | when(changes.mode, Rights::WRITE_ACL)
            | when(changes.times, Rights::WRITE_ATTRIBUTES);
        // A `chown` that names nobody only clears the set-ID bits, which no right stands for.
        Ok(!rights.is_empty() && is_delegated(caller, rights)?)
    }
}
