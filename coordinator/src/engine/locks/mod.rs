//! Scripts, their locks and their turns, as a state machine without I/O.

mod explaining;
mod operator;
mod scheduler;
mod stepping;
mod table;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};

use redistinto_proto::{Code, Error, key::quoted, v1};

use self::{
    scheduler::Scheduler,
    table::{Holder, LockTable, Wake},
};
use crate::{
    config::{Config, Limits, OnDeadlock},
    model::{FencingToken, ScriptId, share_is_spent},
};

/// How many ended scripts stay listed.
const RECENT: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It is ready from its arrival.
    File,
    /// It is ready only while it has a statement, and an error does not end it.
    Prompt,
    /// An application's one lock. It takes no turns.
    ClientLock,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Finished,
    /// A statement failed.
    Aborted(Error),
    /// Its client went away or broke the protocol.
    Disconnected(Error),
    Killed,
}

impl Ending {
    pub fn error(&self) -> Option<Error> {
        match self {
            Self::Finished => None,
            Self::Aborted(error) | Self::Disconnected(error) => Some(error.clone()),
            Self::Killed => Some(Code::Killed.error("an operator killed the script")),
        }
    }
}

/// What a GET got.
#[derive(Clone, Debug, PartialEq)]
pub enum Acquired {
    Granted(FencingToken),
    Blocked(v1::Holder),
}

struct Script {
    name: String,
    kind: Kind,
    executed: u64,
    in_statement: bool,
    /// Set when it ends. The record stays until its runner has seen that.
    ending: Option<Ending>,
    /// The series that it is in, if its statements are explained.
    series: Option<u64>,
    /// Why it has the turn, until its next statement's explanation says so.
    turn: Option<Box<v1::Turn>>,
}

/// Scripts whose statements are numbered together.
#[derive(Default)]
struct Series {
    scripts: usize,
    statements: u64,
}

/// How far an operator's step is.
enum Step {
    /// One statement may begin.
    Permitted,
    /// This script's has begun. Its runner explains it when it is done.
    Taken(ScriptId, Option<Box<v1::Explanation>>),
    /// None will.
    Refused,
}

pub struct Scripts {
    scripts: BTreeMap<ScriptId, Script>,
    recent: VecDeque<v1::ScriptInfo>,
    locks: LockTable,
    scheduler: Scheduler,
    paused: bool,
    step: Option<Step>,
    last_stepped: ScriptId,
    series: BTreeMap<u64, Series>,
    arrivals: u64,
    on_deadlock: OnDeadlock,
    keep_locks_on_abort: bool,
    limits: Limits,
    max_lock_bytes: usize,
    woken: Vec<ScriptId>,
}

impl Scripts {
    /// `secret` keeps clients from choosing keys that collide in the lock table.
    pub fn new(config: &Config, epoch: u64, secret: u64) -> Self {
        let mut locks = LockTable::new(epoch, secret);
        for key in &config.blocked_keys {
            let _ = locks.acquire(Holder::Operator, key.as_bytes());
        }
        Self {
            scripts: BTreeMap::new(),
            recent: VecDeque::new(),
            locks,
            scheduler: Scheduler::new(config.scheduler, config.alpha, config.initial_estimate),
            paused: false,
            step: None,
            last_stepped: ScriptId(0),
            series: BTreeMap::new(),
            arrivals: 0,
            on_deadlock: config.on_deadlock,
            keep_locks_on_abort: config.keep_locks_on_abort,
            limits: config.limits.clone(),
            max_lock_bytes: config.allowance().table,
            woken: Vec::new(),
        }
    }

    pub fn is_serial(&self) -> bool {
        self.scheduler.is_serial()
    }

    pub fn arrive(&mut self, name: &str, kind: Kind) -> Result<ScriptId, Error> {
        let limit = self.limits.max_scripts;
        if self.scripts.len() >= limit {
            return Err(Code::Busy.error(format!(
                "{limit} scripts and client locks are open; try again, or see --max-scripts"
            )));
        }
        self.arrivals += 1;
        let id = ScriptId(self.arrivals);
        let name = name
            .char_indices()
            .take_while(|(at, _)| *at < 255)
            .map(|(_, c)| c)
            .collect();
        let script = Script {
            name,
            kind,
            executed: 0,
            in_statement: false,
            ending: None,
            series: None,
            turn: None,
        };
        self.scripts.insert(id, script);
        if kind != Kind::ClientLock {
            self.scheduler.add(id);
        }
        self.set_supplied(id, kind == Kind::File);
        Ok(id)
    }

