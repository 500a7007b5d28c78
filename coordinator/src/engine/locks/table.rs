//! The lock table: who holds each key, and who waits for it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use crate::model::{FencingToken, Map, ScriptId, Set, ShardedMap};

pub type Key = Arc<[u8]>;

/// A token has the epoch above this many bits that count grants.
const GRANT_BITS: u32 = 40;

/// What a lock takes beside its key.
const LOCK_OVERHEAD: usize = 144;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Holder {
    Operator,
    Script(ScriptId),
}

#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub holder: Holder,
    pub token: FencingToken,
    /// Whether the value was replaced since the holder last read it.
    pub replaced: bool,
}

/// What a release does for a waiter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// It gets the lock.
    Handover,
    /// It leaves the line, and asks again.
    Retry,
}

#[derive(Default)]
struct Lock {
    grant: Option<Grant>,
    line: VecDeque<ScriptId>,
}

struct Wait {
    key: Key,
    /// When it first asked. It keeps this place in line if it has to wait again.
    since: u64,
    wake: Wake,
    /// Whether it has left the line to retry.
    woken: bool,
}

pub struct LockTable {
    locks: ShardedMap<Key, Lock>,
    bytes: usize,
    holdings: Map<Holder, BTreeMap<FencingToken, Key>>,
    waits: Map<ScriptId, Wait>,
    last_token: u64,
    waits_begun: u64,
}

impl LockTable {
    pub fn new(epoch: u64, secret: u64) -> Self {
        Self {
            locks: ShardedMap::with_seed(secret),
            bytes: 0,
            holdings: Map::default(),
            waits: Map::default(),
            last_token: epoch << GRANT_BITS,
            waits_begun: 0,
        }
    }

