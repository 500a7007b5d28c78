//! Requests that take several steps, such as Lua scripts. One enters its keys' gates and fetches
//! their values. What it then makes of them enters the order a round at a time, and
//! with the last the gates open.

use std::iter::repeat_n;

use redistinto_proto::{Error, wire::Instruction};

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
    /// Whether it has been through [`Committed::Copying`].
    pub is_copied: bool,
    pub is_last: bool,
}

/// What became of an attempt to submit a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Committed {
    /// The session is woken when it may get further.
    Waits,
    /// So many copies were submitted instead. Unless one fails for another cause than lack of room,
    /// it is to be tried again.
    Copying(usize),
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
            && !round.is_copied
            && let copies @ 1.. = self.copy_over_destinations(session, writes)
        {
            return Committed::Copying(copies);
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

    /// Gives each renamed value its new name beside the old one, where another member has a value
    /// of that name. Gives how many there are.
    ///
    /// A rename leaves its value only one name. If that still had an old copy when the coordinator
    /// crashed, the next could take the old one for the later.
    fn copy_over_destinations(&mut self, session: SessionId, writes: &[Command]) -> usize {
        let mut copies = 0;
        for pair in writes.windows(2).filter(|pair| pair[0].renames) {
            let (put, name) = (&pair[0], pair[0].stored_key());
            if let Some(member) = self.member_with(&pair[1])
                && (self.member_with(put).is_some_and(|it| it != member)
                    || self.conflicts.get(put.key).is_some())
            {
                self.put_at(member, session, put, Instruction::Sparing(put.on(&name)));
                copies += 1;
            }
        }
        copies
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
        self.links.advance_version();
        self.put_at(
            member,
            session,
            put,
            Instruction::Renaming(&from, put.on(&to)),
        );
        let version = self.links.time_at(member).version;
        self.conflicts.note_rename(put.key, member, version);
        Ok(())
    }

    /// Sends `put` to this member. An old value of its key elsewhere is one copy in a conflict
    /// meanwhile, so it goes only if this succeeds.
    fn put_at(&mut self, member: MemberId, session: SessionId, put: &Command, how: Instruction) {
        let mut slot = self.directory.get(put.key);
        if let Some(elsewhere) = slot.take_if(|slot| slot.member() != member) {
            self.open_conflict(put.key, &put.stored_key(), elsewhere);
        }
        let purpose = self.begin_write(put, put.op.action.traits(), member, slot.is_none());
        let ticket = self.sessions.reserve(session, 1, 0);
        self.links.send(member, &how, purpose, Some(ticket));
    }
}
