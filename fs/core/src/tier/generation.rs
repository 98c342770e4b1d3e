// SPDX-License-Identifier: GPL-2.0

//! Advances the generation that the two devices share. [`Pairing`] explains the protocol.

use crate::error::{Error, Result};
use crate::pairing::Pairing;
use crate::platform::{Lock, Media, Platform};
use crate::units::Block;
use crate::volume::Volume;

/// Each mount advances the generation in steps of a random size up to this. So two copies of a
/// volume that have been used separately do not arrive at the same generation.
const MAX_GENERATION_STEP: u64 = 1 << 20;

impl<P: Platform> Volume<P> {
    /// What the volume knows of its cold device, if it has one.
    pub fn pairing(&self) -> Option<Pairing> {
        let state = self.state.lock();
        Some(Pairing {
            blocks: self.geometry().cold_blocks,
            generation: state.cold_generation.get(),
            next_generation: state.next_cold_generation.get(),
            ..self.pairing.clone()?
        })
    }

    /// Makes what has been written to the cold device durable, under a new generation. Only the
    /// one move that may run calls this, with a `buffer` that [`Media::write_cold`] accepts.
    pub(super) fn finish_cold_writes(&self, buffer: &mut [u8]) -> Result {
        let is_unfinished = {
            let state = self.state.lock();
            state.cold_generation != state.next_cold_generation
        };
        // After a crash or a failed request, the device may have either generation. It must be
        // known to have the second before the volume can forget the first.
        if is_unfinished {
            self.store_next_generation(buffer)?;
        }
        let step = 1 + self.latest_mark().epoch % MAX_GENERATION_STEP;
        self.change_state(|state| {
            // An unknown generation starts over, but not at the 0 of a new device.
            let next = state.cold_generation.get().checked_add(step);
            state.next_cold_generation = next.unwrap_or(step).into();
        })?;
        self.store_next_generation(buffer)
    }

    fn store_next_generation(&self, buffer: &mut [u8]) -> Result {
        let mut pairing = self.pairing().ok_or(Error::ColdFailed)?;
        pairing.generation = pairing.next_generation;
        let block = buffer.first_chunk_mut().ok_or(Error::Invalid)?;
        pairing.write_header::<P>(block);
        self.media().write_cold(Block::COLD, block)?;
        self.media().flush_cold()?;
        self.change_state(|state| state.cold_generation = state.next_cold_generation)
            .map(drop)
    }
}
