//! Which client caches which key. A key is tracked from a read until its next invalidation.

use std::mem;

use bytes::Bytes;

use crate::model::{Fingerprint, Map, SessionId, Set};

/// Takes the invalidations, which are of one key or of all.
pub trait Listeners {
    fn is_open(&self, id: SessionId) -> bool;
    fn invalidate(&mut self, id: SessionId, key: Option<Bytes>);
}

pub struct Trackers {
    by_key: Map<Fingerprint, (Bytes, Vec<SessionId>)>,
    pairs: usize,
    limit: usize,
}

impl Trackers {
    pub fn new(limit: usize) -> Self {
        Self {
            by_key: Map::default(),
            pairs: 0,
            limit,
        }
    }

    pub fn track(&mut self, id: SessionId, key: Fingerprint, name: &[u8], to: &mut impl Listeners) {
        if self.pairs >= self.limit {
            self.make_room(to);
        }
        let new = || (Bytes::copy_from_slice(name), Vec::new());
        let (_, trackers) = self.by_key.entry(key).or_insert_with(new);
        if !trackers.contains(&id) {
            self.pairs -= trackers.len();
            trackers.retain(|tracker| to.is_open(*tracker));
            trackers.push(id);
            self.pairs += trackers.len();
        }
    }

    #[inline]
    pub fn invalidate(&mut self, key: Fingerprint, to: &mut impl Listeners) {
        if self.pairs > 0
            && let Some((name, trackers)) = self.by_key.remove(&key)
        {
            self.pairs -= trackers.len();
            for id in trackers {
                to.invalidate(id, Some(name.clone()));
            }
        }
    }

    pub fn invalidate_all(&mut self, to: &mut impl Listeners) {
        let by_key = mem::take(&mut self.by_key);
        for id in Set::from_iter(by_key.into_values().flat_map(|(_, ids)| ids)) {
            to.invalidate(id, None);
        }
        self.pairs = 0;
    }

    /// Invalidates a sixty-fourth of the keys, so that finding them is paid for rarely.
    fn make_room(&mut self, to: &mut impl Listeners) {
        for key in Vec::from_iter(self.by_key.keys().step_by(64).copied()) {
            self.invalidate(key, to);
        }
    }
}
