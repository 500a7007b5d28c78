//! What clients saw, and what was done to the cluster meanwhile.

use std::{collections::BTreeMap, time::Instant};

/// Microseconds since the run began.
pub type Time = u64;

#[derive(Clone, Copy)]
pub struct Clock(pub Instant);

impl Clock {
    pub fn now(self) -> Time {
        self.0.elapsed().as_micros() as Time
    }
}

/// A call and its answer. Values are numbers, and no two sets write the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Get(Option<i64>),
    Set(i64),
    Delete,
    /// Adds one. It has the sum, unless the outcome is unknown.
    Increment(Option<i64>),
    /// Whether there was a value to sync.
    Store(bool),
}

/// A call that took effect, or may have. Those that were refused are left out.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub action: Action,
    pub start: Time,
    pub end: Time,
    /// False for `outcome_unknown`.
    pub is_certain: bool,
}

/// One grant of a lock.
#[derive(Clone, Debug)]
pub struct Hold {
    pub key: String,
    pub token: u64,
    pub asked: Time,
    pub granted: Time,
    /// When the last write that was accepted under this token was sent.
    pub last_write: Option<Time>,
    /// When the release was confirmed.
    pub released: Option<Time>,
}

/// A stretch of the run, at whose end every instance was up. Periods leave no gaps.
#[derive(Clone, Debug, Default)]
pub struct Period {
    pub start: Time,
    pub end: Time,
    /// By when the instances that were killed in it were dead.
    pub crash: Option<Time>,
    /// Whether an instance was away, so that a write could move a key.
    pub has_absence: bool,
    /// Whether a new coordinator served without an instance, whose keys then read as missing.
    pub is_blind: bool,
    pub faults: Vec<String>,
}

#[derive(Clone, Default)]
pub struct History {
    pub calls: BTreeMap<String, Vec<Call>>,
    pub holds: Vec<Hold>,
    pub periods: Vec<Period>,
}

impl History {
    pub fn record(&mut self, key: &str, call: Call) {
        self.calls.entry(key.into()).or_default().push(call);
    }

    pub fn merge(&mut self, other: Self) {
        for (key, calls) in other.calls {
            self.calls.entry(key).or_default().extend(calls);
        }
        self.holds.extend(other.holds);
    }

    /// The periods that overlap a stretch of time.
    pub fn during(&self, start: Time, end: Time) -> &[Period] {
        let first = self.periods.partition_point(|period| period.end < start);
        let after = self.periods.partition_point(|period| period.start <= end);
        &self.periods[first..after]
    }
}
