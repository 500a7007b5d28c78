//! The path of a request: it is admitted, routed to an instance, answered and completed.
//!
//! Commands enter in one total order and join their instances' queues in that order. Instances run
//! their queues in order too, so whatever is submitted in one turn is isolated from other clients,
//! across instances, with no further locking.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Effect, Expiry, IfMissing, Instruction, Scope, Traits},
};

use super::Router;
use crate::{
    engine::{
        directory::Slot,
        gates::Wait,
        links::{Pending, Purpose, Step},
        membership::Subject,
    },
    model::{Command, Fingerprint, MemberId, SessionId, Ticket},
};

/// The commands of a large request are loaded into the processor's cache so many at a time.
const WARMED: usize = 1024;

/// Only so many of a request's errors have a message.
const EXPLAINED: usize = 1024;

/// Admission: whether a request may enter the order now.
impl Router {
    /// Submits `commands` as requests of these `sizes`, until one has to wait. Gives how many ran.
    #[inline]
    pub fn submit_each(
        &mut self,
        session: SessionId,
        mut commands: &[Command],
        sizes: impl IntoIterator<Item = usize>,
    ) -> usize {
        self.prepare(session, commands);
        let mut submitted = 0;
        for size in sizes {
            let request;
            (request, commands) = commands.split_at(size);
            if !self.admits(session, request) {
                break;
            }
            let checked = self
                .check_room(request)
                .and_then(|()| self.check_all(request));
            self.run(session, request, checked);
            submitted += 1;
        }
        submitted
    }

    /// Times the first command, and loads what all will touch so that the cache misses overlap.
    #[inline]
    pub fn prepare(&mut self, session: SessionId, commands: &[Command]) {
        if !commands.is_empty() {
            self.sessions.time_next(session, self.now.monotonic);
        }
        self.warm(commands);
    }

    #[inline]
    fn warm(&self, commands: &[Command]) {
        let commands = &commands[..commands.len().min(WARMED)];
        if commands.len() > 1 {
            for command in commands {
                if self.membership.counts_references() || !self.may_be_cached(command) {
                    self.directory.warm(command.key);
                }
            }
            (self.invalidation.cache).warm(commands.iter().map(|command| command.key));
        }
    }

    /// Whether the session may submit these now. If not, it is woken when that may have changed.
    #[inline]
    pub fn admits(&mut self, session: SessionId, commands: &[Command]) -> bool {
        let is_tight = self.allowance.is_tight(self.used_bytes());
        if commands.is_empty() || !self.sessions.has_room(session, is_tight) {
            return commands.is_empty();
        }
        self.review_placement();
        let is_calm = !self.links.is_congested()
            && self.gates.are_all_open()
            && self.conflicts.is_empty()
            && !self.membership.has_leaving()
            && !self.placement.is_empty();
        let flushes = commands
            .iter()
            .any(|c| matches!(c.op.action, Action::Flush));
        let wait = match () {
            () if !self.is_serving() || flushes && self.is_flushed_too_often() => {
                Some(Wait::Change)
            }
            () if is_calm => None,
            () => commands.iter().find_map(|c| self.obstacle(session, c)),
        };
        wait.inspect(|wait| self.gates.wait(session, *wait))
            .is_none()
    }

