//! Seeds, and numbers that are the same on every platform.

use std::ops::Range;

/// The seeds to run: `quick` of them, unless `ONCE_ASYNC_SEEDS` asks for another number.
pub fn seeds(quick: usize) -> Range<u64> {
    match std::env::var("ONCE_ASYNC_SEEDS") {
        Ok(count) => 0..count.parse().expect("`ONCE_ASYNC_SEEDS` is a number"),
        Err(_) => 0..crate::common::size(quick, 1) as u64,
    }
}

/// SplitMix64, which is good from the first number even for neighbouring seeds.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % limit as u64) as usize
    }

    pub fn one_in(&mut self, chances: usize) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}
