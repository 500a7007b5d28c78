//! The client's copies of values that it has read.
//!
//! Invalidations and answers come on one stream, in order. So the answer to a read proves that
//! every change made before that read was sent has been heard of, and copies are served only while
//! such a proof is younger than the failure time-out. That takes no timer and no heartbeat.

use std::{fmt, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use redistinto_proto::v1;
use redistinto_store::{CacheCounters, CacheLimits, FillTicket, RollOverCache, Timestamp, Value};
use tokio::sync::Notify;

use crate::{
    clock::{COARSE_SLACK, coarse_millis},
    cluster_clock::{ClusterClock, Reading},
};

/// The bounds of a client's cache. Start from the default and change fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheOptions {
    /// The most values to keep. 100,000 by default.
    pub max_items: usize,
    /// The most bytes to keep, counting keys and 160 bytes for each value. 64 MiB by default.
    pub max_bytes: usize,
    /// The age at which a generation rolls over. Only a pinned value is kept for over twice this.
    /// A minute by default.
    pub generation_age: Duration,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            max_items: 100_000,
            max_bytes: 64 << 20,
            generation_age: Duration::from_secs(60),
        }
    }
}

pub struct Cache {
    state: Mutex<State>,
    wants_time: Notify,
}

struct State {
    values: RollOverCache,
    /// What the deadlines and the ages of `values` go by.
    clock: ClusterClock,
    failure_timeout: u64,
    /// When the latest read that has been answered was sent.
    proven_at: u64,
    /// Whether a read has been sent on to renew that proof before it runs out.
    renewing: bool,
    /// The times that the proof was withdrawn. A read sent before the last one proves nothing.
    doubts: u64,
    /// Reads that were sent on for want of a fresh proof.
    unproven: u64,
}

/// A read that has to ask the cluster.
pub struct Miss {
    ticket: FillTicket,
    at: u64,
    doubts: u64,
}

/// Writes under way. However they end, no copy of their keys from before then is kept.
pub struct Writing<'a> {
    cache: &'a Cache,
    keys: Vec<Bytes>,
}

impl Cache {
    pub fn new(options: CacheOptions) -> Self {
        let state = Mutex::new(State {
            values: RollOverCache::new(CacheLimits {
                items: options.max_items,
                bytes: options.max_bytes,
                age: options.generation_age,
            }),
            clock: ClusterClock::default(),
            failure_timeout: 0,
            proven_at: 0,
            renewing: false,
            doubts: 0,
            unproven: 0,
        });
        let wants_time = Notify::new();
        Self { state, wants_time }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<v1::Value, Miss> {
        self.get_at(key, coarse_millis())
    }

    #[inline]
    fn get_at(&self, key: &[u8], now: u64) -> Result<v1::Value, Miss> {
        let state = &mut *self.state.lock();
        let time = state.clock.coarse(now);
        // A clock that was set back wraps round, and so counts as a proof that is too old.
        let age = now.wrapping_sub(state.proven_at);
        let trusted_for = state.failure_timeout / if state.renewing { 1 } else { 2 };
        if age >= trusted_for {
            state.renewing = true;
            state.unproven += 1;
        } else if let Some(cached) = state.values.get(key, Timestamp(time))
            && (cached.deadline)
                .is_none_or(|end| end.0 - time > COARSE_SLACK || state.clock.exact() < end.0)
        {
            return Ok(v1::Value {
                data: cached.bytes.clone(),
                deadline_ms: cached.deadline.map(|deadline| deadline.0),
                pinned: cached.pinned,
            });
        }
        Err(Miss {
            ticket: state.values.ticket(key),
            at: now,
            doubts: state.doubts,
        })
    }

    /// Takes the cluster's answer to a tracked read. It is kept unless the key changed meanwhile.
    pub fn fill(&self, miss: Miss, key: &[u8], value: Option<&v1::Value>) {
        let mut state = self.state.lock();
        if miss.doubts == state.doubts {
            (state.proven_at, state.renewing) = (miss.at, false);
        }
        if state.clock.is_older_than(state.failure_timeout) {
            self.wants_time.notify_waiters();
        }
        if let Some(value) = value {
            let time = Timestamp(state.clock.exact());
            let value = Value {
                bytes: &value.data,
                deadline: value.deadline_ms.map(Timestamp),
                pinned: value.pinned,
            };
            (state.values).fill(miss.ticket, key, value, time);
        }
    }

    pub fn writing(&self, keys: Vec<Bytes>) -> Writing<'_> {
        Writing { cache: self, keys }
    }

