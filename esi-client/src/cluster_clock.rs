//! The cluster's time as a client knows it: what the coordinator last said, plus the time since.

use redistinto_proto::{TIME_METADATA, unix_millis};
use tonic::Response;

use crate::clock::uptime_millis;

/// The coordinator's clock, as read by one call.
#[derive(Clone, Copy)]
pub struct Reading {
    time: u64,
    /// When the call was made, by [`uptime_millis`]. The clock was read later, so counting from here errs
    /// towards a deadline that comes early.
    asked: u64,
}

impl Reading {
    /// Makes a call of the `Values` service. A coordinator of release 0.1.0 gives no reading.
    pub async fn take<T, E>(
        call: impl Future<Output = Result<Response<T>, E>>,
    ) -> Result<(T, Option<Self>), E> {
        let asked = uptime_millis();
        let response = call.await?;
        let time = response.metadata().get(TIME_METADATA);
        let time = time.and_then(|time| time.to_str().ok()?.parse().ok());
        Ok((response.into_inner(), time.map(|time| Self { time, asked })))
    }

    fn age(self) -> u64 {
        uptime_millis().saturating_sub(self.asked)
    }
}

/// With no reading, it is this machine's wall clock.
#[derive(Default)]
pub struct ClusterClock {
    reading: Option<Reading>,
    /// The last argument of [`Self::coarse`], and its result.
    latest: Option<(u64, u64)>,
}

impl ClusterClock {
    pub fn new(reading: Option<Reading>) -> Self {
        let latest = None;
        Self { reading, latest }
    }

    pub fn exact(&self) -> u64 {
        // Both clocks round down, which can hide a millisecond.
        let since = |reading: Reading| reading.time.saturating_add(reading.age() + 1);
        self.reading.map_or_else(unix_millis, since)
    }

    /// Lags as `tick`, the coarse wall clock, does: it is worked out only when that has changed.
    #[inline]
    pub fn coarse(&mut self, tick: u64) -> u64 {
        match self.latest {
            Some((seen, time)) if seen == tick => time,
            _ => self.latest.insert((tick, self.exact())).1,
        }
    }

    pub fn is_older_than(&self, millis: u64) -> bool {
        self.reading.is_some_and(|reading| reading.age() > millis)
    }
}
