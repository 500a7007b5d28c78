//! All that this front asks of the cluster. No other module here calls the engine.

use std::{sync::Arc, task::Waker, time::Duration};

use redistinto_proto::{Error, v1, wire::Action};
use redistinto_store::CacheCounters;

use super::replies::{Replies, Shape};
use crate::{
    engine::{Counters, Watched, check_bounds},
    model::{Command, Delivery, Fingerprinter, SMALL, footprint},
    runtime::{Budget, Charge, Cluster, Node, Session},
    settings::Settings,
};

/// The commands of a run of requests.
pub struct Batch<'a> {
    commands: Vec<Command<'a>>,
    fingerprinter: Fingerprinter,
    longest_lifetime: i64,
    /// Whether reads are tracked.
    pub track: bool,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// Refuses what could never run.
    pub fn check_bounds(&self, config: &Settings) -> Result<(), Error> {
        (self.commands.iter()).try_for_each(|command| check_bounds(config, &command.op))
    }

    #[inline]
    pub fn push(&mut self, key: &'a [u8], action: Action<'a>) {
        self.push_timed(key, action, false);
    }

    /// If it is `relative`, the deadline that it sets or asks for counts from when it runs.
    #[inline]
    pub fn push_timed(&mut self, key: &'a [u8], action: Action<'a>, relative: bool) {
        let mut command = self.fingerprinter.command(key, action);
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
    pub clients: usize,
    /// The scripts, those of them that are blocked, and the locks.
    pub scripts: (usize, usize, usize),
}

/// One client's way into the cluster.
pub struct Backend {
    session: Session,
    node: Node,
    /// For large answers that have left the engine, until the connection has charged for them.
    pub in_transit: Charge,
    /// A longer one would give a deadline that does not fit in 64 bits.
    longest_lifetime: i64,
}

impl Backend {
    pub fn new(node: &Node, cluster: &Arc<Cluster>) -> Self {
        Self {
            session: Session::open(cluster),
            node: node.clone(),
            in_transit: node.budget.charge(),
            longest_lifetime: i64::MAX - cluster.platform.now().unix_millis as i64,
        }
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
    pub fn batch<'a>(&self, capacity: usize, track: bool) -> Batch<'a> {
        Batch {
            commands: Vec::with_capacity(capacity),
            fingerprinter: self.session.cluster.fingerprinter,
            longest_lifetime: self.longest_lifetime,
            track,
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
        let (id, mut turn, mut took) = (self.session.id, self.session.cluster.turn(), false);
        let (submitted, mut bytes) = (turn.submit_each(id, &batch.commands, sizes), 0);
        turn.take(id, waker, |delivery| {
            took = true;
            match delivery {
                Delivery::Answer(answer) => {
                    bytes += footprint(&answer);
                    replies.answers.push_back(answer);
                }
                Delivery::Invalidation(key) => replies.invalidate(key),
            }
        });
        (self.in_transit).set(self.in_transit.bytes() + bytes / SMALL * SMALL);
        (submitted, took)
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
    pub fn watch(&self, keys: &[&[u8]]) -> Option<Result<(), Error>> {
        let mut questions = self.batch(keys.len(), false);
        (keys.iter()).for_each(|key| questions.push(key, Action::Deadline));
        let (id, mut turn) = (self.session.id, self.session.cluster.turn());
        (turn.admits(id, &questions.commands)).then(|| turn.watch(id, &questions.commands))
    }

    pub fn unwatch(&self) {
        self.session.cluster.turn().unwatch(self.session.id);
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
            clients: turn.sizes().1,
            scripts: turn.scripts.sizes(),
        }
    }
}