    fn obstacle(&self, session: SessionId, command: &Command) -> Option<Wait> {
        let (key, traits) = (command.key, command.op.action.traits());
        let busy = |id: MemberId| self.is_busy(id).then_some(Wait::Answers(id));
        let any_busy = || self.membership.iter().find_map(|(id, _)| busy(id));
        if traits.scope == Scope::Store {
            return self
                .gates
                .has_moves()
                .then_some(Wait::Change)
                .or_else(any_busy);
        }
        let (writes, stores) = (
            traits.scope == Scope::Write,
            command.op.action == Action::Store,
        );
        let slot = self.directory.get(key);
        if (self.gates.move_of(key)).is_some_and(|state| state.closed || writes || stores)
            || (self.conflicts.get(key)).is_some_and(|c| slot.is_some() || c.is_being_compared())
        {
            return Some(Wait::Change);
        } else if stores {
            return any_busy();
        }
        let member = match slot.map(|slot| slot.member()) {
            Some(id) if self.membership[id].is_up() || self.is_busy(id) => id,
            _ if traits.if_missing != IfMissing::Creates => return None,
            _ => match self.choose_place(command.op.key) {
                Some(choice) => choice.member,
                None => return self.membership.no_place().is_none().then_some(Wait::Change),
            },
        };
        busy(member).or((writes && self.gates.is_held(member, session)).then_some(Wait::Change))
    }
}

/// Routing: which instance is asked, if any.
impl Router {
    /// Runs admitted requests of these `sizes` as one. If a command is refused outright, as for a
    /// locked key, all of its own request are.
    pub fn submit_together(
        &mut self,
        session: SessionId,
        mut commands: &[Command],
        sizes: impl IntoIterator<Item = usize>,
    ) {
        let is_unit = self.begin_unit(commands);
        for size in sizes {
            let request;
            (request, commands) = commands.split_at(size);
            self.run(session, request, self.check_all(request));
        }
        if is_unit {
            self.links.end_request();
        }
    }

    /// Has each instance keep all that these commands change or none, if there can be a half.
    #[inline]
    fn begin_unit(&mut self, commands: &[Command]) -> bool {
        let changes = |it: &Command| it.op.action.writes() || it.op.action == Action::Flush;
        let is_unit = commands.len() > 1 && commands.iter().any(changes);
        if is_unit {
            self.links.begin_request();
        }
        is_unit
    }

    #[inline]
    fn check_all(&self, commands: &[Command]) -> Result<(), Error> {
        commands.iter().try_for_each(|command| self.check(command))
    }

    #[inline]
    fn run(&mut self, session: SessionId, commands: &[Command], checked: Result<(), Error>) {
        let (mut errors, is_unit) = (0, self.begin_unit(commands));
        for (index, command) in commands.iter().enumerate() {
            if index > 0 && index % WARMED == 0 {
                self.warm(&commands[index..]);
            }
            let routed = checked.clone().and_then(|()| match command.relative {
                true => self.route(session, &command.at(self.now.unix_millis)),
                false => self.route(session, command),
            });
            if let Err(mut error) = routed {
                errors += 1;
                if errors > EXPLAINED {
                    error.message = String::new();
                }
                self.answer_now(session, error.into(), Subject::Nothing);
            }
        }
        if is_unit {
            self.links.end_request();
        }
    }

    #[inline]
    fn route(&mut self, session: SessionId, command: &Command) -> Result<(), Error> {
        let traits = command.op.action.traits();
        match traits.scope {
            Scope::Store => return self.route_all_keys(session, command.op.action),
            Scope::Write => self.counters.writes += 1,
            Scope::Read => {
                self.counters.reads += 1;
                if command.track {
                    let trackers = &mut self.invalidation.trackers;
                    trackers.track(session, command.key, command.op.key, &mut self.sessions);
                }
                if let Some(value) = self.cached(session, command) {
                    return self.answer_from_cache(session, command, value);
                }
            }
        }
        match self.directory.get(command.key) {
            Some(slot) if self.membership[slot.member()].is_up() => {
                self.forward(session, command, traits, slot.member(), Some(slot))
            }
            None if self.conflicts.is_empty() || self.conflicts.get(command.key).is_none() => {
                self.route_missing(session, command, traits)
            }
            slot => self.route_out_of_reach(session, command, traits, slot),
        }
    }

