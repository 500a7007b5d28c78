//! Requests that take several steps, such as Lua scripts. One enters its keys' gates and fetches
//! their values. What it then makes of them enters the order a round at a time, and
//! with the last the gates open.

use std::iter::repeat_n;

use redistinto_proto::{
    Error,
    wire::{Action, Instruction},
};

use super::{Router, Watched};
use crate::{
    engine::gates::Wait,
    model::{Command, MemberId, SessionId},
};

/// What became of an attempt to enter.
pub enum Entry {
    /// The session is woken when it may get further.
    Waits,
    WatchedKeyChanged,
    Refused(Error),
    /// The request's time is this turn's. It may not write the keys at these places, which are locked.
    Entered(Vec<(usize, Error)>),
}

/// One round of a request's writes.
pub struct Writes<'a> {
    pub commands: &'a [Command<'a>],
    /// Whether it has been through [`Committed::Clearing`].
    pub is_retried: bool,
    pub is_last: bool,
}

/// What became of an attempt to submit a round.
#[derive(PartialEq, Eq)]
pub enum Committed {
    /// The session is woken when it may get further.
    Waits,
    /// Instead, a write was submitted to clear the way for each of the renames at these places. It is
    /// to be tried again without those whose write fails. The first time, a lack of room is no failure.
    Clearing(Vec<usize>),
    Submitted,
}

impl Router {
    /// Takes the gates of the keys of `reads`, and submits those. Watched keys are gated too, so
    /// that all that the request depends on stands still until it ends.
    pub fn enter(&mut self, session: SessionId, reads: &[Command], ends_watch: bool) -> Entry {
        let watched = (self.invalidation.watches.keys(session)).take_while(|_| ends_watch);
        let keys = reads.iter().map(|read| read.key).chain(watched);
        if !(self.is_serving() && self.gates.queues.enter(session, keys)) {
            self.gates.queue_up(session);
            return Entry::Waits;
        } else if !self.admits(session, reads) {
            return Entry::Waits;
        } else if let Err(error) = self.check_room(reads) {
            return Entry::Refused(error);
        }
        match ends_watch.then(|| self.end_watch(session)) {
            Some(Watched::Changed) => return Entry::WatchedKeyChanged,
            Some(Watched::Undecided) => return Entry::Waits,
            Some(Watched::Unchanged) | None => self.prepare(session, reads),
        }
        self.submit_together(session, reads, repeat_n(1, reads.len()));
        let locked = reads.iter().enumerate();
        let locked = locked.filter_map(|(index, it)| Some((index, self.check_lock(it).err()?)));
        Entry::Entered(locked.collect())
    }

    /// Submits writes of a session that has entered, and leaves with the last.
    ///
    /// A lock that was granted meanwhile does not bind them, since its holder waits at the gate.
    pub fn commit(&mut self, session: SessionId, round: &Writes) -> Committed {
        let writes = round.commands;
        if !self.admits(session, writes) {
            return Committed::Waits;
        }
        let mut checked = self.check_room(writes);
        for (index, write) in writes.iter().enumerate() {
            checked = checked.and_then(|()| self.check_write(write));
            if checked.is_ok() && write.renames {
                match self.can_rename(write, &writes[index + 1]) {
                    Ok(false) => {
                        self.gates.wait(session, Wait::Change);
                        return Committed::Waits;
                    }
                    can => checked = can.map(drop),
                }
            }
        }
        if checked.is_ok()
            && let places = self.clear_destinations(session, round)
            && !places.is_empty()
        {
            return Committed::Clearing(places);
        }
        self.run(session, writes, checked);
        if round.is_last {
            self.leave(session);
        }
        Committed::Submitted
    }

    /// Counts what a request has read from the values that it fetched.
    pub fn count_reads(&mut self, hits: u64, misses: u64) {
        self.counters.hits += hits;
        self.counters.misses += misses;
    }

    pub fn leave(&mut self, session: SessionId) {
        self.gates.queues.leave(session);
    }

