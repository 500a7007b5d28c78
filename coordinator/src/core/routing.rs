//! Sending a command on one key to the instance that has it, or to the one that will.

use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer, Condition, Expiry, Op, Value},
};

use super::{
    Command, Core, Fingerprint, MemberId, Now, SessionId,
    directory::{Flag, Slot},
    link::Purpose,
    placement::Choice,
    sessions::Ticket,
    spanning::spans_instances,
};

/// The most bytes that a counter takes.
const NUMBER_SIZE: u64 = 32;

/// Where a key was before a write took it from a down instance. If that write is refused, the key
/// goes back.
pub struct Displaced {
    pub name: Box<[u8]>,
    pub slot: Slot,
}

impl Core {
    /// Runs admitted commands, with no other client's in between. If one is refused outright, as
    /// for a locked key, all are.
    #[inline]
    pub fn submit(&mut self, session: SessionId, commands: &[Command]) {
        let checked = commands.iter().try_for_each(|command| self.check(command));
        for command in commands {
            if let Err(error) = checked.clone().and_then(|()| self.route(session, command)) {
                self.answer_now(session, error.into(), false);
            }
        }
    }

    /// Submits `commands` as requests of these `sizes`, until one has to wait. Gives how many ran.
    #[inline]
    pub fn submit_each(
        &mut self,
        session: SessionId,
        mut commands: &[Command],
        sizes: impl IntoIterator<Item = usize>,
        now: Now,
    ) -> usize {
        self.begin(session, commands, now);
        let mut submitted = 0;
        for size in sizes {
            let request;
            (request, commands) = commands.split_at(size);
            if !self.admits(session, request, now) {
                break;
            }
            self.submit(session, request);
            submitted += 1;
        }
        submitted
    }

    /// Puts an operation to one instance, whatever the directory says.
    pub fn ask(&mut self, session: SessionId, member: MemberId, op: &Op) {
        let ticket = self.sessions.reserve(session, 1, 0);
        self.send(member, op, Purpose::Question, Some(ticket));
    }

    /// As [`Self::ask`], for an action on a whole store, and only if the instance is up.
    pub fn ask_if_up(&mut self, session: SessionId, name: &str, action: Action) {
        match self.members.named(name) {
            Ok(member) if self.members[member].is_up() => {
                self.ask(session, member, &Op::new(b"", action))
            }
            Ok(member) => {
                self.answer_now(session, self.members[member].inaccessible().into(), false)
            }
            Err(error) => self.answer_now(session, error.into(), false),
        }
    }

    /// The instance that has a key.
    pub fn locate(&self, key: &[u8]) -> Option<MemberId> {
        self.directory
            .get(self.fingerprinter.of(key))
            .map(|slot| slot.member)
    }

    /// Whether a live instance has a value for a key.
    pub fn is_reachable(&self, key: &[u8]) -> bool {
        self.locate(key)
            .is_some_and(|member| self.members[member].is_up())
    }

    pub(super) fn choose_place(&self, key: &[u8]) -> Option<Choice> {
        self.placement
            .choose(key, |id| self.members[id].free_entries())
    }

    #[inline]
    fn route(&mut self, session: SessionId, command: &Command) -> Result<(), Error> {
        let action = &command.op.action;
        if spans_instances(action) {
            return self.route_spanning(session, action);
        }
        if action.writes() {
            self.counters.writes += 1;
        } else {
            self.counters.reads += 1;
            if command.track {
                self.trackers
                    .track(session, command.key, command.op.key, &mut self.sessions);
            }
            if self.may_be_cached(command)
                && let Some(value) = self.cache.get(command.key, self.unix_millis)
            {
                return self.answer_from_cache(session, command, value);
            }
        }
        match self.directory.get(command.key) {
            None => self.route_missing(session, command),
            Some(slot) if !self.members[slot.member].is_up() => {
                self.route_down(session, command, slot)
            }
            Some(slot) if action.writes() => self.write(session, command, slot.member, slot.size()),
            Some(slot) if matches!(action, Action::Store) => {
                self.store(session, command.op.key, Some(slot.member));
                Ok(())
            }
            Some(slot) => self.read(session, command, slot),
        }
    }

