//! The roll-over cache in front of the instances, if `--read-cache` asks for one.
//!
//! It is never stale: a write removes its key when it is submitted, and a read fills it only if no
//! write to the key is unanswered. It is emptied when an instance goes down, so a hit needs no look
//! at the directory.

use std::time::Duration;

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Op, Value},
};
pub use redistinto_store::CacheCounters;
use redistinto_store::{CacheLimits, RollOverCache, Timestamp};

use super::{Command, Core, Fingerprint, SessionId, link::Purpose};

/// Age only frees what is no longer read, since writes invalidate.
const GENERATION_AGE: Duration = Duration::from_secs(300);

pub struct ReadCache {
    cache: Option<RollOverCache>,
    /// Instances that have yet to answer a flush. What they answer before that is outdated.
    pub flushes: usize,
    /// Whether any instance replaces by `lru`, and so has to hear of hits.
    pub reports_hits: bool,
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
        Self {
            cache,
            flushes: 0,
            reports_hits: false,
        }
    }

    #[inline]
    pub fn takes_fills(&self) -> bool {
        self.cache.is_some() && self.flushes == 0
    }

    /// Loads these keys' items into the processor's cache.
    #[inline]
    pub fn warm(&self, keys: impl Iterator<Item = Fingerprint>) {
        if let Some(cache) = &self.cache {
            cache.warm(keys.map(Fingerprint::to_whole_words));
        }
    }

    #[inline]
    pub fn get(&mut self, key: Fingerprint, now: u64) -> Option<Value> {
        let cached = self
            .cache
            .as_mut()?
            .get(&key.to_whole_words(), Timestamp(now))?;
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
            cache.insert(&key.to_whole_words(), value, Timestamp(now));
        }
    }

    #[inline]
    pub fn remove(&mut self, key: Fingerprint) {
        if let Some(cache) = &mut self.cache {
            cache.remove(&key.to_whole_words());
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

impl Core {
    #[inline]
    pub(super) fn may_be_cached(&self, command: &Command) -> bool {
        self.cache.cache.is_some()
            && matches!(command.op.action, Action::Get)
            && !command.bypass_cache
    }

    #[inline]
    pub(super) fn answer_from_cache(
        &mut self,
        session: SessionId,
        command: &Command,
        value: Value,
    ) -> Result<(), Error> {
        self.check_room(session, value.data.len())?;
        self.counters.hits += 1;
        if self.cache.reports_hits {
            self.report_hit(command);
        }
        let ticket = self.sessions.reserve(session, 1, value.data.len());
        self.complete(ticket, Answer::Value(value), false);
        Ok(())
    }

    /// Makes a hit a reference at an `lru` instance. It goes with the next batch, in its order.
    fn report_hit(&mut self, command: &Command) {
        if let Some(slot) = self.directory.get(command.key)
            && self.members[slot.member].is_lru()
            && let Some(link) = self.members.link(slot.member)
        {
            let touch = Op::new(command.op.key, Action::Touch);
            link.queue(&touch, Purpose::Question, None);
            self.congested |= link.is_backed_up();
        }
    }
}