    /// A script whose client keeps it waiting stands aside, so that it slows only itself.
    pub fn set_supplied(&mut self, id: ScriptId, supplied: bool) {
        self.scheduler.set_aside(id, !supplied);
        if !self.is_blocked(id) {
            self.scheduler.make_ready(id);
        }
        self.wake_choice();
    }

    /// How a script has ended, if it has.
    pub fn ending(&self, id: ScriptId) -> Option<Ending> {
        let script = self.scripts.get(&id);
        script.map_or(Some(Ending::Finished), |script| script.ending.clone())
    }

    /// The scripts that have ended, got a lock or may have the turn, since the last call.
    #[inline]
    pub fn take_woken(&mut self) -> Vec<ScriptId> {
        mem::take(&mut self.woken)
    }

    pub fn is_blocked(&self, id: ScriptId) -> bool {
        self.locks.awaited_by(id).is_some()
    }

    /// Whether a script holds a lock, or waits for one.
    pub fn wants_locks(&self, id: ScriptId) -> bool {
        self.is_blocked(id) || self.locks.held_by(Holder::Script(id)).next().is_some()
    }

    /// Whether a script may run a statement now. If so, it has the turn.
    pub fn claim_turn(&mut self, id: ScriptId) -> bool {
        let Some(script) = self.live(id).filter(|_| !self.is_blocked(id)) else {
            return false;
        };
        if self.paused && self.permitted() != Some(id) {
            return false;
        } else if self.paused || script.series.is_some() {
            self.note_turn(id);
        }
        self.scheduler.claim(id)
    }

    /// Starts a statement of the script that has the turn, and its explanation if anybody wants one.
    pub fn begin_statement(&mut self, id: ScriptId) -> Option<Box<v1::Explanation>> {
        self.scripts.get_mut(&id)?.executed += 1;
        self.scheduler.begin_statement(id);
        self.resume_statement(id)
    }

    /// As [`Self::begin_statement`], for a GET that was handed its lock and so is not run again.
    pub fn resume_statement(&mut self, id: ScriptId) -> Option<Box<v1::Explanation>> {
        let script = self.scripts.get_mut(&id)?;
        script.in_statement = true;
        let (is_explained, turn) = (script.series.is_some(), script.turn.take());
        if self.take_step(id) || is_explained {
            return self.open_explanation(id, turn.map(|turn| *turn));
        }
        None
    }

    pub fn end_statement(&mut self, id: ScriptId) {
        self.scripts
            .entry(id)
            .and_modify(|script| script.in_statement = false);
        self.scheduler.end_statement(id);
        if self.scheduler.running() != Some(id) {
            self.wake_choice();
        }
    }

    /// Takes a lock for a script, or blocks the script until it is woken.
    pub fn acquire(&mut self, id: ScriptId, key: &[u8]) -> Result<Acquired, Error> {
        let kind = self.live(id).ok_or_else(|| no_such_script(id))?.kind;
        if self.locks.grant(key).is_none() {
            self.check_lock_count()?;
        }
        let holder = match self.locks.acquire(Holder::Script(id), key) {
            Ok(token) => return Ok(Acquired::Granted(token)),
            Err(holder) => holder,
        };
        if self.on_deadlock == OnDeadlock::Abort
            && let Some(cycle) = self.locks.cycle_through(id, key)
        {
            return Err(self.deadlock(&cycle, key));
        }
        if self.locks.line(key).len() >= self.limits.max_waiters {
            return Err(Code::Busy.error(format!(
                "{} scripts wait for key {} already; try again, or see --max-waiters",
                self.limits.max_waiters,
                quoted(key)
            )));
        }
        let retries = self.is_serial() && kind != Kind::ClientLock;
        self.locks
            .wait(id, key, if retries { Wake::Retry } else { Wake::Handover });
        self.scheduler.withdraw(id);
        self.end_statement(id);
        Ok(Acquired::Blocked(self.describe_holder(holder)))
    }