    fn route_missing(
        &mut self,
        session: SessionId,
        command: &Command,
        traits: Traits,
    ) -> Result<(), Error> {
        let (key, action) = (command.key, command.op.action);
        let Some(answer) = traits.if_missing.answer() else {
            let member = self.place(command.op.key)?;
            return self.forward(session, command, traits, member, None);
        };
        self.counters.misses += u64::from(matches!(action, Action::Get));
        if action == Action::Store {
            self.store(session, command, None);
        } else if self.is_blind(action) {
            // An absent instance may have the key although the directory does not.
            self.membership.note_write(key, None);
            self.answer_now(session, answer, Subject::Write(key));
        } else {
            self.answer_now(session, answer, Subject::Read(key));
        }
        Ok(())
    }

    /// The key's instance is down, or its copies are in conflict. Only what does not depend on the
    /// old value can be done.
    fn route_out_of_reach(
        &mut self,
        session: SessionId,
        command: &Command,
        traits: Traits,
        slot: Option<Slot>,
    ) -> Result<(), Error> {
        let key = command.key;
        if traits.needs_old_value {
            return Err(self.inaccessible(key, slot));
        }
        let creates = traits.if_missing == IfMissing::Creates;
        let target = creates.then(|| self.place(command.op.key)).transpose()?;
        if let Some(slot) = slot {
            self.open_conflict(key, command.op.key, slot);
        }
        match target {
            Some(member) => return self.forward(session, command, traits, member, None),
            None => self.supersede_all(key, None),
        }
        self.membership.note_write(key, None);
        self.invalidation.changed(key, None, &mut self.sessions);
        self.answer_now(session, Answer::Number(1), Subject::Write(key));
        Ok(())
    }

    /// Sends a command to the instance that has its key, or is to have it.
    #[inline]
    fn forward(
        &mut self,
        session: SessionId,
        command: &Command,
        traits: Traits,
        member: MemberId,
        slot: Option<Slot>,
    ) -> Result<(), Error> {
        let (key, action) = (command.key, command.op.action);
        let owed = slot.filter(|_| traits.returns_old_value);
        let owed = owed.map_or(0, |slot| slot.size() as usize);
        if owed > 0 {
            self.check_reply(session, owed)?;
        }
        if !self.conflicts.is_empty() && slot.is_some() {
            self.follow_relocation(command, traits, member);
        }
        let purpose = match action {
            _ if traits.scope == Scope::Write => {
                self.invalidation.may_change(key, &mut self.sessions);
                let limit = self.config.max_value_size;
                let size = self.directory.begin_write(key, member, traits.size, limit);
                let creates = traits.if_missing == IfMissing::Creates;
                Purpose::Write {
                    key,
                    entries: if creates {
                        self.config.entries_for(command.op.key, size) as u32
                    } else {
                        0
                    },
                    is_new: slot.is_none(),
                    blind: self.is_blind(action),
                }
            }
            Action::Store => {
                self.store(session, command, Some(member));
                return Ok(());
            }
            Action::Deadline if command.relative => Purpose::TimeLeft(key, self.now.unix_millis),
            _ => Purpose::Read {
                key,
                whole: matches!(action, Action::Get),
            },
        };
        let ticket = self.sessions.reserve(session, 1, owed);
        let instruction = match command.sparing {
            true => Instruction::Sparing(command.op),
            false => Instruction::Op(command.op),
        };
        self.links.send(member, &instruction, purpose, Some(ticket));
        Ok(())
    }

    /// Whether an action leaves its key with no value, whatever that was.
    #[inline]
    fn is_blind(&self, action: Action) -> bool {
        match action {
            Action::Delete | Action::Take => true,
            Action::GetAndExpire(Expiry::At(at)) => at <= self.now.unix_millis,
            // A time that has passed is sooner than any live value's deadline.
            Action::Expire(at, only) => {
                at <= self.now.unix_millis && !(only.set || only.unset || only.later)
            }
            _ => false,
        }
    }
}

