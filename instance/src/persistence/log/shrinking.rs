//! When the log shrinks, and how fast. A scan needs room for a second copy of the values, and a log
//! that has filled its disk can free nothing. So on a small disk it shrinks early.

use redistinto_store::Store;
use tracing::warn;

/// A log with less than this to gain never shrinks for want of room.
const LEAST_GAIN: u64 = 16 << 10;
/// The bytes that a scan takes for each that clients add: as a rule, and at most.
pub(super) const USUAL_PACE: usize = 2;
const HIGHEST_PACE: u64 = 16;

pub(super) struct Shrinking {
    slack: u64,
    /// The offset at which the disk would be full, as the last sync found it.
    pub(super) full_at: u64,
    has_warned: bool,
}

/// The bytes of the live keys and values, and about those of their scan.
fn sizes(store: &Store) -> (u64, u64) {
    let usage = store.usage();
    let live = usage.value_bytes + store.key_bytes();
    // A scan adds a tag, two lengths and perhaps a deadline to each.
    let scanned = live + 4 * u64::from(usage.values) + 6 * u64::from(usage.expiring);
    (live, scanned)
}

impl Shrinking {
    pub(super) fn new(slack: u64, full_at: u64) -> Self {
        Self {
            slack,
            full_at,
            has_warned: false,
        }
    }

    /// Whether a log between these offsets should begin a scan.
    pub(super) fn is_due(&mut self, store: &Store, first: u64, end: u64) -> bool {
        let (size, available) = (end - first, self.full_at.saturating_sub(end));
        if size <= self.slack && available / 5 > size {
            self.has_warned = false;
            return false;
        }
        let (live, scanned) = sizes(store);
        let (least, gain) = (scanned + scanned / 4, size.saturating_sub(scanned));
        if available < least && !self.has_warned {
            warn!(
                "the disk has {} KiB free, and the log needs {} KiB to shrink; make room, or the \
                 log will fill it",
                available >> 10,
                least.div_ceil(1024)
            );
        }
        self.has_warned = available < least || self.has_warned && available < 2 * scanned;
        // The rest of the spare room is for writes during the scan, and for others on the disk.
        let is_tight = (available.checked_sub(scanned)).is_some_and(|spare| spare / 4 < gain);
        size > (2 * live).max(least) + self.slack || is_tight && size > least + LEAST_GAIN
    }

    /// The pace at which a scan from `end` leaves half of the spare room free.
    pub(super) fn pace(&self, store: &Store, end: u64) -> usize {
        let (_, scanned) = sizes(store);
        let spare = self.full_at.saturating_sub(end + scanned).max(1);
        (2 * scanned)
            .div_ceil(spare)
            .clamp(USUAL_PACE as u64, HIGHEST_PACE) as usize
    }
}
