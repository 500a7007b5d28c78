//! The path of a request: it is admitted and routed to an instance. `completion` takes the answer.
//!
//! Commands enter in one total order and join their instances' queues in that order. Instances run
//! their queues in order too, so whatever is submitted in one turn is isolated from other clients,
//! across instances, with no further locking.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, IfMissing, Instruction, Scope, Traits},
};

use super::Router;
use crate::{
    engine::{directory::Slot, gates::Wait, links::Purpose, membership::Subject},
    model::{Command, MemberId, SessionId, is_blind},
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
        for command in commands {
            self.directory.warm(command.key);
        }
        if commands.len() > 1 {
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
        match wait {
            Some(wait) => self.gates.wait(session, wait),
            None if self.gates.queues.is_empty() || self.pass_gates(session, commands) => {
                return true;
            }
            None => self.gates.queue_up(session),
        }
        false
    }

    /// A page of a scan and a count wait for no gate.
    fn pass_gates(&mut self, session: SessionId, commands: &[Command]) -> bool {
        let sees_all = |it: &Command| {
            matches!(
                it.op.action,
                Action::Flush
                    | Action::Scan {
                        count: u64::MAX,
                        ..
                    }
            )
        };
        let keyed = commands
            .iter()
            .filter(|it| it.op.action.traits().scope != Scope::Store);
        match commands.iter().any(sees_all) {
            true => self.gates.queues.pass_all(session),
            false => self.gates.queues.pass(session, keyed.map(|it| it.key)),
        }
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
    pub(super) fn run(
        &mut self,
        session: SessionId,
        commands: &[Command],
        checked: Result<(), Error>,
    ) {
        let (mut errors, is_unit) = (0, self.begin_unit(commands));
        for (index, command) in commands.iter().enumerate() {
            if index > 0 && index % WARMED == 0 {
                self.warm(&commands[index..]);
            }
            let routed = checked.clone().and_then(|()| match command {
                _ if command.relative => self.route(session, &command.at(self.now.unix_millis)),
                _ if command.renames => self.route_rename(session, command, &commands[index + 1]),
                _ => self.route(session, command),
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
    pub(super) fn route(&mut self, session: SessionId, command: &Command) -> Result<(), Error> {
        let traits = command.op.action.traits();
        match traits.scope {
            Scope::Store => return self.route_all_keys(session, command),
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
        self.counters.misses += u64::from(matches!(action, Action::Get) && !command.is_fetch);
        if action == Action::Store {
            self.store(session, command, None);
        } else if is_blind(action, self.now.unix_millis) {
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
            self.open_conflict(key, &command.stored_key(), slot);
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
        let has_deleted = !self.conflicts.is_empty()
            && slot.is_some()
            && self.follow_relocation(command, traits, member);
        let purpose = match action {
            _ if traits.scope == Scope::Write => {
                self.begin_write(command, traits, member, slot.is_none(), has_deleted)
            }
            Action::Store => {
                self.store(session, command, Some(member));
                return Ok(());
            }
            Action::Deadline if command.relative => Purpose::TimeLeft(key, self.now.unix_millis),
            _ => Purpose::Read {
                key,
                whole: matches!(action, Action::Get),
                is_fetch: command.is_fetch,
            },
        };
        let ticket = self.sessions.reserve(session, 1, owed);
        let stored = command.stored_key();
        let op = command.on(&stored);
        let instruction = match command.explain {
            None if command.sparing => Instruction::Sparing(op),
            None => Instruction::Op(op),
            Some(detail) => {
                self.explained((session, command), (member, slot.is_none()), (detail, op))
            }
        };
        self.links.send(member, &instruction, purpose, Some(ticket));
        Ok(())
    }

    #[inline]
    pub(super) fn begin_write(
        &mut self,
        command: &Command,
        traits: Traits,
        member: MemberId,
        is_new: bool,
        has_deleted: bool,
    ) -> Purpose {
        let (key, limit) = (command.key, self.config.max_value_size);
        self.invalidation.may_change(key, &mut self.sessions);
        let size = self.directory.begin_write(key, member, traits.size, limit);
        Purpose::Write {
            key,
            entries: match traits.if_missing {
                IfMissing::Creates => self.config.entries_for(command.op.key, size) as u32,
                _ => 0,
            },
            is_new,
            blind: is_blind(command.op.action, self.now.unix_millis),
            has_deleted,
        }
    }
}
