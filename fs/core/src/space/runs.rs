// SPDX-License-Identifier: GPL-2.0

//! Runs of set bits.

/// Where the first run of `len` set bits starts. The cost does not depend on the bits.
pub(super) fn find_run<const N: usize>(mut starts: [u64; N], len: u64) -> Option<u64> {
    // Each set bit of `starts` begins a run of `known` bits.
    let mut known = 1;
    while known < len {
        let step = known.min(len - known).min(63);
        for index in 0..N {
            let next = starts.get(index + 1).copied().unwrap_or(0);
            starts[index] &= (starts[index] >> step) | (next << (64 - step));
        }
        known += step;
    }
    let (index, word) = (0..).zip(starts).find(|&(_, word)| word != 0)?;
    Some(index * 64 + u64::from(word.trailing_zeros()))
}

/// Cuts a stream of words into the lengths of its runs.
#[derive(Default)]
pub(super) struct RunLengths {
    /// The length of the run that reaches the end of the last word.
    open: u64,
}

impl RunLengths {
    /// Shows `visit` each run that ends within `word`.
    pub(super) fn feed(&mut self, word: u64, mut visit: impl FnMut(u64)) {
        let mut done = 0;
        while done < u64::BITS {
            let ones = (word >> done).trailing_ones();
            self.open += u64::from(ones);
            done += ones;
            if done < u64::BITS {
                if self.open > 0 {
                    visit(core::mem::take(&mut self.open));
                }
                done += (word >> done).trailing_zeros();
            }
        }
    }
}
