//! Clients that want to know when a key changes: those that cache it, and those that WATCH it.

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use redistinto_proto::{Code, Error};

use super::{Fingerprint, SessionId, sessions::Sessions};

/// Who caches which key. A key is tracked from a read until its next invalidation.
pub struct Trackers {
    by_key: HashMap<Fingerprint, (Bytes, Vec<SessionId>)>,
    pairs: usize,
    limit: usize,
}

impl Trackers {
    pub fn new(limit: usize) -> Self {
        Self {
            by_key: HashMap::new(),
            pairs: 0,
            limit,
        }
    }

    pub fn track(&mut self, id: SessionId, key: Fingerprint, name: &[u8], sessions: &mut Sessions) {
        if self.pairs >= self.limit {
            self.make_room(sessions);
        }
        let new = || (Bytes::copy_from_slice(name), Vec::new());
        let (_, trackers) = self.by_key.entry(key).or_insert_with(new);
        if !trackers.contains(&id) {
            self.pairs -= trackers.len();
            trackers.retain(|tracker| sessions.is_open(*tracker));
            trackers.push(id);
            self.pairs += trackers.len();
        }
    }

    #[inline]
    pub fn invalidate(&mut self, key: Fingerprint, sessions: &mut Sessions) {
        if self.pairs > 0
            && let Some((name, trackers)) = self.by_key.remove(&key)
        {
            self.pairs -= trackers.len();
            trackers
                .into_iter()
                .for_each(|id| sessions.invalidate(id, Some(name.clone())));
        }
    }

    pub fn invalidate_all(&mut self, sessions: &mut Sessions) {
        let by_key = std::mem::take(&mut self.by_key);
        let trackers: HashSet<_> = by_key.into_values().flat_map(|(_, ids)| ids).collect();
        trackers
            .into_iter()
            .for_each(|id| sessions.invalidate(id, None));
        self.pairs = 0;
    }

    /// Invalidates a sixty-fourth of the keys, so that finding them is paid for rarely.
    fn make_room(&mut self, sessions: &mut Sessions) {
        let some = self.by_key.keys().step_by(64).copied().collect::<Vec<_>>();
        some.into_iter()
            .for_each(|key| self.invalidate(key, sessions));
    }
}

#[derive(Default)]
struct Watcher {
    keys: HashSet<Fingerprint>,
    spoiled: bool,
}

/// Who watches which key, for a transaction that must not run if one has changed.
pub struct Watches {
    by_key: HashMap<Fingerprint, Vec<SessionId>>,
    watchers: HashMap<SessionId, Watcher>,
    pairs: usize,
    limit: usize,
}

impl Watches {
    pub fn new(limit: usize) -> Self {
        Self {
            by_key: HashMap::new(),
            watchers: HashMap::new(),
            pairs: 0,
            limit,
        }
    }

    pub fn watch(&mut self, id: SessionId, keys: &[Fingerprint]) -> Result<(), Error> {
        if self.pairs + keys.len() > self.limit {
            let limit = self.limit;
            let message = format!("at most {limit} keys can be watched; see --max-tracked-keys");
            return Err(Code::Busy.error(message));
        }
        let watcher = self.watchers.entry(id).or_default();
        for key in keys.iter().filter(|key| watcher.keys.insert(**key)) {
            self.by_key.entry(*key).or_default().push(id);
            self.pairs += 1;
        }
        Ok(())
    }

    /// Ends a session's watch. Tells whether a key has changed, or is `changing` now.
    pub fn unwatch(&mut self, id: SessionId, changing: impl Fn(Fingerprint) -> bool) -> bool {
        let watcher = self.watchers.remove(&id).unwrap_or_default();
        self.pairs -= watcher.keys.len();
        for key in &watcher.keys {
            self.by_key
                .entry(*key)
                .and_replace_entry_with(|_, mut ids| {
                    ids.retain(|other| *other != id);
                    Some(ids).filter(|ids| !ids.is_empty())
                });
        }
        watcher.spoiled || watcher.keys.into_iter().any(changing)
    }

    #[inline]
    pub fn spoil(&mut self, key: Fingerprint) {
        if self.pairs > 0 {
            for id in self.by_key.get(&key).into_iter().flatten() {
                self.watchers.entry(*id).or_default().spoiled = true;
            }
        }
    }

    pub fn spoil_if(&mut self, changed: impl Fn(Fingerprint) -> bool) {
        for watcher in self.watchers.values_mut() {
            watcher.spoiled |= watcher.keys.iter().any(|key| changed(*key));
        }
    }
}
