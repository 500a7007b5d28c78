//! The roll-over cache in front of the instances, if `--read-cache` asks for one.
//!
//! It is never stale: a write removes its key when it is submitted, and a read fills it only if no
//! write to the key is unanswered. It is emptied when an instance goes down, so a hit needs no look
//! at the directory.

use std::time::Duration;

use redistinto_proto::wire::Value;
use redistinto_store::{CacheCounters, CacheLimits, RollOverCache, Timestamp};

use crate::model::{Fingerprint, Litter};

/// Age only frees what is no longer read, since writes invalidate.
const GENERATION_AGE: Duration = Duration::from_secs(300);

/// Once a generation has filled up, one miss in so many fills the cache. A fill costs more than a
/// hit saves, and the keys that are read often still get in.
const FILLED_WHEN_FULL: u32 = 8;

pub struct ReadCache {
    cache: Option<RollOverCache>,
    limits: Option<CacheLimits>,
    /// What the caches before this one have counted.
    earlier: CacheCounters,
    /// The latest that the clock has shown. An instance may have expired values by that.
    time: Timestamp,
    misses_when_full: u32,
}

impl ReadCache {
    pub fn new(bytes: Option<u64>) -> Self {
        let limits = |bytes| CacheLimits {
            items: bytes as usize / RollOverCache::ITEM_OVERHEAD,
            bytes: bytes as usize,
            age: GENERATION_AGE,
        };
        let limits = bytes.filter(|bytes| *bytes > 0).map(limits);
        Self {
            cache: limits.map(RollOverCache::new),
            limits,
            earlier: CacheCounters::default(),
            time: Timestamp(0),
            misses_when_full: 0,
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.cache.is_some()
    }

    #[inline]
    pub fn set_time(&mut self, unix_millis: u64) {
        self.time = self.time.max(Timestamp(unix_millis));
    }

    /// Loads these keys' items into the processor's cache.
    #[inline]
    pub fn warm(&self, keys: impl Iterator<Item = Fingerprint>) {
        if let Some(cache) = &self.cache {
            cache.warm(keys.map(Fingerprint::to_whole_words));
        }
    }

    #[inline]
    pub fn get(&mut self, key: Fingerprint) -> Option<Value> {
        let cached = self.cache.as_mut()?.get(&key.to_whole_words(), self.time)?;
        Some(Value {
            data: cached.bytes.clone(),
            deadline: cached.deadline.map(|deadline| deadline.0),
            pinned: cached.pinned,
        })
    }

    /// Whether the value of a read that has missed is to be inserted.
    #[inline]
    pub fn wants_fill(&mut self) -> bool {
        let (Some(cache), Some(limits)) = (&self.cache, self.limits) else {
            return false;
        };
        if cache.counters().bytes <= limits.bytes / 2 {
            return true;
        }
        self.misses_when_full = (self.misses_when_full + 1) % FILLED_WHEN_FULL;
        self.misses_when_full == 0
    }

    pub fn insert(&mut self, key: Fingerprint, value: &Value) {
        let value = redistinto_store::Value {
            bytes: &value.data,
            deadline: value.deadline.map(Timestamp),
            pinned: value.pinned,
        };
        if let Some(cache) = &mut self.cache {
            cache.insert(&key.to_whole_words(), value, self.time);
        }
    }

    #[inline]
    pub fn remove(&mut self, key: Fingerprint) {
        if let Some(cache) = &mut self.cache {
            cache.remove(&key.to_whole_words());
        }
    }

    pub fn clear(&mut self, litter: &mut Litter) {
        self.earlier = self.counters();
        let cache = std::mem::replace(&mut self.cache, self.limits.map(RollOverCache::new));
        litter.throw(self.earlier.items, cache);
    }

    pub fn counters(&self) -> CacheCounters {
        let counters = self.cache.as_ref().map(RollOverCache::counters);
        let mut counters = counters.unwrap_or_default();
        counters.hits += self.earlier.hits;
        counters.misses += self.earlier.misses;
        counters.roll_overs += self.earlier.roll_overs;
        counters
    }
}
