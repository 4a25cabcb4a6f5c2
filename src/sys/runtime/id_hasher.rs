//! A hash for the ids of tasks, runtimes and threads, which show their numbers only to a hasher.
//!
//! Those are counters that nobody chooses, so mixing their bits is enough. Beside std's hasher this
//! gains a third on the benchmark "first call, pends once" with the `tokio` feature.

use core::hash::Hasher;

#[derive(Default)]
pub(super) struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.write_u64(u64::from(byte));
        }
    }

    /// The constants are those of SplitMix64, by Steele, Lea and Flood, and by Stafford.
    #[inline]
    fn write_u64(&mut self, id: u64) {
        let mut bits = (self.0 ^ id).wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.0 = bits ^ (bits >> 31);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