    /// Gives up the place in line of a GET that failed when it was tried again.
    pub fn stop_waiting(&mut self, id: ScriptId) {
        let woken = self.locks.stop_waiting(id);
        self.wake(woken);
    }

    /// The token of a lock that the script holds, and whether the value was replaced under it.
    pub fn held(&self, id: ScriptId, key: &[u8]) -> Option<(FencingToken, bool)> {
        let grant = self
            .locks
            .grant(key)
            .filter(|grant| grant.holder == Holder::Script(id))?;
        Some((grant.token, grant.replaced))
    }

    /// Gives the script that this wakes.
    pub fn release(&mut self, id: ScriptId, key: &[u8]) -> Option<ScriptId> {
        self.held(id, key)?;
        let woken = self.locks.release(key);
        self.wake(woken);
        woken
    }

    pub fn value_replaced(&mut self, key: &[u8]) {
        self.locks.set_replaced(key, true);
    }

    /// The holder has seen that the key has no value, and may write it afresh.
    pub fn saw_missing(&mut self, id: ScriptId, key: &[u8]) {
        if self.held(id, key).is_some() {
            self.locks.set_replaced(key, false);
        }
    }

    pub fn held_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.locks.held_keys().map(|key| &**key)
    }

    /// Refuses a plain write to a held key, and a write under a grant that is over.
    #[inline]
    pub fn check_write(&self, key: &[u8], fence: Option<FencingToken>) -> Result<(), Error> {
        match (self.locks.grant(key), fence) {
            (None, None) => Ok(()),
            (Some(grant), Some(token)) if grant.token == token => Ok(()),
            (Some(grant), None) => Err(self.locked(key, grant.holder)),
            (_, Some(token)) => Err(Code::KeyNotLocked.error(format!(
                "the lock on key {} with fencing token {} is not held any more; take it again",
                quoted(key),
                token.0
            ))),
        }
    }

    /// Ends a script, unless it has ended, and passes its locks on.
    pub fn end(&mut self, id: ScriptId, ending: Ending) {
        let Some(script) = self.live(id) else { return };
        let keep = self.keep_locks_on_abort && matches!(ending, Ending::Aborted(_));
        let listed = script.kind != Kind::ClientLock || ending == Ending::Killed;
        let estimate = self.scheduler.estimate(id);
        self.scheduler.remove(id);
        let woken = self.locks.remove(id, keep);
        self.scripts
            .entry(id)
            .and_modify(|script| script.ending = Some(ending));
        if listed {
            if self.recent.len() == RECENT {
                self.recent.pop_front();
            }
            let info = self.describe(id, &self.scripts[&id]);
            self.recent.push_back(v1::ScriptInfo { estimate, ..info });
        }
        self.woken.push(id);
        self.wake(woken);
    }

    /// Ends a script as [`Self::end`] does, and drops its record. Gives how it really ended.
    pub fn depart(&mut self, id: ScriptId, ending: Ending) -> Ending {
        self.end(id, ending.clone());
        let Some(script) = self.scripts.remove(&id) else {
            return ending;
        };
        script.series.inspect(|series| self.leave_series(*series));
        script.ending.unwrap_or(ending)
    }

    fn live(&self, id: ScriptId) -> Option<&Script> {
        self.scripts
            .get(&id)
            .filter(|script| script.ending.is_none())
    }

    fn wake(&mut self, woken: impl IntoIterator<Item = ScriptId>) {
        for id in woken {
            self.scheduler.wake(id);
            self.woken.push(id);
        }
        self.wake_choice();
    }

    fn wake_choice(&mut self) {
        let choice = match self.paused {
            true => self.permitted(),
            false => self.scheduler.choice(),
        };
        self.woken.extend(choice);
    }

    fn check_lock_count(&self) -> Result<(), Error> {
        let limit = self.limits.max_locks;
        if self.locks.len() >= limit {
            return Err(Code::Busy.error(format!(
                "{limit} locks are held; release some, or see --max-locks"
            )));
        } else if self.locks.bytes() >= self.max_lock_bytes {
            return Err(share_is_spent("locks"));
        }
        Ok(())
    }
}

fn no_such_script(id: ScriptId) -> Error {
    Code::NoSuchScript.error(format!(
        "no running script has id {id}; `admin scripts` lists them"
    ))
}
