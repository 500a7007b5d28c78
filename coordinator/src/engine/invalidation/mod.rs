//! All that must hear of a change to a key: the read cache, clients' caches, and WATCH.

mod cache;
mod trackers;
mod watches;

pub use self::trackers::Listeners;
use self::{cache::ReadCache, trackers::Trackers, watches::Watches};
use crate::{
    config::Config,
    model::{Fingerprint, MemberId},
};

pub struct Invalidation {
    pub cache: ReadCache,
    pub trackers: Trackers,
    pub watches: Watches,
}

impl Invalidation {
    pub fn new(config: &Config) -> Self {
        Self {
            cache: ReadCache::new(config.read_cache),
            trackers: Trackers::new(config.limits.max_tracked_keys),
            watches: Watches::new(config.limits.max_tracked_keys),
        }
    }

    /// No copy of the key's value may be used any more. A watch waits to hear whether it changed.
    #[inline]
    pub fn may_change(&mut self, key: Fingerprint, listeners: &mut impl Listeners) {
        self.cache.remove(key);
        self.trackers.invalidate(key, listeners);
    }

    pub fn all_may_change(&mut self, listeners: &mut impl Listeners) {
        self.cache.clear();
        self.trackers.invalidate_all(listeners);
    }

    /// The key has changed, `at` a member's report or by the coordinator's own decision.
    #[inline]
    pub fn changed(&mut self, key: Fingerprint, at: Option<MemberId>, to: &mut impl Listeners) {
        self.may_change(key, to);
        self.watches.spoil(key, at);
    }
}
