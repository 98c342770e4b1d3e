// SPDX-License-Identifier: GPL-2.0

//! What an inode carries for access control.
//!
//! It keeps its summary where a path walk can read it without a lock. Its decoded list is cached only
//! once a check has needed it.

use super::acl_cache::AclHandle;
use crate::device::Kernel;
use amfs_core::acl::{Bounds, Class, Model, Rights, Summary};
use amfs_vfs::task::Process;
use core::sync::atomic::{
    AtomicU32, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use kernel::{new_spinlock, prelude::*, sync::SpinLock};

pub(crate) type Acl = amfs_core::acl::Acl<Kernel>;

const RIGHTS_BITS: u32 = Rights::ALL.bits().count_ones();

/// Tells a user who has no rights from nobody.
const IS_NAMED: u64 = 1 << 31;

fn pack(model: Model, Bounds { floor, ceiling }: Bounds) -> u32 {
    let word = ((model as u32) << RIGHTS_BITS) | u32::from(ceiling.bits());
    (word << RIGHTS_BITS) | u32::from(floor.bits())
}

fn words(summary: &Summary) -> [u32; 4] {
    let [owner, group, other] = summary.classes;
    [owner, group, other, summary.of_everybody()].map(|bounds| pack(summary.model, bounds))
}

/// What an inode carries for access control.
#[pin_data]
pub(crate) struct AclState {
    /// The model and the bounds of each class, and then of everybody. A check is answered from one
    /// word, and so sees no mixture.
    summary: [AtomicU32; 4],
    /// The key of the named user who was checked last, above some rights that the list grants them. It
    /// is set under `list` or the shared tree lock, and cleared after `list` has been emptied.
    named: AtomicU64,
    /// Filled under the shared tree lock, and emptied under the exclusive one.
    #[pin]
    pub(crate) list: SpinLock<Option<AclHandle>>,
    /// The process that set the list as `trusted.amfs.acl`, and may go on to set the mode.
    #[pin]
    pub(crate) restorer: SpinLock<Option<Process>>,
}

impl AclState {
    pub(crate) fn new(summary: Summary) -> impl PinInit<Self> {
        pin_init!(Self {
            summary: words(&summary).map(AtomicU32::new),
            named: AtomicU64::new(0),
            list <- new_spinlock!(None),
            restorer <- new_spinlock!(None),
        })
    }

    pub(crate) fn model(&self) -> Model {
        self.of(Class::Other).0
    }

    pub(crate) fn of(&self, class: Class) -> (Model, Bounds) {
        Self::unpack(&self.summary[class as usize])
    }

    /// Whether a list grants all of `asked` to every member of `class`. A mere mode grants nothing here.
    #[inline]
    pub(crate) fn class_has(&self, class: Class, asked: Rights) -> bool {
        Self::floor_has(&self.summary[class as usize], asked)
    }

    /// As [`class_has`](Self::class_has), for every class.
    #[inline]
    pub(crate) fn everybody_has(&self, asked: Rights) -> bool {
        Self::floor_has(&self.summary[Class::ALL.len()], asked)
    }

    #[inline]
    fn floor_has(word: &AtomicU32, asked: Rights) -> bool {
        u32::from(asked.bits()) & !word.load(Acquire) == 0
    }

    /// The key of the user who is remembered, and rights that they have.
    #[inline]
    pub(crate) fn named(&self) -> Option<(u32, Rights)> {
        let word = self.named.load(Relaxed);
        let rights = Rights::from_bits(word as u16 & Rights::ALL.bits())?;
        (word != 0).then_some(((word >> 32) as u32, rights))
    }

    pub(crate) fn set_named(&self, named: Option<(u32, Rights)>) {
        let pack = |(key, rights): (u32, Rights)| {
            (u64::from(key) << 32) | IS_NAMED | u64::from(rights.bits())
        };
        self.named.store(named.map_or(0, pack), Relaxed);
    }

    #[inline]
    fn unpack(word: &AtomicU32) -> (Model, Bounds) {
        let word = word.load(Acquire);
        let rights =
            |word: u32| Rights::from_bits(word as u16 & Rights::ALL.bits()).unwrap_or(Rights::NONE);
        let (floor, ceiling) = (rights(word), rights(word >> RIGHTS_BITS));
        let model = Model::of((word >> (2 * RIGHTS_BITS)) as u8);
        (model, Bounds { floor, ceiling })
    }

    pub(crate) fn publish(&self, summary: &Summary) {
        for (word, value) in self.summary.iter().zip(words(summary)) {
            word.store(value, Release);
        }
    }
}