    /// How many keys are held or waited for.
    pub fn len(&self) -> usize {
        self.locks.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn grant(&self, key: &[u8]) -> Option<Grant> {
        self.locks.get(key)?.grant
    }

    pub fn set_replaced(&mut self, key: &[u8], replaced: bool) {
        if let Some(Lock {
            grant: Some(grant), ..
        }) = self.locks.get_mut(key)
        {
            grant.replaced = replaced;
        }
    }

    pub fn held_keys(&self) -> impl Iterator<Item = &Key> {
        self.holdings.values().flat_map(BTreeMap::values)
    }

    /// In the order that they were taken.
    pub fn held_by(&self, holder: Holder) -> impl Iterator<Item = &Key> {
        self.holdings
            .get(&holder)
            .into_iter()
            .flat_map(BTreeMap::values)
    }

    pub fn line(&self, key: &[u8]) -> impl ExactSizeIterator<Item = ScriptId> {
        let line = self.locks.get(key).map(|lock| lock.line.iter());
        line.unwrap_or_default().copied()
    }

    /// The key in whose line a script stands.
    pub fn awaited_by(&self, script: ScriptId) -> Option<&Key> {
        self.waits
            .get(&script)
            .filter(|wait| !wait.woken)
            .map(|wait| &wait.key)
    }

    /// Takes a free lock, or finds that `holder` has it. Otherwise gives who does.
    pub fn acquire(&mut self, holder: Holder, key: &[u8]) -> Result<FencingToken, Holder> {
        match self.grant(key) {
            Some(grant) if grant.holder == holder => Ok(grant.token),
            Some(grant) => Err(grant.holder),
            None => Ok(self.give(holder, key.into())),
        }
    }

    /// Puts a script in line for a key that another holds.
    pub fn wait(&mut self, script: ScriptId, key: &[u8], wake: Wake) {
        self.waits_begun += 1;
        let since = self
            .waits
            .get(&script)
            .map_or(self.waits_begun, |wait| wait.since);
        let is_earlier = |other: &ScriptId| self.waits[other].since < since;
        let place = (self.locks.get(key)).map_or(0, |lock| lock.line.partition_point(is_earlier));
        self.lock(key.into()).line.insert(place, script);
        self.waits.insert(
            script,
            Wait {
                key: key.into(),
                since,
                wake,
                woken: false,
            },
        );
    }

    /// Frees a key, whoever holds it. Gives the waiter that this wakes.
    pub fn release(&mut self, key: &[u8]) -> Option<ScriptId> {
        self.revoke(key);
        self.wake_first(key)
    }

    /// Takes a script out of its line. If it was woken and now never asks, the next is woken in its
    /// place, and is given.
    pub fn stop_waiting(&mut self, script: ScriptId) -> Option<ScriptId> {
        let wait = self.waits.remove(&script)?;
        let lock = self.locks.get_mut(&wait.key)?;
        lock.line.retain(|other| *other != script);
        match lock.grant {
            None if wait.woken || lock.line.is_empty() => self.wake_first(&wait.key),
            _ => None,
        }
    }

    /// Takes a script out of its line, and frees its keys or passes them to the operator. Gives the
    /// waiters that this wakes.
    pub fn remove(&mut self, script: ScriptId, to_operator: bool) -> Vec<ScriptId> {
        let mut woken = Vec::from_iter(self.stop_waiting(script));
        for key in self
            .holdings
            .remove(&Holder::Script(script))
            .unwrap_or_default()
            .into_values()
        {
            if to_operator {
                self.give(Holder::Operator, key);
            } else {
                woken.extend(self.release(&key));
            }
        }
        woken
    }

    /// The cycle that would close if `script` waited for `key`, starting with that script.
    pub fn cycle_through(&self, script: ScriptId, key: &[u8]) -> Option<Vec<ScriptId>> {
        let mut cycle = vec![script];
        let mut next = self.script_holding(key)?;
        // The chain may run into a cycle that this script is not part of.
        while next != script && cycle.len() <= self.waits.len() + 1 {
            cycle.push(next);
            next = self.blocker(next)?;
        }
        (next == script).then_some(cycle)
    }

    /// All cycles, each from its lowest id, in the order of those.
    pub fn cycles(&self) -> Vec<Vec<ScriptId>> {
        let (mut seen, mut cycles) = (Set::default(), Vec::new());
        for &start in self.waits.keys() {
            let chain = std::iter::successors(Some(start), |script| self.blocker(*script));
            let mut path: Vec<_> = chain.take_while(|script| seen.insert(*script)).collect();
            let back_to = path.last().and_then(|last| self.blocker(*last));
            if let Some(first) = path.iter().position(|script| Some(*script) == back_to) {
                let mut cycle = path.split_off(first);
                let lowest = (0..cycle.len()).min_by_key(|index| cycle[*index]);
                cycle.rotate_left(lowest.unwrap_or(0));
                cycles.push(cycle);
            }
        }
        cycles.sort();
        cycles
    }

    fn blocker(&self, script: ScriptId) -> Option<ScriptId> {
        self.script_holding(self.awaited_by(script)?)
    }

    fn script_holding(&self, key: &[u8]) -> Option<ScriptId> {
        match self.grant(key)?.holder {
            Holder::Script(script) => Some(script),
            Holder::Operator => None,
        }
    }

    fn lock(&mut self, key: Key) -> &mut Lock {
        let bytes = LOCK_OVERHEAD + key.len();
        self.locks.get_or_insert_with(key, || {
            self.bytes += bytes;
            Lock::default()
        })
    }

    fn give(&mut self, holder: Holder, key: Key) -> FencingToken {
        self.last_token += 1;
        let token = FencingToken(self.last_token);
        if let Holder::Script(script) = holder {
            self.waits.remove(&script);
        }
        self.holdings
            .entry(holder)
            .or_default()
            .insert(token, key.clone());
        self.lock(key).grant = Some(Grant {
            holder,
            token,
            replaced: false,
        });
        token
    }

    fn revoke(&mut self, key: &[u8]) {
        if let Some(grant) = self.locks.get_mut(key).and_then(|lock| lock.grant.take())
            && let Some(keys) = self.holdings.get_mut(&grant.holder)
        {
            keys.remove(&grant.token);
        }
    }

    fn wake_first(&mut self, key: &[u8]) -> Option<ScriptId> {
        let lock = self.locks.get_mut(key)?;
        let first = lock.line.pop_front();
        if lock.line.is_empty() {
            self.locks.remove(key);
            self.bytes -= LOCK_OVERHEAD + key.len();
        }
        let wait = self.waits.get_mut(&first?)?;
        wait.woken = true;
        if wait.wake == Wake::Handover {
            let key = wait.key.clone();
            self.give(Holder::Script(first?), key);
        }
        first
    }
}