    fn route_missing(&mut self, session: SessionId, command: &Command) -> Result<(), Error> {
        let action = command.op.action;
        let answer = match action {
            Action::Set(_, options) if options.condition == Condition::IfPresent => {
                if options.return_old {
                    Answer::Missing
                } else {
                    Answer::Number(0)
                }
            }
            Action::SetRange(_, []) => Answer::Number(0),
            Action::Set(..)
            | Action::Append(_)
            | Action::SetRange(..)
            | Action::Increment(_)
            | Action::IncrementFloat(_) => {
                let member = self.place(command.op.key)?;
                return self.write(session, command, member, 0);
            }
            Action::Store => {
                self.store(session, command.op.key, None);
                return Ok(());
            }
            Action::Get | Action::Peek | Action::Take | Action::GetAndExpire(_) => Answer::Missing,
            Action::Range(..) => Answer::Value(Value::default()),
            Action::Deadline => Answer::Number(-2),
            _ => Answer::Number(0),
        };
        self.counters.misses += u64::from(matches!(action, Action::Get));
        if matches!(action, Action::Delete | Action::Take) {
            // An absent instance may have the key although the directory does not.
            self.absences.record(command.key, None, &mut self.journal);
        }
        self.answer_now(session, answer, action.writes());
        Ok(())
    }

    /// Only what does not depend on the old value can be done without it.
    fn route_down(
        &mut self,
        session: SessionId,
        command: &Command,
        slot: Slot,
    ) -> Result<(), Error> {
        let (key, name) = (command.key, command.op.key);
        match command.op.action {
            Action::Set(..) if !needs_old_value(&command.op.action) => {
                let member = self.place(name)?;
                self.directory
                    .update(key, |slot| slot.set(Flag::Present, false));
                self.displaced.insert(
                    key,
                    Displaced {
                        name: name.into(),
                        slot,
                    },
                );
                self.write(session, command, member, 0)
            }
            Action::Delete => {
                self.directory
                    .update(key, |slot| slot.set(Flag::Present, false));
                self.absences.record(key, None, &mut self.journal);
                self.discard(slot.member, name);
                self.watches.spoil(key);
                self.answer_now(session, Answer::Number(1), true);
                Ok(())
            }
            _ => Err(self.members[slot.member].inaccessible()),
        }
    }

    #[inline]
    fn place(&mut self, key: &[u8]) -> Result<MemberId, Error> {
        let choice = self.choose_place(key).ok_or_else(no_instances)?;
        Ok(self.placement.take(choice))
    }

    #[inline]
    fn read(&mut self, session: SessionId, command: &Command, slot: Slot) -> Result<(), Error> {
        let size = match command.op.action {
            Action::Get | Action::Peek | Action::Range(..) => slot.size() as usize,
            _ => 0,
        };
        self.check_room(session, size)?;
        let ticket = self.sessions.reserve(session, 1, size);
        let purpose = Purpose::Read {
            key: command.key,
            fill: matches!(command.op.action, Action::Get),
        };
        self.send_command(slot.member, command, purpose, ticket);
        Ok(())
    }

    #[inline]
    fn write(
        &mut self,
        session: SessionId,
        command: &Command,
        member: MemberId,
        old_size: u64,
    ) -> Result<(), Error> {
        let (key, action) = (command.key, command.op.action);
        let owed = match action {
            Action::Set(_, options) if options.return_old => old_size as usize,
            Action::Take | Action::GetAndExpire(_) => old_size as usize,
            _ => 0,
        };
        if owed > 0 {
            self.check_room(session, owed)?;
        }
        let size = self
            .size_after(key, action, old_size)
            .min(self.config.max_value_size);
        let entries = match old_size {
            0 => self.config.entries_for(size) as u32,
            _ => 0,
        };
        // In one transaction with the write that displaced the key, and whatever comes of that.
        if matches!(action, Action::Delete)
            && let Some(old) = self.displaced.remove(&key)
        {
            self.absences.record(key, None, &mut self.journal);
            self.discard(old.slot.member, &old.name);
            self.unpark();
        }
        self.outdate(key);
        self.directory.begin_write(key, member, size);
        if let Some(link) = self.members.link(member) {
            link.reserved_entries += u64::from(entries);
        }
        let ticket = self.sessions.reserve(session, 1, owed);
        self.send_command(member, command, Purpose::Write { key, entries }, ticket);
        Ok(())
    }

