//! All that this front asks of the cluster. No other module here calls the core.

use std::{
    task::Waker,
    time::{Duration, Instant},
};

use redistinto_proto::{Error, v1, wire::Action};
use redistinto_store::CacheCounters;

use super::replies::{Replies, Shape};
use crate::{
    budget::Charge,
    cluster::Session,
    config::Config,
    core::{Command, Counters, Delivery, Fingerprinter},
};
pub use crate::{cluster::now, core::Now};

/// The commands of a run of requests.
pub struct Batch<'a> {
    commands: Vec<Command<'a>>,
    fingerprinter: Fingerprinter,
    now: Now,
    /// Whether reads are tracked.
    pub track: bool,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn push(&mut self, key: &'a [u8], action: Action<'a>) {
        let mut command = self.fingerprinter.command(key, action);
        command.track = self.track;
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
        let origin = if relative { self.now.unix_millis } else { 0 };
        let deadline = millis.checked_add(origin as i64)?;
        self.push(key, action(deadline.max(1) as u64));
        Some(())
    }
}

/// What became of requests that must run together.
pub enum Admission {
    Submitted,
    Waits,
    WatchedKeyChanged,
}

/// What INFO tells.
pub struct Statistics {
    pub uptime: Duration,
    pub counters: Counters,
    pub cache: CacheCounters,
    pub instances: Vec<v1::Instance>,
    pub clients: usize,
    /// The scripts, those of them that are blocked, and the locks.
    pub scripts: (usize, usize, usize),
}

/// One client's way into the cluster.
pub struct Backend {
    session: Session,
    started: Instant,
}

impl Backend {
    pub fn new(session: Session, started: Instant) -> Self {
        Self { session, started }
    }

    pub fn config(&self) -> &Config {
        &self.session.cluster.config
    }

    pub fn charge(&self) -> Charge {
        self.session.cluster.budget.charge()
    }

    #[inline]
    pub fn batch<'a>(&self, capacity: usize, track: bool, now: Now) -> Batch<'a> {
        Batch {
            commands: Vec::with_capacity(capacity),
            fingerprinter: self.session.cluster.fingerprinter,
            now,
            track,
        }
    }

    /// Submits requests of so many commands each until one has to wait, and collects what is
    /// ready. Gives how many it submitted, and whether anything came.
    #[inline]
    pub fn exchange(
        &self,
        batch: &Batch,
        sizes: impl Iterator<Item = usize>,
        replies: &mut Replies,
        waker: &Waker,
    ) -> (usize, bool) {
        let (id, mut core, mut took) = (self.session.id, self.session.cluster.core(), false);
        let submitted = core.submit_each(id, &batch.commands, sizes, batch.now);
        core.take(id, waker, |delivery| {
            took = true;
            match delivery {
                Delivery::Answer(answer) => replies.answers.push_back(answer),
                Delivery::Invalidation(key) => replies.invalidate(key),
            }
        });
        (submitted, took)
    }

    /// Submits all the requests with no other client's in between, or none.
    pub fn submit_together(&self, batch: &Batch, shapes: &[Shape], ends_watch: bool) -> Admission {
        let (id, mut core) = (self.session.id, self.session.cluster.core());
        let mut rest = &batch.commands[..];
        if !core.admits(id, rest, batch.now) {
            return Admission::Waits;
        } else if ends_watch && core.end_watch(id, batch.now) {
            return Admission::WatchedKeyChanged;
        }
        core.begin(id, rest, batch.now);
        for shape in shapes {
            let commands;
            (commands, rest) = rest.split_at(shape.commands());
            core.submit(id, commands);
        }
        Admission::Submitted
    }

    /// `None` if it has to wait. One answer follows a success.
    pub fn watch(&self, keys: &[&[u8]], now: Now) -> Option<Result<(), Error>> {
        let mut questions = self.batch(keys.len(), false, now);
        (keys.iter()).for_each(|key| questions.push(key, Action::Deadline));
        let (id, mut core) = (self.session.id, self.session.cluster.core());
        (core.admits(id, &questions.commands, now)).then(|| core.watch(id, &questions.commands))
    }

    pub fn unwatch(&self) {
        self.session.cluster.core().unwatch(self.session.id);
    }

    pub fn statistics(&self) -> Statistics {
        let core = self.session.cluster.core();
        let (counters, cache) = core.counters();
        Statistics {
            uptime: self.started.elapsed(),
            counters,
            cache,
            instances: core.instances(),
            clients: core.sizes().1,
            scripts: core.scripts.sizes(),
        }
    }
}
