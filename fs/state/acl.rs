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
    AtomicU32,
    Ordering::{Acquire, Release},
};
use kernel::{new_spinlock, prelude::*, sync::SpinLock};

pub(crate) type Acl = amfs_core::acl::Acl<Kernel>;

const RIGHTS_BITS: u32 = Rights::ALL.bits().count_ones();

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

    pub(crate) fn of_everybody(&self) -> (Model, Bounds) {
        Self::unpack(&self.summary[Class::ALL.len()])
    }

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
