//! All that this front asks of the cluster. No other module here calls the engine.

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Waker,
    time::Duration,
};

use redistinto_proto::{
    Error, v1,
    wire::{Action, Answer},
};
use redistinto_store::{CacheCounters, Database};
use smallvec::SmallVec;

use super::{
    clients::Presence,
    profile::Profile,
    replies::{Replies, Shape},
    shared::Shared,
};
use crate::{
    engine::{Counters, Router, Watched, check_bounds},
    model::{Command, Delivery, Fingerprinter, Now, SMALL, SessionId, footprint},
    platform::Platform,
    runtime::{Budget, Charge, Cluster, Node, Session},
    settings::Settings,
};

/// A batch of up to so many requests takes no memory from the heap.
pub const USUAL_BATCH: usize = 16;

/// The commands of a run of requests.
pub struct Batch<'a> {
    commands: SmallVec<[Command<'a>; USUAL_BATCH]>,
    fingerprinter: Fingerprinter,
    longest_lifetime: i64,
    pub entry_size: u32,
    /// That of the commands that are pushed next, and whether their reads are tracked.
    pub database: Database,
    pub track: bool,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// An empty one like it.
    pub fn another<'b>(&self) -> Batch<'b> {
        Batch {
            commands: SmallVec::new(),
            ..*self
        }
    }

    pub fn commands(&self) -> &[Command<'a>] {
        &self.commands
    }

    /// Pushes a command on all keys, and gives it to be made more exact.
    pub fn push_on_all(&mut self, action: Action<'a>) -> &mut Command<'a> {
        let place = self.commands.len();
        self.push(b"", action);
        &mut self.commands[place]
    }

    #[inline(always)]
    pub fn push(&mut self, key: &'a [u8], action: Action<'a>) {
        self.push_timed(key, action, false);
    }

    /// If it is `relative`, the deadline that it sets or asks for counts from when it runs.
    #[inline(always)]
    pub fn push_timed(&mut self, key: &'a [u8], action: Action<'a>, relative: bool) {
        let mut command = self.fingerprinter.command_in(self.database, key, action);
        (command.track, command.relative) = (self.track, relative);
        self.commands.push(command);
    }

    /// Pushes the action that sets a deadline: `millis` from now if `relative`, else since 1970.
    /// Gives `None`, and pushes nothing, if that is out of range.
    pub fn push_with_deadline(
        &mut self,
        key: &'a [u8],
        millis: i64,
        relative: bool,
        action: impl FnOnce(u64) -> Action<'a>,
    ) -> Option<()> {
        let is_in_range = !relative || millis <= self.longest_lifetime;
        is_in_range
            .then(|| self.push_timed(key, action(millis.max(1) as u64), relative && millis > 0))
    }
}

/// What became of requests that must run together.
pub enum Admission {
    Submitted,
    Waits,
    WatchedKeyChanged,
    Refused(Error),
}

/// What INFO tells.
pub struct Statistics {
    pub uptime: Duration,
    pub counters: Counters,
    pub cache: CacheCounters,
    pub members: Vec<v1::Member>,
    /// When all instances had last been saved at a client's request, or else when this started.
    pub saved_at: u64,
    /// The scripts, those of them that are blocked, and the locks.
    pub scripts: (usize, usize, usize),
}

/// One client's way into the cluster.
pub struct Backend {
    session: Session,
    node: Node,
    pub shared: Arc<Shared>,
    pub presence: Arc<Presence>,
    /// The time of its last turn.
    pub now: Now,
    /// For large answers that have left the engine or a script, until the connection has charged for them.
    pub in_transit: Charge,
    /// A longer one would give a deadline that does not fit in 64 bits.
    longest_lifetime: i64,
    draws: Cell<u64>,
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.shared.clients.remove(self.presence.id);
    }
}

