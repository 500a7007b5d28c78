//! The one place where the engine's parts meet. `request` is the path of a request, and the other
//! modules are its side roads.

mod all_keys;
mod backup;
mod checks;
mod completion;
mod copies;
mod explaining;
mod gated;
mod members;
mod read_cache;
mod request;
mod watch;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use redistinto_store::CacheCounters;

pub use self::{
    checks::check_bounds,
    gated::{Committed, Entry, Writes},
};
use super::{
    conflicts::Conflicts,
    counters::Counters,
    directory::Directory,
    explanations::Explanations,
    gates::Gates,
    invalidation::{Invalidation, Listeners},
    links::Links,
    locks::Scripts,
    membership::Membership,
    placement::Placement,
    sessions::Sessions,
};
use crate::{
    model::{
        Allowance, Attachment, Delivery, Fingerprinter, Litter, Map, MemberId, Now, Saved,
        ScriptId, SessionId,
    },
    settings::Settings,
};

/// Something that the runtime must do, or let go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// It has answers, or may now submit what had to wait.
    Session(SessionId),
    /// It has ended, got a lock, or may have the turn.
    Script(ScriptId),
    /// It has a message to send.
    Link(Attachment),
    /// Its streams are to be closed.
    Detached(Attachment),
    /// There are operations to dispatch.
    Dispatch,
    /// There is a change to save.
    Save,
}

/// The backup that is under way. An instance keeps old values for no more than one.
struct Backup {
    session: SessionId,
    /// Those that were sent the marker.
    members: Vec<MemberId>,
    read_at: Duration,
}

/// What a transaction finds of the keys that its session watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watched {
    Unchanged,
    Changed,
    /// An instance has yet to say. The session is woken when it may have.
    Undecided,
}

pub struct Router {
    pub scripts: Scripts,
    pub(super) config: Arc<Settings>,
    pub(super) fingerprinter: Fingerprinter,
    pub(super) sessions: Sessions,
    pub(super) gates: Gates,
    pub(super) directory: Directory,
    pub(super) conflicts: Conflicts,
    pub(super) placement: Placement,
    pub(super) membership: Membership,
    pub(super) links: Links,
    pub(super) invalidation: Invalidation,
    pub(super) counters: Counters,
    pub(super) explanations: Explanations,
    backup: Option<Backup>,
    /// When each member last finished a dump that a client asked for.
    saved_at: Map<MemberId, u64>,
    now: Now,
    /// With etcd, until when no other coordinator can lead.
    lease: Option<Duration>,
    allowance: Allowance,
    /// The bytes that the fronts hold for clients, and whether that has just refused one.
    queued_bytes: usize,
    over_budget: bool,
}

impl Router {
    pub(super) fn new(config: Arc<Settings>, saved: Saved) -> Self {
        let fingerprinter = Fingerprinter::new(saved.roster.hash_key);
        Self {
            scripts: Scripts::new(&config, saved.roster.epoch, fingerprinter.of(b"").bits()),
            fingerprinter,
            sessions: Sessions::default(),
            gates: Gates::default(),
            directory: Directory::default(),
            conflicts: Conflicts::default(),
            placement: Placement::new(config.distribution),
            membership: Membership::new(config.clone(), saved),
            links: Links::new(config.memory_bound()),
            invalidation: Invalidation::new(&config),
            counters: Counters::default(),
            explanations: Explanations::new(config.entries),
            backup: None,
            saved_at: Map::default(),
            now: Now::default(),
            lease: None,
            allowance: config.allowance(),
            queued_bytes: 0,
            over_budget: false,
            config,
        }
    }

    /// Begins a turn. Time stands still until the next.
    #[inline]
    pub fn begin_turn(&mut self, now: Now, queued_bytes: usize) {
        if now.unix_millis < self.now.unix_millis {
            (self.invalidation.watches).note_step_back(self.now.unix_millis);
        }
        (self.now, self.queued_bytes) = (now, queued_bytes);
        self.invalidation.cache.set_time(now.unix_millis);
        self.links.set_time(now.unix_millis);
    }

    /// Ends a turn, and tells what it has made possible.
    #[inline]
    pub fn end_turn(&mut self, mut wake: impl FnMut(Wake)) {
        self.gates.wake(None, |id| self.sessions.wake(id));
        self.sessions.take_woken(|id| wake(Wake::Session(id)));
        (self.scripts.take_woken().into_iter()).for_each(|id| wake(Wake::Script(id)));
        while let Some(id) = self.links.take_woken() {
            wake(Wake::Link(id));
        }
        while let Some(id) = self.links.take_ended() {
            wake(Wake::Detached(id));
        }
        if self.links.take_needs_dispatch() {
            wake(Wake::Dispatch);
        }
        if self.membership.journal().needs_saving() {
            wake(Wake::Save);
        }
    }

    /// Whether a client was refused because of what others have waiting, since the last call.
    #[inline]
    pub fn take_over_budget(&mut self) -> bool {
        std::mem::take(&mut self.over_budget)
    }

    /// The memory that requests take here, from when they are submitted until their answers are taken.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.sessions.held_bytes() + self.links.held_bytes() + self.explanations.held_bytes()
    }

    pub fn take_litter(&mut self) -> Litter {
        std::mem::take(&mut self.invalidation.litter)
    }

    /// Frees a few of the directory's outdated slots. Tells whether there are more.
    pub fn sweep(&mut self) -> bool {
        self.directory.sweep();
        self.directory.is_sweeping()
    }

    pub fn now(&self) -> Now {
        self.now
    }

    pub fn set_lease(&mut self, until: Duration) {
        self.lease = Some(until);
        self.gates.note_change();
    }

    /// Whether no other coordinator can be leading.
    #[inline]
    pub fn is_leading(&self) -> bool {
        self.lease.is_none_or(|until| self.now.monotonic < until)
    }

    /// Whether it leads, and has stopped waiting for its members.
    #[inline]
    pub fn is_serving(&self) -> bool {
        !self.membership.is_starting() && self.is_leading()
    }

    pub fn open_session(&mut self) -> SessionId {
        self.counters.sessions += 1;
        self.sessions.open()
    }

    pub fn close_session(&mut self, session: SessionId) {
        self.unwatch(session);
        self.leave(session);
        self.end_backup(session);
        self.explanations.take(session);
        self.invalidation.trackers.close(session);
        self.sessions.close(session);
    }

    /// Hands over a session's answers that are ready, in the order of its commands.
    #[inline]
    pub fn take(&mut self, session: SessionId, deliver: impl FnMut(Delivery)) {
        if let Some(since) = self.sessions.take(session, deliver) {
            (self.counters).observe(self.now.monotonic.saturating_sub(since));
        }
    }

    pub fn counters(&self) -> (Counters, CacheCounters) {
        (self.counters.clone(), self.invalidation.cache.counters())
    }

    /// How many keys and how many sessions it knows.
    pub fn sizes(&self) -> (usize, usize) {
        let keys = (self.membership.iter()).map(|(id, _)| self.directory.keys_on(id));
        (keys.sum::<u64>() as usize, self.sessions.len())
    }
}

impl Listeners for Sessions {
    fn is_open(&self, id: SessionId) -> bool {
        Sessions::is_open(self, id)
    }

    fn invalidate(&mut self, id: SessionId, key: Option<Bytes>) {
        Sessions::invalidate(self, id, key);
    }
}