    /// Whether no request that began before now still has this key of database 0.
    pub fn passes_gate(&mut self, session: SessionId, name: &[u8]) -> bool {
        let key = self.fingerprinter.of(name);
        let passes = self.gates.queues.pass(session, [key].into_iter());
        if !passes {
            self.gates.queue_up(session);
        }
        passes
    }

    fn member_with(&self, command: &Command) -> Option<MemberId> {
        self.directory.get(command.key).map(|slot| slot.member())
    }

    /// Takes a step to remove the old values that new names have on other members. Gives the places
    /// of the renames that it has made a write for.
    ///
    /// A rename leaves its value only one name. If that still had an old copy when a link or the
    /// coordinator failed, the old one could be taken for the later. So the value is first copied to
    /// its new name, beside the old one. With no room for that, a value that grows is copied as any
    /// write is, and may be refused. The others cannot be, so their destinations are deleted.
    fn clear_destinations(&mut self, session: SessionId, round: &Writes) -> Vec<usize> {
        let pairs = round.commands.windows(2).enumerate();
        let renames = pairs.filter(|(_, pair)| pair[0].renames);
        let mut blocked = Vec::from_iter(renames.filter_map(|(place, pair)| {
            let (put, member) = (&pair[0], self.member_with(&pair[1])?);
            let is_elsewhere = self.member_with(put).is_some_and(|it| it != member);
            (is_elsewhere || self.conflicts.get(put.key).is_some()).then_some((place, put, member))
        }));
        if round.is_retried && blocked.iter().any(|(_, put, _)| put.grows) {
            blocked.retain(|(_, put, _)| put.grows);
        }
        for &(_, put, member) in &blocked {
            let name = put.stored_key();
            if !round.is_retried {
                self.put_at(member, session, put, Instruction::Sparing(put.on(&name)));
            } else if put.grows {
                self.put_at(member, session, put, Instruction::Op(put.on(&name)));
            } else {
                let mut delete = *put;
                (delete.op.action, delete.renames) = (Action::Delete, false);
                self.run(session, &[delete], Ok(()));
            }
        }
        Vec::from_iter(blocked.iter().map(|(place, ..)| *place))
    }

    /// Whether the member that has a value can be given its new name now.
    fn can_rename(&self, put: &Command, source: &Command) -> Result<bool, Error> {
        match self.member_with(source) {
            Some(id) if !self.membership[id].is_up() => Err(self.membership[id].inaccessible()),
            Some(id) if self.member_with(put) != Some(id) && !self.membership.has_caught_up(id) => {
                self.membership.obstacle(id).cloned().map_or(Ok(false), Err)
            }
            _ => Ok(true),
        }
    }

    /// Puts a value under its new name at the member that has it, if any has.
    pub(super) fn route_rename(
        &mut self,
        session: SessionId,
        put: &Command,
        source: &Command,
    ) -> Result<(), Error> {
        let Some(member) = self.member_with(source) else {
            return self.route(session, put);
        };
        self.counters.writes += 1;
        // If the source's own write is a delete, it finds nothing left to change.
        self.invalidation.watches.spoil(source.key, None);
        let (from, to) = (source.stored_key(), put.stored_key());
        self.put_at(
            member,
            session,
            put,
            Instruction::Renaming(&from, put.on(&to)),
        );
        Ok(())
    }

    /// Sends `put` to this member. An old value of its key elsewhere is one copy in a conflict
    /// meanwhile, so it goes only if this succeeds.
    fn put_at(&mut self, member: MemberId, session: SessionId, put: &Command, how: Instruction) {
        let mut slot = self.directory.get(put.key);
        if let Some(elsewhere) = slot.take_if(|slot| slot.member() != member) {
            self.open_conflict(put.key, &put.stored_key(), elsewhere);
        }
        let purpose = self.begin_write(put, put.op.action.traits(), member, slot.is_none(), false);
        let ticket = self.sessions.reserve(session, 1, 0);
        self.links.send(member, &how, purpose, Some(ticket));
    }
}