impl Backend {
    pub fn new(address: String, shared: &Arc<Shared>, node: &Node, cluster: &Arc<Cluster>) -> Self {
        let (session, now) = (Session::open(cluster), cluster.platform.now());
        Self {
            presence: shared.clients.add(session.id, address, now.monotonic),
            session,
            node: node.clone(),
            shared: shared.clone(),
            now,
            in_transit: node.budget.charge(),
            longest_lifetime: i64::MAX - now.unix_millis as i64,
            draws: Cell::new(0),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.session.cluster.config.clone()
    }

    pub fn platform(&self) -> &Arc<dyn Platform> {
        &self.session.cluster.platform
    }

    /// A number that a client cannot foresee.
    pub fn chance(&self) -> u64 {
        let draw = [
            self.now.unix_millis,
            self.presence.id,
            self.draws.replace(self.draws.get() + 1),
        ];
        (self.session.cluster.fingerprinter)
            .of(draw.map(u64::to_le_bytes).as_flattened())
            .bits()
    }

    /// Refuses what could never run.
    pub fn check_bounds(&self, batch: &Batch) -> Result<(), Error> {
        let mut checked =
            (batch.commands.iter()).try_for_each(|it| check_bounds(self.config(), &it.op));
        if let Err(error) = &mut checked {
            self.shared.advise(self.config(), error);
        }
        checked
    }

    pub fn config(&self) -> &Settings {
        &self.session.cluster.config
    }

    pub fn budget(&self) -> &Budget {
        &self.node.budget
    }

    /// Refuses a request of so many words if there is no room to make its commands.
    pub fn check_words(&self, words: usize) -> Result<(), Error> {
        let bytes = words * (size_of::<Command>() + size_of::<&[u8]>());
        self.budget().check(bytes, bytes)
    }

    #[inline]
    pub fn batch<'a>(&self, profile: &Profile) -> Batch<'a> {
        Batch {
            commands: SmallVec::new(),
            fingerprinter: self.session.cluster.fingerprinter,
            longest_lifetime: self.longest_lifetime,
            entry_size: self.config().entry_size as u32,
            database: profile.database,
            track: profile.tracking,
        }
    }

    /// Submits requests of so many commands each until one has to wait, and collects what is
    /// ready. Gives how many it submitted, and whether anything came.
    #[inline]
    pub fn exchange(
        &mut self,
        batch: &Batch,
        sizes: impl Iterator<Item = usize>,
        replies: &mut Replies,
        waker: &Waker,
    ) -> (usize, bool) {
        let before = replies.taken();
        let submitted = self.turn(replies, waker, |router, id| {
            router.submit_each(id, &batch.commands, sizes)
        });
        (submitted, replies.taken() > before)
    }

    /// Takes a turn at the engine, and then collects what is ready.
    #[inline]
    pub fn turn<T>(
        &mut self,
        replies: &mut Replies,
        waker: &Waker,
        work: impl FnOnce(&mut Router, SessionId) -> T,
    ) -> T {
        let (id, mut turn) = (self.session.id, self.session.cluster.turn());
        let (outcome, mut bytes) = (work(&mut turn, id), 0);
        turn.take(id, waker, |delivery| match delivery {
            Delivery::Answer(mut answer) => {
                if let Answer::Failed(error) = &mut answer {
                    self.shared.advise(&self.session.cluster.config, error);
                }
                bytes += footprint(&answer);
                replies.answers.push_back(answer);
            }
            Delivery::Invalidation(key) => replies.invalidate(key),
        });
        self.now = turn.now();
        (self.in_transit).set(self.in_transit.bytes() + bytes / SMALL * SMALL);
        outcome
    }

    pub fn leave_gates(&self) {
        self.session.cluster.turn().leave(self.session.id);
    }

    /// Has another connection polled.
    pub fn wake(&self, other: SessionId) {
        self.session.cluster.turn().wake(other);
    }

    pub fn save_in_background(&self) {
        let (mut session, shared) = (Session::open(&self.session.cluster), self.shared.clone());
        self.platform().spawn(Box::pin(async move {
            let cluster = session.cluster.clone();
            let saved = cluster.during_term(session.call(b"", Action::Dump)).await;
            shared.has_failed_to_save.store(saved.is_err(), Relaxed);
            shared.is_saving.store(false, Relaxed);
        }));
    }

    /// Submits all the requests with no other client's in between, or none.
    pub fn submit_together(&self, batch: &Batch, shapes: &[Shape], ends_watch: bool) -> Admission {
        let (id, mut turn) = (self.session.id, self.session.cluster.turn());
        let commands = &batch.commands[..];
        if !turn.admits(id, commands) {
            return Admission::Waits;
        } else if let Err(error) = turn.check_room(commands) {
            return Admission::Refused(error);
        }
        match ends_watch.then(|| turn.end_watch(id)) {
            Some(Watched::Changed) => return Admission::WatchedKeyChanged,
            Some(Watched::Undecided) => return Admission::Waits,
            Some(Watched::Unchanged) | None => turn.prepare(id, commands),
        }
        turn.submit_together(id, commands, shapes.iter().map(Shape::commands));
        Admission::Submitted
    }

    /// `None` if it has to wait. One answer follows a success.
    pub fn watch(&self, keys: &[&[u8]], profile: &Profile) -> Option<Result<(), Error>> {
        let mut questions = self.batch(profile);
        (keys.iter()).for_each(|key| questions.push(key, Action::Deadline));
        let (id, mut turn) = (self.session.id, self.session.cluster.turn());
        (turn.admits(id, &questions.commands)).then(|| turn.watch(id, &questions.commands))
    }

    pub fn is_watch_spoiled(&self) -> bool {
        self.session
            .cluster
            .turn()
            .is_watch_spoiled(self.session.id)
    }

    pub fn unwatch(&self) {
        self.session.cluster.turn().unwatch(self.session.id);
    }

    /// It changes whenever a coordinator starts to lead.
    pub fn run_id(&self) -> String {
        format!(
            "{:016x}{:024x}",
            self.session.cluster.id, self.session.cluster.epoch
        )
    }

    pub fn uptime(&self) -> Duration {
        self.node.uptime()
    }

    pub fn replicas_in_sync(&self) -> usize {
        self.session.cluster.turn().replicas_in_sync()
    }

    /// Has the connection polled again within a tick.
    pub fn wake_soon(&self) {
        self.session.cluster.turn().wake_soon(self.session.id);
    }

    pub fn statistics(&self) -> Statistics {
        let turn = self.session.cluster.turn();
        let (counters, cache) = turn.counters();
        Statistics {
            uptime: self.node.uptime(),
            counters,
            cache,
            members: turn.members(),
            saved_at: (turn.saved_at()).unwrap_or(
                turn.now()
                    .unix_millis
                    .saturating_sub(self.node.uptime().as_millis() as u64),
            ),
            scripts: turn.scripts.sizes(),
        }
    }
}
