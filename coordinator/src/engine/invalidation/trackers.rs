//! Which client caches which key. A key is tracked from a read until its next invalidation.

use std::mem;

use bytes::Bytes;

use crate::model::{Fingerprint, Litter, SessionId, Set, ShardedMap};

/// What a key takes beside its name and its sessions.
const KEY_OVERHEAD: usize = 192;

/// The most keys that are invalidated at a time to make room.
const EVICTED: usize = 16;

/// Takes the invalidations, which are of one key or of all.
pub trait Listeners {
    fn is_open(&self, id: SessionId) -> bool;
    fn invalidate(&mut self, id: SessionId, key: Option<Bytes>);
}

pub struct Trackers {
    by_key: ShardedMap<Fingerprint, (Bytes, Vec<SessionId>)>,
    /// The open sessions that may have a key here.
    sessions: Set<SessionId>,
    pairs: usize,
    key_bytes: usize,
    evictions: usize,
    max_pairs: usize,
    max_bytes: usize,
}

impl Trackers {
    pub fn new(max_pairs: usize, max_bytes: usize) -> Self {
        Self {
            by_key: ShardedMap::default(),
            sessions: Set::default(),
            pairs: 0,
            key_bytes: 0,
            evictions: 0,
            max_pairs,
            max_bytes,
        }
    }

    pub fn track(&mut self, id: SessionId, key: Fingerprint, name: &[u8], to: &mut impl Listeners) {
        let bytes = self.key_bytes + self.pairs * 2 * size_of::<SessionId>();
        if self.pairs >= self.max_pairs || bytes >= self.max_bytes {
            self.make_room(to);
        }
        let (_, trackers) = self.by_key.get_or_insert_with(key, || {
            self.key_bytes += KEY_OVERHEAD + name.len();
            (Bytes::copy_from_slice(name), Vec::new())
        });
        if !trackers.contains(&id) {
            self.pairs -= trackers.len();
            trackers.retain(|tracker| to.is_open(*tracker));
            trackers.push(id);
            self.pairs += trackers.len();
            self.sessions.insert(id);
        }
    }

    pub fn close(&mut self, id: SessionId) {
        self.sessions.remove(&id);
    }

    #[inline]
    pub fn invalidate(&mut self, key: Fingerprint, to: &mut impl Listeners) {
        if self.pairs > 0
            && let Some((name, trackers)) = self.by_key.remove(&key)
        {
            self.pairs -= trackers.len();
            self.key_bytes -= KEY_OVERHEAD + name.len();
            for id in trackers {
                to.invalidate(id, Some(name.clone()));
            }
        }
    }

    pub fn invalidate_all(&mut self, to: &mut impl Listeners, litter: &mut Litter) {
        (self.sessions.drain()).for_each(|id| to.invalidate(id, None));
        (self.pairs, self.key_bytes) = (0, 0);
        litter.throw(self.by_key.len(), mem::take(&mut self.by_key));
    }

    fn make_room(&mut self, to: &mut impl Listeners) {
        self.evictions += 1;
        let count = self.by_key.len().div_ceil(64).min(EVICTED);
        for key in Vec::from_iter(self.by_key.keys_from(self.evictions).take(count).copied()) {
            self.invalidate(key, to);
        }
    }
}
