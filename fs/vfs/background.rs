// SPDX-License-Identifier: GPL-2.0

//! Work that a volume does by itself: `struct delayed_work`.

use crate::{
    bindings, super_block::NewSuperBlock, weak_super_block::WeakSuperBlock, FileSystem, SuperBlock,
};
use core::marker::PhantomData;
use kernel::{prelude::*, types::Opaque};

/// How long a job waits while its volume is frozen, or is being mounted or remounted.
const BUSY_MILLISECONDS: u32 = 100;

/// What is done in the background.
pub trait Job: 'static {
    /// The file system whose volumes do it.
    type FileSystem: FileSystem;

    /// Does a bounded amount of work, and returns whether more remains. No freeze, remount or
    /// unmount can complete during the call. A freeze may already have begun, so calling
    /// `want_write` here could deadlock.
    fn step(volume: &SuperBlock<Self::FileSystem>) -> bool;
}

/// Runs a job when asked to, for as long as its volume is mounted.
///
/// # Invariants
///
/// `work` is initialised, and `volume` leads to a superblock of the job's file system.
#[pin_data(PinnedDrop)]
pub struct Background<J: Job> {
    #[pin]
    work: Opaque<bindings::delayed_work>,
    volume: WeakSuperBlock,
    _job: PhantomData<J>,
}

// SAFETY: Any task may queue and cancel work.
unsafe impl<J: Job> Send for Background<J> {}
// SAFETY: As above.
unsafe impl<J: Job> Sync for Background<J> {}

impl<J: Job> Background<J> {
    /// Prepares the job for the volume that `new` is about to become.
    pub fn new(new: &NewSuperBlock<J::FileSystem>) -> impl PinInit<Self> {
        let volume = new.downgrade();
        pin_init!(Self {
            // SAFETY: The slot is writable, and stays in place.
            work <- Opaque::ffi_init(|work| unsafe {
                bindings::init_delayed_work(work, Some(Self::run))
            }),
            volume,
            _job: PhantomData,
        })
    }

    /// Starts the job after a delay, unless it is waiting to start already.
    pub fn start_in(&self, milliseconds: u32) {
        // SAFETY: By the invariants. Dropping `self` waits for the work.
        unsafe { bindings::queue_long_work(self.work.get(), milliseconds) }
    }

    /// Starts the job at once, even if it was scheduled with a delay.
    pub fn start_now(&self) {
        // SAFETY: By the invariants. Dropping `self` waits for the work.
        unsafe { bindings::hasten_long_work(self.work.get()) }
    }

    /// # Safety
    ///
    /// Only for the work of a live `Self`.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: By the caller's promise; a `delayed_work` starts with its `work_struct`.
        let this = unsafe {
            let work = Opaque::<bindings::delayed_work>::cast_from(work.cast());
            &*kernel::container_of!(work, Self, work)
        };
        let Some(locked) = this.volume.with(|raw| {
            // SAFETY: The weak reference keeps the superblock live for this call.
            (unsafe { bindings::down_read_trylock(&raw mut (*raw).s_umount) } != 0).then_some(raw)
        }) else {
            return;
        };
        // SAFETY: The lock was taken through the weak reference, so the superblock is mounted, and
        // it stays so until the lock is released. By the invariants, it is of the job's file
        // system.
        let has_more = locked.and_then(|raw| unsafe {
            let volume = SuperBlock::from_raw(raw);
            let is_thawed = volume.try_start_intwrite().is_some();
            let has_more = is_thawed.then(|| J::step(volume));
            bindings::up_read(&raw mut (*raw).s_umount);
            has_more
        });
        match has_more {
            None => this.start_in(BUSY_MILLISECONDS),
            Some(true) => this.start_in(0),
            Some(false) => {}
        }
    }
}

#[pinned_drop]
impl<J: Job> PinnedDrop for Background<J> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the invariants, the work is initialised. It cannot queue itself again.
        unsafe { bindings::disable_delayed_work_sync(self.work.get()) };
    }
}
