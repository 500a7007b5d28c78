//! Who watches which key, for a transaction that must not run if one has changed.
//!
//! A watch begins at its place in its instance's queue. So what that instance reports before it
//! answers the watch came earlier, and does not count.

use redistinto_proto::{Code, Error};

use crate::model::{Fingerprint, Map, MemberId, SessionId, ShardedMap, share_is_spent};

/// What one watch of one key takes.
const PAIR_BYTES: usize = 160;

#[derive(Default)]
struct Watcher {
    /// Each with the member that has yet to answer for it.
    keys: Map<Fingerprint, Option<MemberId>>,
    spoiled: bool,
    /// The soonest of its keys' deadlines, since an instance reports an expiry a little late.
    deadline: Option<u64>,
    /// The latest time from which the clock has stepped back since it began.
    reached: u64,
}

impl Watcher {
    fn counts(awaited: Option<MemberId>, at: Option<MemberId>) -> bool {
        awaited.is_none() || awaited != at
    }
}

pub struct Watches {
    by_key: ShardedMap<Fingerprint, Vec<SessionId>>,
    watchers: Map<SessionId, Watcher>,
    pairs: usize,
    limit: usize,
    max_bytes: usize,
}

impl Watches {
    pub fn new(limit: usize, max_bytes: usize) -> Self {
        Self {
            by_key: ShardedMap::default(),
            watchers: Map::default(),
            pairs: 0,
            limit,
            max_bytes,
        }
    }

    pub fn check_room(&self, keys: usize) -> Result<(), Error> {
        let (pairs, limit) = (self.pairs + keys, self.limit);
        if pairs > limit {
            return Err(Code::Busy.error(format!(
                "at most {limit} keys can be watched; see --max-tracked-keys"
            )));
        } else if pairs * PAIR_BYTES > self.max_bytes {
            return Err(share_is_spent("watched keys"));
        }
        Ok(())
    }

    /// Tells whether the key is new to the session.
    pub fn add(&mut self, id: SessionId, key: Fingerprint, awaited: Option<MemberId>) -> bool {
        let keys = &mut self.watchers.entry(id).or_default().keys;
        let is_new = keys.try_insert(key, awaited).is_ok();
        if is_new {
            self.by_key.get_or_insert_with(key, Vec::new).push(id);
            self.pairs += 1;
        }
        is_new
    }

    /// Takes the instance's answer, from which on its reports count.
    pub fn begin(&mut self, id: SessionId, key: Fingerprint, deadline: Option<u64>) {
        if let Some(watcher) = self.watchers.get_mut(&id)
            && let Some(awaited) = watcher.keys.get_mut(&key)
        {
            *awaited = None;
            watcher.deadline = watcher.deadline.into_iter().chain(deadline).min();
        }
    }

    pub fn end(&mut self, id: SessionId) {
        let watcher = self.watchers.remove(&id).unwrap_or_default();
        self.pairs -= watcher.keys.len();
        for key in watcher.keys.into_keys() {
            let ids = self.by_key.get_or_insert_with(key, Vec::new);
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_key.remove(&key);
            }
        }
    }

    pub fn keys(&self, id: SessionId) -> impl Iterator<Item = Fingerprint> {
        let watcher = self.watchers.get(&id).into_iter();
        watcher.flat_map(|watcher| watcher.keys.keys().copied())
    }

    pub fn is_spoiled(&self, id: SessionId, unix_millis: u64) -> bool {
        self.watchers.get(&id).is_some_and(|watcher| {
            let reached = watcher.reached.max(unix_millis);
            watcher.spoiled || watcher.deadline.is_some_and(|deadline| deadline <= reached)
        })
    }

    pub fn note_step_back(&mut self, from: u64) {
        (self.watchers.values_mut())
            .for_each(|watcher| watcher.reached = watcher.reached.max(from));
    }

    /// The key has changed, `at` a member's report or by the coordinator's own decision.
    #[inline]
    pub fn spoil(&mut self, key: Fingerprint, at: Option<MemberId>) {
        if self.pairs > 0 {
            for id in self.by_key.get(&key).into_iter().flatten() {
                let watcher = self.watchers.entry(*id).or_default();
                watcher.spoiled |= Watcher::counts(watcher.keys[&key], at);
            }
        }
    }

    pub fn spoil_if(&mut self, at: Option<MemberId>, changed: impl Fn(Fingerprint) -> bool) {
        for watcher in self.watchers.values_mut() {
            let mut keys = watcher.keys.iter();
            watcher.spoiled |= keys.any(|(key, by)| Watcher::counts(*by, at) && changed(*key));
        }
    }
}
