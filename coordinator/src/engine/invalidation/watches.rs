//! Who watches which key, for a transaction that must not run if one has changed.
//!
//! A watch begins at its place in its instance's queue. So what that instance reports before it
//! answers the watch came earlier, and does not count.

use redistinto_proto::{Code, Error};

use crate::model::{Fingerprint, Map, MemberId, SessionId};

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
    by_key: Map<Fingerprint, Vec<SessionId>>,
    watchers: Map<SessionId, Watcher>,
    pairs: usize,
    limit: usize,
}

impl Watches {
    pub fn new(limit: usize) -> Self {
        Self {
            by_key: Map::default(),
            watchers: Map::default(),
            pairs: 0,
            limit,
        }
    }

    pub fn check_room(&self, keys: usize) -> Result<(), Error> {
        let limit = self.limit;
        if self.pairs + keys <= limit {
            return Ok(());
        }
        Err(Code::Busy.error(format!(
            "at most {limit} keys can be watched; see --max-tracked-keys"
        )))
    }

    /// Tells whether the key is new to the session.
    pub fn add(&mut self, id: SessionId, key: Fingerprint, awaited: Option<MemberId>) -> bool {
        let keys = &mut self.watchers.entry(id).or_default().keys;
        let is_new = keys.try_insert(key, awaited).is_ok();
        if is_new {
            self.by_key.entry(key).or_default().push(id);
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
            self.by_key.entry(key).and_replace_entry_with(|_, mut ids| {
                ids.retain(|other| *other != id);
                Some(ids).filter(|ids| !ids.is_empty())
            });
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
