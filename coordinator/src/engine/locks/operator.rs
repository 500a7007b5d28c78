//! What an operator sees of scripts and locks, and does to them.

use std::collections::BTreeSet;

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    key::{printable, quoted},
    v1,
};

use super::{Ending, Kind, Script, Scripts, no_such_script, table::Holder};
use crate::model::ScriptId;

/// The most keys that are listed for one script.
const LISTED_HOLDS: usize = 10_000;

/// The most ended scripts in an excerpt, and the most keys or waiters in each of its rows.
const EXCERPTED: usize = 8;

/// The most members of a cycle that a message names.
const NAMED_IN_CYCLE: usize = 32;

impl Scripts {
    pub fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
        self.woken.extend(self.scripts.keys());
    }

    pub fn block(&mut self, key: &[u8]) -> Result<(), Error> {
        self.check_lock_count()?;
        let taken = self.locks.acquire(Holder::Operator, key);
        taken.map(drop).map_err(|holder| self.locked(key, holder))
    }

    pub fn unblock(&mut self, key: &[u8]) -> Result<(), Error> {
        match self.locks.grant(key).map(|grant| grant.holder) {
            Some(Holder::Operator) => {
                let woken = self.locks.release(key);
                self.wake(woken);
                Ok(())
            }
            Some(holder) => Err(self.locked(key, holder)),
            None => Ok(()),
        }
    }

    pub fn kill(&mut self, id: ScriptId) -> Result<v1::ScriptInfo, Error> {
        self.live(id).ok_or_else(|| no_such_script(id))?;
        self.end(id, Ending::Killed);
        Ok(self.recent.back().cloned().unwrap_or_default())
    }

    pub fn lock_status(&self, key: &[u8]) -> v1::LockStatus {
        v1::LockStatus {
            key: Bytes::copy_from_slice(key),
            holder: self.holder_of(key),
            waiters: self.locks.line(key).map(|id| id.0).collect(),
        }
    }

    pub fn deadlocks(&self) -> v1::DeadlockList {
        let cycle = |ids: Vec<ScriptId>| v1::Cycle {
            scripts: ids.iter().map(|id| id.0).collect(),
        };
        v1::DeadlockList {
            deadlocks: self.locks.cycles().into_iter().map(cycle).collect(),
        }
    }

    pub fn list(&self) -> v1::ScriptList {
        let live = self
            .scripts
            .iter()
            .filter(|(_, script)| script.ending.is_none());
        let live = live.map(|(id, script)| self.describe(*id, script));
        let mut scripts: Vec<_> = self.recent.iter().cloned().chain(live).collect();
        scripts.sort_by_key(|script| script.id);
        v1::ScriptList {
            scripts,
            paused: self.paused,
            scheduler: self.scheduler.policy().to_string(),
        }
    }

    /// The `limit` oldest open scripts and a few that ended, and about as many locks, those that
    /// these scripts wait for first. Its size has a bound, since it is asked for again and again.
    pub fn excerpt(&self, limit: usize) -> (v1::ScriptList, Vec<v1::LockStatus>) {
        let mut open: Vec<_> = (self.scripts.iter())
            .filter(|(_, script)| script.ending.is_none())
            .collect();
        open.sort_by_key(|(id, _)| id.0);
        open.truncate(limit);
        let awaited = open
            .iter()
            .filter_map(|(id, _)| self.locks.awaited_by(**id));
        let keys: BTreeSet<_> = awaited.chain(self.locks.held_keys().take(limit)).collect();
        let mut locks: Vec<_> = keys.into_iter().map(|key| self.lock_status(key)).collect();
        locks.sort_by_key(|lock| lock.waiters.is_empty());
        (locks.iter_mut()).for_each(|lock| lock.waiters.truncate(EXCERPTED));

        let ended = self.recent.iter().rev().take(EXCERPTED).cloned();
        let open = open
            .into_iter()
            .map(|(id, script)| self.describe(*id, script));
        let mut scripts: Vec<_> = open.chain(ended).collect();
        (scripts.iter_mut()).for_each(|script| script.holds.truncate(EXCERPTED));
        let list = v1::ScriptList {
            scripts,
            paused: self.paused,
            scheduler: self.scheduler.policy().to_string(),
        };
        (list, locks)
    }

    /// How many scripts are open, how many of them are blocked, and how many keys are locked.
    pub fn sizes(&self) -> (usize, usize, usize) {
        let blocked = self
            .scripts
            .keys()
            .filter(|id| self.is_blocked(**id))
            .count();
        (self.scripts.len(), blocked, self.locks.len())
    }

    pub(super) fn describe(&self, id: ScriptId, script: &Script) -> v1::ScriptInfo {
        let awaited = self.locks.awaited_by(id);
        let runs = match script.kind {
            Kind::ClientLock => true,
            _ if self.is_serial() => self.scheduler.running() == Some(id),
            kind => script.in_statement || kind == Kind::File && !self.paused,
        };
        let state = match &script.ending {
            Some(Ending::Finished) => "finished",
            Some(Ending::Killed) => "killed",
            Some(_) => "aborted",
            None if awaited.is_some() => "blocked",
            None if runs => "running",
            None => "ready",
        };
        let holds = self.locks.held_by(Holder::Script(id)).take(LISTED_HOLDS);
        v1::ScriptInfo {
            id: id.0,
            name: script.name.clone(),
            state: state.into(),
            waiting_for: awaited.map(|key| Bytes::copy_from_slice(key)),
            holds: holds.map(|key| Bytes::copy_from_slice(key)).collect(),
            estimate: self.scheduler.estimate(id),
            waiting_on: awaited.and_then(|key| self.holder_of(key)),
            executed: script.executed,
            error: script
                .ending
                .as_ref()
                .and_then(Ending::error)
                .map(Into::into),
        }
    }

    fn holder_of(&self, key: &[u8]) -> Option<v1::Holder> {
        self.locks
            .grant(key)
            .map(|grant| self.describe_holder(grant.holder))
    }

    pub(super) fn describe_holder(&self, holder: Holder) -> v1::Holder {
        match holder {
            Holder::Operator => v1::Holder {
                script_id: None,
                name: "operator".into(),
            },
            Holder::Script(id) => v1::Holder {
                script_id: Some(id.0),
                name: self.scripts[&id].name.clone(),
            },
        }
    }

    fn title(&self, id: ScriptId) -> String {
        format!(
            "script {id} ({})",
            printable(self.scripts[&id].name.as_bytes())
        )
    }

    pub(super) fn locked(&self, key: &[u8], holder: Holder) -> Error {
        let key = quoted(key);
        Code::KeyLocked.error(match holder {
            Holder::Operator => {
                format!("key {key} is held by the operator; `admin unblock` frees it")
            }
            Holder::Script(id) => format!(
                "key {key} is held by {} until its STORE or its end; `admin kill {id}` ends it",
                self.title(id)
            ),
        })
    }

    /// The error for the first of `cycle`, which asked for `key`.
    pub(super) fn deadlock(&self, cycle: &[ScriptId], key: &[u8]) -> Error {
        let holders = cycle.iter().cycle().skip(1);
        let steps = cycle
            .iter()
            .zip(holders)
            .take(NAMED_IN_CYCLE)
            .map(|(waiter, holder)| {
                let key = self.locks.awaited_by(*waiter).map_or(key, |key| key);
                format!(
                    "{} waits for {}, held by {}",
                    self.title(*waiter),
                    quoted(key),
                    self.title(*holder)
                )
            });
        Code::Deadlock.error(format!(
            "waiting would close a cycle of {} scripts: {}; have all scripts take their keys in \
             the same order",
            cycle.len(),
            steps.collect::<Vec<_>>().join("; ")
        ))
    }
}