    pub fn invalidate(&self, key: &[u8]) {
        self.state.lock().values.remove(key);
    }

    pub fn clear(&self) {
        self.state.lock().values.clear();
    }

    /// Serves nothing until the invalidations that are now on their way have come.
    pub fn doubt(&self) {
        let mut state = self.state.lock();
        state.doubts += 1;
        state.proven_at = 0;
    }

    pub fn set_failure_timeout(&self, millis: u64) {
        self.state.lock().failure_timeout = millis;
    }

    pub fn set_time(&self, reading: Option<Reading>) {
        self.state.lock().clock = ClusterClock::new(reading);
    }

    /// Resolves when a read finds the time a failure time-out old. The leader's clock may have
    /// stepped since.
    pub async fn wants_time(&self) {
        self.wants_time.notified().await;
    }

    pub fn counters(&self) -> CacheCounters {
        let state = self.state.lock();
        let mut counters = state.values.counters();
        counters.misses += state.unproven;
        counters
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counters().fmt(f)
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        if !self.keys.is_empty() {
            let mut state = self.cache.state.lock();
            self.keys.iter().for_each(|key| state.values.remove(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_000_000;

    fn value() -> v1::Value {
        v1::Value {
            data: "old".into(),
            ..Default::default()
        }
    }

    /// A cache with a failure time-out of 3 seconds that has read `k` at `START`.
    fn filled() -> Cache {
        let cache = Cache::new(CacheOptions::default());
        cache.set_failure_timeout(3000);
        let miss = cache.get_at(b"k", START).unwrap_err();
        cache.fill(miss, b"k", Some(&value()));
        assert!(cache.get_at(b"k", START).is_ok());
        cache
    }

    #[test]
    fn a_fill_loses_to_whatever_overtakes_it() {
        let overtakers: [fn(&Cache); 3] = [
            |cache| cache.invalidate(b"raced"),
            |cache| drop(cache.writing(vec!["raced".into()])),
            Cache::clear,
        ];
        for overtake in overtakers {
            let cache = filled();
            let miss = cache.get_at(b"raced", START).unwrap_err();
            overtake(&cache);
            cache.fill(miss, b"raced", Some(&value()));
            assert!(cache.get_at(b"raced", START).is_err());
        }
    }

    #[test]
    fn one_read_renews_the_proof_while_the_others_hit() {
        let cache = filled();
        let renewal = cache.get_at(b"k", START + 1500).unwrap_err();
        assert!(cache.get_at(b"k", START + 2999).is_ok());
        assert!(cache.get_at(b"k", START + 3000).is_err());
        cache.fill(renewal, b"k", Some(&value()));
        assert!(cache.get_at(b"k", START + 2999).is_ok());
        assert!(cache.get_at(b"k", START - 1).is_err());
    }

    #[test]
    fn only_a_read_sent_after_a_doubt_settles_it() {
        let cache = filled();
        let earlier = cache.get_at(b"other", START).unwrap_err();
        cache.doubt();
        cache.fill(earlier, b"other", None);
        let later = cache.get_at(b"k", START).unwrap_err();
        cache.fill(later, b"k", Some(&value()));
        assert!(cache.get_at(b"k", START).is_ok());
    }
}
