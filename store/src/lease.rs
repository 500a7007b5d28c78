//! What an instance tells the readers of its store about time.

use crate::Timestamp;

/// How long readers may trust a store, and what time it is in the cluster.
///
/// Both are given by *uptime*: milliseconds on a monotonic clock that counts a suspend and that all
/// processes of the machine share. So no wall clock plays a part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease {
    /// The uptime at which it is over.
    pub end: u64,
    /// The cluster's time less the uptime.
    pub offset: i64,
}

impl Lease {
    /// Whether the store can be trusted at `uptime`.
    #[inline]
    pub fn covers(self, uptime: u64) -> bool {
        uptime < self.end
    }

    /// The time to judge deadlines by at `uptime`.
    #[inline]
    pub fn cluster_time(self, uptime: u64) -> Timestamp {
        Timestamp(uptime.saturating_add_signed(self.offset))
    }
}
