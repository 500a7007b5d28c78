//! What a store with a bound on its memory is charged. The charge depends on how many slots and
//! entries are in use, and not on where values lie.

use crate::Algorithm;

/// A record, its share of the index, a deadline, and its places among owners and in bitmaps.
const KEY_BYTES: u64 = 36 + 6 + 9 + 6;
/// Beside its bytes: where values and free runs start and end, and the owners' blocks.
const ENTRY_BITS: u64 = 4;
/// There is one key at most for so many bytes. Slots are charged at their peak, so this leaves
/// three tenths of the bound for values, however many keys there once were.
const BYTES_FOR_A_KEY: u64 = 100;

#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub(crate) bytes: u64,
    /// The most keys.
    pub(crate) keys: u32,
    key_bytes: u64,
    entry_bits: u64,
}

impl Budget {
    pub(crate) fn new(bytes: u64, entry_size: u32, algorithm: Algorithm) -> Self {
        let (key_bytes, entry_bits) = match algorithm {
            Algorithm::Circular => (0, 1),
            Algorithm::Lru => (8, 0),
            Algorithm::S3Fifo => (13, 0),
            Algorithm::Bsu | Algorithm::Ttl => (0, 74),
        };
        let owner_bits = 32 * u64::from(crate::owners::is_dense(entry_size));
        Self {
            bytes,
            keys: (bytes / BYTES_FOR_A_KEY).clamp(1, u32::MAX.into()) as u32,
            key_bytes: KEY_BYTES + key_bytes,
            entry_bits: 8 * u64::from(entry_size) + ENTRY_BITS + entry_bits + owner_bits,
        }
    }

    /// The charge for so many slots and entries.
    #[inline]
    pub(crate) fn charge(&self, slots: u32, entries: u64) -> u64 {
        u64::from(slots) * self.key_bytes + (entries * self.entry_bits).div_ceil(8)
    }

    /// The least bound that admits so many keys and entries.
    pub(crate) fn least_for(&self, keys: u32, entries: u64) -> u64 {
        (u64::from(keys) * BYTES_FOR_A_KEY).max(self.charge(keys, entries))
    }

    /// The most entries that fit beside so many slots.
    #[inline]
    pub(crate) fn entries_beside(&self, slots: u32) -> u64 {
        (self.bytes.saturating_sub(self.charge(slots, 0))).saturating_mul(8) / self.entry_bits
    }
}