    /// In one transaction with the write that displaced its key, a command cannot wait to see
    /// whether that is refused. So the instance is told not to take the key for missing.
    #[inline]
    fn send_command(&mut self, to: MemberId, command: &Command, purpose: Purpose, ticket: Ticket) {
        if !self.displaced.is_empty()
            && self.displaced.contains_key(&command.key)
            && needs_old_value(&command.op.action)
        {
            let require = Op::new(command.op.key, Action::Require);
            self.send(to, &require, Purpose::Question, None);
        }
        self.send(to, &command.op, purpose, Some(ticket));
    }

    /// An upper bound on a value's size after a write, which bounds the reads that follow it.
    #[inline]
    fn size_after(&mut self, key: Fingerprint, action: Action, old_size: u64) -> u64 {
        let size = match action {
            Action::Set(value, _) => value.len() as u64,
            Action::SetRange(offset, bytes) => offset.saturating_add(bytes.len() as u64),
            Action::Increment(_) | Action::IncrementFloat(_) => NUMBER_SIZE,
            Action::Append(tail) => {
                // The directory rounds sizes up, which would compound over a run of appends.
                let size = self.growing.entry(key).or_insert(old_size);
                *size += tail.len() as u64;
                return *size;
            }
            _ => 0,
        };
        if !self.growing.is_empty() {
            self.growing
                .entry(key)
                .and_modify(|grown| *grown = size.max(*grown));
        }
        size
    }

    /// Every instance is asked, because one that had the key earlier may still have its old file.
    fn store(&mut self, session: SessionId, key: &[u8], holder: Option<MemberId>) {
        let stored = holder.map(|_| self.fingerprinter.of(key));
        if let Some(key) = stored {
            self.disown_absent_copies(key);
        }
        let members = self.members.ids(|member| member.is_up());
        let ticket = self.sessions.reserve(session, members.len() as u32 + 1, 0);
        for member in members {
            let purpose = if Some(member) == holder {
                Purpose::Store
            } else {
                Purpose::Bystander(stored)
            };
            self.send(member, &Op::new(key, Action::Store), purpose, Some(ticket));
        }
        self.complete(ticket, Answer::Number(0), true);
    }

    /// An absent instance cannot be asked to remove its old file of a key that is being stored, so
    /// it is noted as having missed the key.
    pub(super) fn disown_absent_copies(&mut self, key: Fingerprint) {
        let displaced = self.displaced.get(&key).map(|old| old.slot);
        let holder = displaced
            .or_else(|| self.directory.get(key))
            .map(|slot| slot.member);
        self.absences.record(key, holder, &mut self.journal);
    }

    /// Removes a copy that is no longer the key's value from an instance, if it is attached.
    pub(super) fn discard(&mut self, member: MemberId, key: &[u8]) {
        self.send(
            member,
            &Op::new(key, Action::Delete),
            Purpose::Question,
            None,
        );
        // One that is still returning settles all such deletes at once.
        if self
            .members
            .get(member)
            .is_some_and(|member| member.is_up())
        {
            self.send(
                member,
                &Op::new(key, Action::Store),
                Purpose::Question,
                None,
            );
        }
    }

    #[inline]
    pub(super) fn send(
        &mut self,
        member: MemberId,
        op: &Op,
        purpose: Purpose,
        ticket: Option<Ticket>,
    ) {
        if let Some(link) = self.members.link(member) {
            link.queue(op, purpose, ticket);
            self.dispatch.note_operation();
            self.congested |= link.is_backed_up();
        } else if let Some(ticket) = ticket {
            let error = self
                .members
                .get(member)
                .map_or_else(no_instances, |m| m.inaccessible());
            self.complete(ticket, error.into(), false);
        }
    }

    pub(super) fn answer_now(&mut self, session: SessionId, answer: Answer, wrote: bool) {
        let ticket = self.sessions.reserve(session, 1, 0);
        self.complete(ticket, answer, wrote);
    }
}

fn needs_old_value(action: &Action) -> bool {
    match action {
        Action::Set(_, options) => {
            options.condition != Condition::Always
                || options.expiry == Expiry::Keep
                || options.return_old
        }
        Action::Delete => false,
        _ => true,
    }
}

pub fn no_instances() -> Error {
    Code::NoInstances
        .error("no instance is up; start one with `redistinto instance --name NAME --mount DIR`")
}
