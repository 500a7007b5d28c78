//! Clients that want to know when a key changes: those that cache it, and those that WATCH it.

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use redistinto_proto::{Code, Error, wire::Answer};

use super::{Command, Core, Fingerprint, Now, SessionId, link::Purpose, sessions::Sessions};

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
    /// The soonest of its keys' deadlines, since an instance reports an expiry a little late.
    deadline: Option<u64>,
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

    fn watch(&mut self, id: SessionId, keys: &[Fingerprint]) -> Result<(), Error> {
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

    pub fn note_deadline(&mut self, id: SessionId, answer: &Answer) {
        if let (Some(watcher), Answer::Number(deadline @ 0..)) =
            (self.watchers.get_mut(&id), answer)
        {
            watcher.deadline = Some(watcher.deadline.unwrap_or(u64::MAX).min(*deadline as u64));
        }
    }

    fn end(&mut self, id: SessionId) -> Watcher {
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
        watcher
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

impl Core {
    /// Watches the keys of admitted commands that ask for their deadlines. The session gets one
    /// answer, once those are known.
    pub fn watch(&mut self, session: SessionId, questions: &[Command]) -> Result<(), Error> {
        questions
            .iter()
            .try_for_each(|question| self.check_key(question.op.key))?;
        let keys = Vec::from_iter(questions.iter().map(|question| question.key));
        self.watches.watch(session, &keys)?;
        let holder = |question: &Command| {
            let member = self.directory.get(question.key)?.member;
            self.members[member].is_up().then_some(member)
        };
        let asked = Vec::from_iter(questions.iter().filter_map(|q| Some((holder(q)?, q))));
        let ticket = self.sessions.reserve(session, asked.len() as u32 + 1, 0);
        for (member, question) in asked {
            self.send(member, &question.op, Purpose::Watch(session), Some(ticket));
        }
        self.complete(ticket, Answer::Number(0), false);
        Ok(())
    }

    /// Ends a session's watch, and tells whether a watched key has changed or expired. An
    /// unanswered write counts as a change, so the session first awaits its own.
    pub fn end_watch(&mut self, session: SessionId, now: Now) -> bool {
        let watcher = self.watches.end(session);
        let slots = watcher.keys.iter().map(|key| self.directory.get(*key));
        watcher.spoiled
            || watcher.deadline.is_some_and(|at| at <= now.unix_millis)
            || slots.flatten().any(|slot| slot.is_being_written())
    }

    pub fn unwatch(&mut self, session: SessionId) {
        self.watches.end(session);
    }
}
