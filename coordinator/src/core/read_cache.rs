//! The roll-over cache in front of the instances, if `--read-cache` asks for one.
//!
//! It is never stale: a write removes its key when it is submitted, and a read fills it only if no
//! write to the key is unanswered.

use std::time::Duration;

use redistinto_proto::wire::Value;
pub use redistinto_store::CacheCounters;
use redistinto_store::{CacheLimits, RollOverCache, Timestamp};

use super::Fingerprint;

/// Age only frees what is no longer read, since writes invalidate.
const GENERATION_AGE: Duration = Duration::from_secs(300);

pub struct ReadCache {
    cache: Option<RollOverCache>,
    /// Instances that have yet to answer a flush. What they answer before that is outdated.
    pub flushes: usize,
}

impl ReadCache {
    pub fn new(bytes: Option<u64>) -> Self {
        let limits = |bytes| CacheLimits {
            items: bytes as usize / RollOverCache::ITEM_OVERHEAD,
            bytes: bytes as usize,
            age: GENERATION_AGE,
        };
        let cache = bytes
            .filter(|bytes| *bytes > 0)
            .map(limits)
            .map(RollOverCache::new);
        Self { cache, flushes: 0 }
    }

    #[inline]
    pub fn takes_fills(&self) -> bool {
        self.cache.is_some() && self.flushes == 0
    }

    /// Loads these keys' items into the processor's cache.
    #[inline]
    pub fn warm(&self, keys: impl Iterator<Item = Fingerprint>) {
        if let Some(cache) = &self.cache {
            keys.for_each(|key| cache.warm(&key.to_bytes()));
        }
    }

    #[inline]
    pub fn get(&mut self, key: Fingerprint, now: u64) -> Option<Value> {
        let cached = self.cache.as_mut()?.get(&key.to_bytes(), Timestamp(now))?;
        Some(Value {
            data: cached.bytes.clone(),
            deadline: cached.deadline.map(|deadline| deadline.0),
            pinned: cached.pinned,
        })
    }

    pub fn insert(&mut self, key: Fingerprint, value: &Value, now: u64) {
        let value = redistinto_store::Value {
            bytes: &value.data,
            deadline: value.deadline.map(Timestamp),
            pinned: value.pinned,
        };
        if let Some(cache) = &mut self.cache {
            cache.insert(&key.to_bytes(), value, Timestamp(now));
        }
    }

    #[inline]
    pub fn remove(&mut self, key: Fingerprint) {
        if let Some(cache) = &mut self.cache {
            cache.remove(&key.to_bytes());
        }
    }

    pub fn clear(&mut self) {
        self.cache.iter_mut().for_each(RollOverCache::clear);
    }

    pub fn counters(&self) -> CacheCounters {
        self.cache
            .as_ref()
            .map(RollOverCache::counters)
            .unwrap_or_default()
    }
}
