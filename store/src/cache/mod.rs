//! The roll-over cache, which the coordinator and the client both keep in front of the instances.
//!
//! It has three generations: *persistent* for pinned values, *new* and *old*. When new reaches its
//! age or size limit it becomes old, and the previous old is freed whole. Calls drive this, so
//! there is no thread, no scan and no bookkeeping on a hit.

mod generation;

use std::{hash::BuildHasher, time::Duration};

use hashbrown::DefaultHashBuilder;

pub use self::generation::Cached;
use self::generation::{Generation, ITEM_OVERHEAD, WARMED, weight};
use crate::{Timestamp, Value};

/// Keys share this many invalidation counts. Sharing can only make a fill lose needlessly.
const INVALIDATION_STRIPES: usize = 1024;

/// The bounds of a cache. Persistent and new can each take half of its items and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheLimits {
    /// The most items in all generations together.
    pub items: usize,
    /// The most bytes in all together, counting keys and [`RollOverCache::ITEM_OVERHEAD`].
    pub bytes: usize,
    /// How long new stays new. Only a pinned value outlives twice this.
    pub age: Duration,
}

/// What a cache holds and has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheCounters {
    /// Look-ups that found a value.
    pub hits: u64,
    /// Look-ups that did not.
    pub misses: u64,
    /// The times that new became old.
    pub roll_overs: u64,
    /// The items held now.
    pub items: usize,
    /// The bytes that they count for. A small value counts until its generation is freed.
    pub bytes: usize,
}

/// Taken before a read is sent, so that its answer is not cached if the key changed meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FillTicket(u64);

/// A bounded cache of values by key. A key is in one generation at most, so nothing that happens
/// to it in new can unmask an earlier value in old.
pub struct RollOverCache {
    limits: CacheLimits,
    hasher: DefaultHashBuilder,
    persistent: Generation,
    new: Generation,
    old: Generation,
    /// When new started.
    since: Timestamp,
    invalidations: Box<[u64; INVALIDATION_STRIPES]>,
    clearings: u64,
    counters: CacheCounters,
}

impl RollOverCache {
    /// What an item costs beyond its key and value.
    pub const ITEM_OVERHEAD: usize = ITEM_OVERHEAD;

    /// An empty cache.
    pub fn new(limits: CacheLimits) -> Self {
        Self {
            limits,
            hasher: DefaultHashBuilder::default(),
            persistent: Generation::default(),
            new: Generation::default(),
            old: Generation::default(),
            since: Timestamp(0),
            invalidations: Box::new([0; INVALIDATION_STRIPES]),
            clearings: 0,
            counters: CacheCounters::default(),
        }
    }

    /// The current counts.
    pub fn counters(&self) -> CacheCounters {
        let generations = [&self.persistent, &self.new, &self.old];
        CacheCounters {
            items: generations.iter().map(|generation| generation.len()).sum(),
            bytes: generations
                .iter()
                .map(|generation| generation.bytes())
                .sum(),
            ..self.counters
        }
    }

    /// The value of `key`, unless its deadline has come.
    #[inline]
    pub fn get(&mut self, key: &[u8], now: Timestamp) -> Option<&Cached> {
        self.age(now);
        let hash = self.hasher.hash_one(key);
        let found = [&self.persistent, &self.new, &self.old]
            .into_iter()
            .find_map(|generation| generation.get(hash, key))
            .filter(|value| value.deadline.is_none_or(|deadline| now < deadline));
        match found {
            Some(_) => self.counters.hits += 1,
            None => self.counters.misses += 1,
        }
        found
    }

    /// Loads what look-ups of these keys will read into the processor's cache.
    #[inline]
    pub fn warm(&self, keys: impl IntoIterator<Item: AsRef<[u8]>>) {
        let (mut keys, mut hashes, mut count) = (keys.into_iter(), [0; WARMED], WARMED);
        while count == WARMED {
            count = 0;
            for (hash, key) in hashes.iter_mut().zip(&mut keys) {
                *hash = self.hasher.hash_one(key.as_ref());
                count += 1;
            }
            Generation::warm(&self.new, &self.old, &hashes[..count]);
        }
    }

    /// Caches what `key` is known to hold now. Fills of it that are under way lose.
    pub fn insert(&mut self, key: &[u8], value: Value<'_>, now: Timestamp) {
        let hash = self.hasher.hash_one(key);
        self.invalidations[stripe(hash)] += 1;
        self.admit(hash, key, value, now);
    }

    /// Starts a fill of `key`.
    pub fn ticket(&self, key: &[u8]) -> FillTicket {
        self.ticket_for(self.hasher.hash_one(key))
    }

    /// Caches the answer to a read, unless `key` was inserted, removed or cleared since `ticket`.
    pub fn fill(&mut self, ticket: FillTicket, key: &[u8], value: Value<'_>, now: Timestamp) {
        let hash = self.hasher.hash_one(key);
        if ticket == self.ticket_for(hash) {
            self.admit(hash, key, value, now);
        }
    }

    /// Removes `key` from all generations. Fills of it that are under way lose.
    pub fn remove(&mut self, key: &[u8]) {
        let hash = self.hasher.hash_one(key);
        self.invalidations[stripe(hash)] += 1;
        self.evict(hash, key);
    }

    /// Removes everything. All fills that are under way lose.
    pub fn clear(&mut self) {
        self.clearings += 1;
        (self.persistent, self.new, self.old) = Default::default();
    }

    fn ticket_for(&self, hash: u64) -> FillTicket {
        FillTicket(self.clearings + self.invalidations[stripe(hash)])
    }

    fn evict(&mut self, hash: u64, key: &[u8]) {
        for generation in [&mut self.persistent, &mut self.new, &mut self.old] {
            generation.remove(hash, key);
        }
    }

    fn admit(&mut self, hash: u64, key: &[u8], value: Value<'_>, now: Timestamp) {
        self.age(now);
        self.evict(hash, key);
        let CacheLimits { items, bytes, .. } = self.limits;
        let weight = weight(key, value.bytes);
        if value.pinned && self.persistent.has_room(weight, items / 2, bytes / 2) {
            self.persistent.insert(&self.hasher, key, value);
        } else {
            // New and old share what persistent leaves.
            let new_items = ((items - self.persistent.len()) / 2).max(items.min(1));
            let new_bytes = (bytes - self.persistent.bytes()) / 2;
            if new_items == 0 || weight > new_bytes {
                return;
            }
            if !self.new.has_room(weight, new_items, new_bytes) {
                self.roll_over(now);
            }
            self.new.insert(&self.hasher, key, value);
        }
        let held = self.counters();
        if held.items > items || held.bytes > bytes {
            self.old = Generation::default();
        }
    }

    #[inline]
    fn age(&mut self, now: Timestamp) {
        let limit = u64::try_from(self.limits.age.as_millis()).unwrap_or(u64::MAX);
        let age = now.0.saturating_sub(self.since.0);
        if age >= limit {
            // The roll-overs happen as of when they were due, so a quiet spell prolongs nothing.
            self.roll_over(Timestamp(self.since.0 + limit));
            if age - limit >= limit {
                self.roll_over(now);
            }
        }
    }

    fn roll_over(&mut self, now: Timestamp) {
        self.counters.roll_overs += u64::from(self.new.bytes() > 0);
        self.old = std::mem::take(&mut self.new);
        self.since = now;
    }
}

fn stripe(hash: u64) -> usize {
    (hash >> 32) as usize % INVALIDATION_STRIPES
}
