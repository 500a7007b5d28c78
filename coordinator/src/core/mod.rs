//! The coordinator's decisions, as one state machine without I/O.
//!
//! Commands enter in one total order and join their instances' queues in that order. Instances run
//! their queues in order too, so whatever is submitted in one call is isolated from other clients,
//! across instances, with no further locking.

mod absences;
mod admission;
mod answers;
mod counters;
mod directory;
mod dispatch;
mod journal;
mod link;
mod members;
mod membership;
mod mounts;
mod moves;
mod observers;
mod placement;
mod read_cache;
mod rejoin;
mod rounds;
mod routing;
mod scans;
mod sessions;
mod spanning;
#[cfg(test)]
mod tests;

use std::{sync::Arc, task::Waker, time::Instant};

use hashbrown::{HashMap, HashSet};
use redistinto_proto::{
    Error,
    wire::{Action, Answer, Op},
};

use self::{
    absences::Absences,
    directory::Directory,
    dispatch::Dispatch,
    journal::Journal,
    members::Members,
    observers::{Trackers, Watches},
    placement::Placement,
    read_cache::ReadCache,
    rejoin::Contests,
    rounds::Round,
    routing::Displaced,
    scans::Lineup,
    sessions::Sessions,
};
pub use self::{
    absences::Missed,
    counters::{Counters, LATENCY_BOUNDS},
    directory::{Fingerprint, Fingerprinter},
    members::MemberId,
    membership::{Departure, Rival, TICK},
    read_cache::CacheCounters,
    routing::no_instances,
    sessions::{Delivery, SessionId},
};
use crate::{
    Config,
    budget::Budget,
    scripts::{FencingToken, Scripts},
    state::{Change, Roster, Saved},
};

/// What every front asks of the core. Each command gets exactly one answer.
#[derive(Clone, Copy, Debug)]
pub struct Command<'a> {
    pub op: Op<'a>,
    key: Fingerprint,
    /// The grant under which it writes, if any.
    pub fence: Option<FencingToken>,
    /// Whether the session is told when the key that it reads next changes.
    pub track: bool,
    pub bypass_cache: bool,
}

impl Fingerprinter {
    /// A plain command. Fronts make these before they take the core, and so hash in parallel.
    #[inline]
    pub fn command<'a>(&self, key: &'a [u8], action: Action<'a>) -> Command<'a> {
        Command {
            op: Op::new(key, action),
            key: self.of(key),
            fence: None,
            track: false,
            bypass_cache: false,
        }
    }
}

/// The time, as both clocks have it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub unix_millis: u64,
}

pub struct Core {
    pub scripts: Scripts,
    config: Arc<Config>,
    budget: Budget,
    fingerprinter: Fingerprinter,
    roster: Roster,
    members: Members,
    lineup: Lineup,
    directory: Directory,
    dispatch: Dispatch,
    placement: Placement,
    sessions: Sessions,
    absences: Absences,
    journal: Journal,
    trackers: Trackers,
    watches: Watches,
    cache: ReadCache,
    counters: Counters,
    contests: Contests,
    round: Option<Round>,
    /// Keys that are being written elsewhere because their instance is down.
    displaced: HashMap<Fingerprint, Displaced>,
    /// The sizes that unanswered appends lead to.
    growing: HashMap<Fingerprint, u64>,
    /// Keys that a drain is moving. Writes to them wait.
    moving: HashSet<Fingerprint>,
    /// Sessions that wait for something other than their own answers.
    parked: HashSet<SessionId>,
    /// Whether some link may be backed up, so that admission has to look.
    congested: bool,
    /// Ticks since the start, while it still waits for the members that it knew.
    starting: Option<u32>,
    /// With etcd, until when no other coordinator can lead.
    lease: Option<Instant>,
    attachments: u64,
    /// Ticks since a member last left a mount point for another, or since the start.
    since_mount_left: u32,
    unix_millis: u64,
}

impl Core {
    pub fn new(config: Arc<Config>, budget: Budget, mut saved: Saved) -> Self {
        let mut members = Members::default();
        for (name, &id) in &saved.roster.members {
            members.insert(id, name.clone(), config.entries);
        }
        let missed = |(_, id)| (id, saved.absences.remove(&id).unwrap_or_default());
        let away = saved.roster.absentees().map(missed).collect();
        let limits = &config.limits;
        Self {
            scripts: Scripts::new(&config, saved.roster.epoch),
            budget,
            fingerprinter: Fingerprinter::new(saved.roster.hash_key),
            lineup: Lineup::first(saved.roster.epoch),
            starting: (!saved.roster.members.is_empty()).then_some(0),
            roster: saved.roster,
            members,
            directory: Directory::default(),
            dispatch: Dispatch::default(),
            placement: Placement::new(config.distribution),
            sessions: Sessions::default(),
            absences: Absences::new(away, limits.max_absence_keys),
            journal: Journal::default(),
            trackers: Trackers::new(limits.max_tracked_keys),
            watches: Watches::new(limits.max_tracked_keys),
            cache: ReadCache::new(config.read_cache),
            counters: Counters::default(),
            contests: Contests::default(),
            round: None,
            displaced: HashMap::new(),
            growing: HashMap::new(),
            moving: HashSet::new(),
            parked: HashSet::new(),
            congested: false,
            lease: None,
            attachments: 0,
            since_mount_left: 0,
            unix_millis: 0,
            config,
        }
    }

    pub fn open_session(&mut self) -> SessionId {
        self.counters.sessions += 1;
        self.sessions.open()
    }

    pub fn close_session(&mut self, session: SessionId) {
        self.unwatch(session);
        self.parked.remove(&session);
        self.sessions.close(session);
    }

    /// Hands over a session's answers that are ready. `waker` is woken when there are more, or
    /// when commands that had to wait can be tried again.
    #[inline]
    pub fn take(&mut self, session: SessionId, waker: &Waker, deliver: impl FnMut(Delivery)) {
        if let Some(latency) = self.sessions.take(session, deliver) {
            self.counters.observe(latency);
        }
        self.sessions.register(session, waker);
    }

    /// The next changes to save, or else `waker` is woken when there are some.
    pub fn next_changes(&mut self, waker: &Waker) -> Option<Vec<Change>> {
        self.journal.next_batch(waker)
    }

    /// Gives the session an answer once all changes so far are saved, or saving has failed.
    pub fn await_saving(&mut self, session: SessionId) {
        self.answer_now(session, Answer::Missing, false);
    }

    pub fn saving_failure(&self) -> Option<Error> {
        self.journal.failure().cloned()
    }

    pub fn counters(&self) -> (Counters, CacheCounters) {
        (self.counters.clone(), self.cache.counters())
    }

    /// How many keys and how many sessions it knows.
    pub fn sizes(&self) -> (usize, usize) {
        (self.directory.len(), self.sessions.len())
    }

    /// A key's value has changed, or is about to: no copy of it may be used any more.
    #[inline]
    fn outdate(&mut self, key: Fingerprint) {
        self.cache.remove(key);
        self.trackers.invalidate(key, &mut self.sessions);
    }

    /// The values of the members that `affected` picks are gone or out of reach.
    fn outdate_all(&mut self, affected: impl Fn(MemberId) -> bool) {
        self.cache.clear();
        self.trackers.invalidate_all(&mut self.sessions);
        let directory = &self.directory;
        self.watches
            .spoil_if(|key| directory.get(key).is_some_and(|slot| affected(slot.member)));
    }
}
