//! How much memory clients may take, which all follows from `--max-queued-bytes`.

use redistinto_proto::{Code, Error};

/// A client with no more than this waiting goes on when the budget is spent, from a reserve.
pub const SMALL: usize = 64 << 10;

/// The same, when small ones have spent their reserve.
pub const TINY: usize = 1 << 10;

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// For requests and replies.
    pub limit: usize,
    /// How far one reply can take them, since the largest value can always be read.
    peak: usize,
    /// For open connections and calls.
    pub seats: usize,
    /// For each table that clients fill: locks, watches and tracked keys.
    pub table: usize,
}

impl Allowance {
    pub fn new(max_queued_bytes: u64, max_value_size: u64) -> Self {
        let (limit, value) = (max_queued_bytes as usize, max_value_size as usize);
        // With the default budget, the limits on their numbers come first.
        let more = 3 * limit.saturating_sub(16 * MIB);
        Self {
            limit,
            peak: limit.max(limit / 4 + value + value / 8),
            seats: 20 * MIB + more,
            table: 4 * MIB + more,
        }
    }

    /// Whether all clients may have `total` bytes waiting, for the sake of one that has `own`.
    #[inline]
    pub fn fits(&self, total: usize, own: usize) -> bool {
        total <= self.limit
            || own <= SMALL && total <= self.peak + MIB
            || own <= TINY && total <= self.peak + 3 * MIB
    }

    /// As [`Self::fits`], for a reply of `size` that comes on top of `total`.
    #[inline]
    pub fn fits_reply(&self, total: usize, size: usize, own: usize) -> bool {
        total <= self.limit / 4 || self.fits(total + size, own)
    }

    /// Whether clients should finish what they have begun before they begin more.
    #[inline]
    pub fn is_tight(&self, total: usize) -> bool {
        total > self.limit - self.limit / 4
    }

    pub fn refusal(&self) -> Error {
        Code::Busy.error(format!(
            "clients would have more than {} bytes waiting; try again, ask for less at once, or \
             see --max-queued-bytes",
            self.limit
        ))
    }
}

/// The refusal of one more of `things`, which have taken their share of memory.
pub fn share_is_spent(things: &str) -> Error {
    Code::Busy.error(format!(
        "{things} have taken their share of memory; try again, or see --max-queued-bytes"
    ))
}
