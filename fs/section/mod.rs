// SPDX-License-Identifier: GPL-2.0

//! Write sections and the `atomic` attribute. `Documentation/sections.md` has the contract.

mod atomic;
pub(crate) mod batch;
mod begin;
mod close;
mod fsync;
mod join;
mod lifecycle;
mod stranded;
mod writers;

pub(crate) use atomic::{
    check_not_enclosed, commit_for_naming, forking, make_atomic, taking_record_lock,
};
pub(crate) use begin::{abort, begin, end, protect};
pub(crate) use close::{dropping_locks, flush, release};
pub(crate) use fsync::{check_may_write_synchronously, fsync};
pub(crate) use lifecycle::announce_abort;
pub(crate) use stranded::check_nothing_stranded;
