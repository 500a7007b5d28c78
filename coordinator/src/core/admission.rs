//! Whether commands may enter now, must wait, or are refused.

use std::time::Instant;

use redistinto_proto::{Code, Error, key, wire::Action};

use super::{
    Command, Core, Now, SessionId, directory::Flag, link::Link, spanning::spans_instances,
};
use crate::budget::SMALL;

impl Core {
    /// Starts a session's turn: whatever it submits next runs at `now`.
    #[inline]
    pub fn begin(&mut self, session: SessionId, commands: &[Command], now: Now) {
        self.unix_millis = now.unix_millis;
        if !commands.is_empty() {
            self.sessions.time_next(session, now.instant);
        }
        if commands.len() > 1 {
            for command in commands {
                if self.cache.reports_hits || !self.may_be_cached(command) {
                    self.directory.warm(command.key);
                }
            }
            self.cache.warm(commands.iter().map(|command| command.key));
        }
    }

    /// Whether the session may submit these now. If not, it is woken when that may have changed.
    #[inline]
    pub fn admits(&mut self, session: SessionId, commands: &[Command], now: Now) -> bool {
        if !self.sessions.has_room(session) {
            return commands.is_empty();
        }
        let crowded = self.congested || !self.moving.is_empty() || !self.displaced.is_empty();
        let waits = !(self.is_serving(now.instant) || commands.is_empty())
            || crowded && commands.iter().any(|command| self.must_wait(command));
        if waits {
            self.parked.insert(session);
        }
        !waits
    }

    /// Whether it has stopped waiting for its members, and no other coordinator can be leading.
    #[inline]
    pub fn is_serving(&self, now: Instant) -> bool {
        self.starting.is_none() && self.is_leading(now)
    }

    #[inline]
    pub fn is_leading(&self, now: Instant) -> bool {
        self.lease.is_none_or(|until| now < until)
    }

    pub fn extend_lease(&mut self, until: Instant) {
        self.lease = Some(until);
        self.unpark();
    }

    pub(super) fn unpark(&mut self) {
        self.parked
            .drain()
            .for_each(|session| self.sessions.wake(session));
    }

    /// Lets commands in again once a backed-up link has caught up or ended.
    pub(super) fn review_congestion(&mut self) {
        if self.congested {
            self.congested = self.members.links().any(|link| link.is_backed_up());
            self.unpark();
        }
    }

    fn must_wait(&self, command: &Command) -> bool {
        let action = &command.op.action;
        let backed_up = |id| {
            self.members[id]
                .link
                .as_ref()
                .is_some_and(Link::is_backed_up)
        };
        if spans_instances(action) || *action == Action::Store {
            return !self.moving.is_empty() || self.members.iter().any(|(id, _)| backed_up(id));
        }
        let member = match self.directory.get(command.key) {
            Some(slot) if self.members[slot.member].is_up() => Some(slot.member),
            _ if action.writes() => self
                .choose_place(command.op.key)
                .map(|choice| choice.member),
            _ => None,
        };
        // Where a displaced key is depends on whether its write is refused.
        member.is_some_and(backed_up)
            || self.displaced.contains_key(&command.key)
            || action.writes() && self.moving.contains(&command.key)
    }

    #[inline]
    pub fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        key::check(key, self.config.max_key_length)
    }

    /// Refuses what is wrong whatever the instance holds.
    #[inline]
    pub(super) fn check(&self, command: &Command) -> Result<(), Error> {
        let op = &command.op;
        self.check_key(op.key)?;
        if let Action::Set(value, _) | Action::Append(value) = op.action {
            self.check_size(value.len() as u64)?;
        }
        if op.action.writes() || command.fence.is_some() && matches!(op.action, Action::Store) {
            self.scripts.check_write(op.key, command.fence)?;
            self.check_journal()?;
        } else if matches!(op.action, Action::Flush) {
            self.check_flush()?;
        }
        Ok(())
    }

    #[inline]
    fn check_size(&self, size: u64) -> Result<(), Error> {
        let limit = self.config.max_value_size;
        if size <= limit {
            return Ok(());
        }
        Err(Code::ValueTooLarge.error(format!(
            "the value has {size} bytes and the limit is {limit}; see --max-value-size"
        )))
    }

    /// A write that an absent instance misses must be recorded, or it could be undone.
    #[inline]
    fn check_journal(&self) -> Result<(), Error> {
        match self.journal.failure() {
            Some(error) if !self.absences.is_empty() => Err(error.code.error(format!(
                "an instance is away, and what it misses cannot be recorded: {}",
                error.message
            ))),
            _ => Ok(()),
        }
    }

    /// A flush is a plain write to every key that has a value.
    fn check_flush(&self) -> Result<(), Error> {
        for key in self.scripts.held_keys() {
            let slot = self.directory.get(self.fingerprinter.of(key));
            if slot.is_some_and(|slot| slot.is(Flag::Present) || slot.is_being_written()) {
                self.scripts.check_write(key, None)?;
            }
        }
        self.check_journal()
    }

    /// Refuses a command whose answer of up to `size` bytes there is no room for.
    #[inline]
    pub(super) fn check_room(&self, session: SessionId, size: usize) -> Result<(), Error> {
        let (own, all) = self.sessions.owed(session);
        if own + size <= SMALL {
            Ok(())
        } else if own + size > self.config.request_size() {
            let limit = self.config.request_size();
            Err(Code::Busy.error(format!(
                "the reply would pass {limit} bytes; ask for less at once, or see --max-request-size"
            )))
        } else if size > SMALL / 16 {
            self.budget.check(all)
        } else {
            Ok(())
        }
    }
}