/// Completion: the directory follows each answer, which then goes to its session.
impl Router {
    /// Takes an instance's answer, which has no effect if it was lost with the link. Gives it back
    /// if it is a task's.
    #[inline]
    pub(in crate::engine) fn resolve(
        &mut self,
        member: MemberId,
        pending: Pending,
        mut answer: Answer,
        effect: Option<Effect>,
    ) -> Option<(Step, Answer)> {
        let subject = match pending.purpose {
            Purpose::Task(step) => return Some((step, answer)),
            Purpose::Question => Subject::Nothing,
            Purpose::Read { key, whole } => {
                if whole {
                    self.was_read(member, key, &answer);
                }
                Subject::Read(key)
            }
            Purpose::TimeLeft(key, from) => {
                if let Answer::Number(deadline @ 0..) = &mut answer {
                    *deadline = deadline.saturating_sub(from as i64).max(0);
                }
                Subject::Read(key)
            }
            Purpose::Write { key, blind, .. } => {
                let subject = self.was_written(member, key, (&answer, effect), blind);
                if self.config.min_copies > 1 && effect.is_some_and(|effect| effect.changed) {
                    self.doubt_without_copies(member, &mut answer);
                }
                subject
            }
            Purpose::Store(key) => Subject::Write(key),
            Purpose::Unlink { key, has_value } => {
                answer = self.was_unlinked(member, key, has_value, answer);
                Subject::Write(key)
            }
            Purpose::Scan(topology) => self.was_scanned(member, topology, &mut answer),
            Purpose::Flush => {
                let subject = self.was_flushed(member, effect.is_none(), &answer);
                effect.inspect(|_| self.doubt_without_copies(member, &mut answer));
                subject
            }
            Purpose::Watch(session, key) => self.begin_watch(session, key, &mut answer),
            Purpose::Version {
                key,
                conflict,
                syncs,
            } => {
                self.take_version(member, key, conflict, syncs, &answer);
                Subject::Nothing
            }
        };
        self.complete(pending.ticket?, answer, subject);
        None
    }

    #[inline]
    fn was_written(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        (answer, effect): (&Answer, Option<Effect>),
        blind: bool,
    ) -> Subject {
        // An instance that was lost may have a value, and will tell when it returns.
        let (size, changed) = effect.map_or((Some(0), false), |e| (e.size, e.changed));
        if changed {
            self.invalidation.watches.spoil(key, Some(member));
        }
        // A change that a failed log may lose must not cost the key its older copy.
        let is_sure = !matches!(answer, Answer::Failed(_));
        let (changed, blind) = (changed && is_sure, blind && is_sure);
        self.directory.end_write(key, size, changed);
        if changed || blind {
            self.membership.note_write(key, Some(member));
        }
        if !self.conflicts.is_empty() {
            self.conclude_write(member, key, effect, changed || blind);
        }
        if changed || blind {
            Subject::Write(key)
        } else {
            Subject::Read(key)
        }
    }

    pub(in crate::engine) fn answer_now(&mut self, to: SessionId, answer: Answer, of: Subject) {
        let ticket = self.sessions.reserve(to, 1, 0);
        self.complete(ticket, answer, of);
    }

    /// Adds a part to a session's answer, and releases it unless it must wait for the journal.
    #[inline]
    pub(in crate::engine) fn complete(&mut self, ticket: Ticket, part: Answer, subject: Subject) {
        if let Answer::Failed(error) = &part {
            *self.counters.errors.entry(error.code).or_default() += 1;
        }
        if !self.sessions.add_part(ticket, part) {
            return;
        }
        if self.membership.journal().is_saved() {
            self.sessions.release(ticket);
        } else {
            self.membership.hold(ticket, subject);
            self.release_saved();
        }
    }

    pub(in crate::engine) fn release_saved(&mut self) {
        while let Some((ticket, doubt)) = self.membership.next_released() {
            if let Some(error) = doubt {
                self.sessions.add_part(ticket, error.into());
            }
            self.sessions.release(ticket);
        }
    }
}
