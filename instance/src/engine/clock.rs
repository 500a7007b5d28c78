//! The cluster's time, as far as this instance has been told it.

use std::time::Duration;

use redistinto_store::Timestamp;

/// A message counts towards the offset for one or two periods of this length.
const PERIOD: Duration = Duration::from_secs(5);

pub(super) struct ClusterClock {
    time: Timestamp,
    /// The largest offsets of the last period and of this one.
    offsets: [i64; 2],
    period_start: Duration,
}

impl ClusterClock {
    pub(super) fn new(time: Timestamp, arrived: Duration) -> Self {
        Self {
            time,
            offsets: [offset(time, arrived); 2],
            period_start: arrived,
        }
    }

    /// The cluster's clock less the monotonic one, in milliseconds, for those who cannot be sent
    /// the time. A message that was held up makes it look smaller, and would give local readers
    /// values that have expired. So it goes by the fastest of late.
    pub(super) fn offset(&self) -> i64 {
        self.offsets[0].max(self.offsets[1])
    }

    #[inline]
    pub(super) fn set(&mut self, time: Timestamp, arrived: Duration) {
        let ([last, this], sample) = (self.offsets, offset(time, arrived));
        if time < self.time {
            *self = Self::new(time, arrived);
        } else if arrived >= self.period_start + PERIOD {
            (self.offsets, self.period_start) = ([this, sample], arrived);
        } else {
            self.offsets = [last, this.max(sample)];
        }
        self.time = time;
    }
}

#[inline]
fn offset(time: Timestamp, arrived: Duration) -> i64 {
    time.0.min(i64::MAX as u64) as i64 - arrived.as_millis() as i64
}
