//! All that must hear of a change to a key: the read cache, clients' caches, and WATCH.

mod cache;
mod trackers;
mod watches;

pub use self::trackers::Listeners;
use self::{cache::ReadCache, trackers::Trackers, watches::Watches};
use crate::{
    config::Config,
    model::{Fingerprint, Litter, MemberId},
};

pub struct Invalidation {
    pub cache: ReadCache,
    pub trackers: Trackers,
    pub watches: Watches,
    pub litter: Litter,
}

impl Invalidation {
    pub fn new(config: &Config) -> Self {
        let (keys, bytes) = (config.limits.max_tracked_keys, config.allowance().table);
        Self {
            cache: ReadCache::new(config.read_cache),
            trackers: Trackers::new(keys, bytes),
            watches: Watches::new(keys, bytes),
            litter: Litter::default(),
        }
    }

    /// No copy of the key's value may be used any more. A watch waits to hear whether it changed.
    #[inline]
    pub fn may_change(&mut self, key: Fingerprint, listeners: &mut impl Listeners) {
        self.cache.remove(key);
        self.trackers.invalidate(key, listeners);
    }

    pub fn all_may_change(&mut self, listeners: &mut impl Listeners) {
        self.cache.clear(&mut self.litter);
        self.trackers.invalidate_all(listeners, &mut self.litter);
    }

    /// The key has changed, `at` a member's report or by the coordinator's own decision.
    #[inline]
    pub fn changed(&mut self, key: Fingerprint, at: Option<MemberId>, to: &mut impl Listeners) {
        self.may_change(key, to);
        self.watches.spoil(key, at);
    }
}
