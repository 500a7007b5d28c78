//! Requests that take several steps, such as Lua scripts. One enters its keys' gates and fetches
//! their values. What it then makes of them enters the order in one go, and the gates open.

use std::iter::repeat_n;

use redistinto_proto::{Error, wire::Instruction};

use super::{Router, Watched};
use crate::{
    engine::gates::Wait,
    model::{Command, SessionId},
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

    /// Submits the writes of a session that has entered, and leaves. False if they have to wait.
    ///
    /// A lock that was granted meanwhile does not bind them, since its holder waits at the gate.
    pub fn commit(&mut self, session: SessionId, writes: &[Command]) -> bool {
        if !self.admits(session, writes) {
            return false;
        }
        let mut checked = self.check_room(writes);
        for (index, write) in writes.iter().enumerate() {
            checked = checked.and_then(|()| self.check_write(write));
            if checked.is_ok() && write.renames {
                match self.can_rename(write, &writes[index + 1]) {
                    Ok(false) => {
                        self.gates.wait(session, Wait::Change);
                        return false;
                    }
                    can => checked = can.map(drop),
                }
            }
        }
        self.run(session, writes, checked);
        self.leave(session);
        true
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

    /// Whether the member that has a value can be given its new name now.
    fn can_rename(&self, put: &Command, delete: &Command) -> Result<bool, Error> {
        let holder = |command: &Command| self.directory.get(command.key).map(|it| it.member());
        match holder(delete) {
            Some(id) if !self.membership[id].is_up() => Err(self.membership[id].inaccessible()),
            Some(id) if holder(put) != Some(id) && !self.membership.has_caught_up(id) => {
                self.membership.obstacle(id).cloned().map_or(Ok(false), Err)
            }
            _ => Ok(true),
        }
    }

    /// Puts a value under its new name at the member that has it, if any has. An old value of that name
    /// elsewhere is one copy in a conflict meanwhile, so it goes only if this succeeds.
    pub(super) fn route_rename(
        &mut self,
        session: SessionId,
        put: &Command,
        delete: &Command,
    ) -> Result<(), Error> {
        let Some(member) = self.directory.get(delete.key).map(|slot| slot.member()) else {
            return self.route(session, put);
        };
        let mut slot = self.directory.get(put.key);
        if let Some(elsewhere) = slot.take_if(|slot| slot.member() != member) {
            self.open_conflict(put.key, &put.stored_key(), elsewhere);
        }
        self.counters.writes += 1;
        // The delete finds nothing left to change.
        self.invalidation.watches.spoil(delete.key, None);
        let (from, to) = (delete.stored_key(), put.stored_key());
        let purpose = self.begin_write(put, put.op.action.traits(), member, slot.is_none());
        let rename = Instruction::Renaming(&from, put.on(&to));
        let ticket = self.sessions.reserve(session, 1, 0);
        self.links.send(member, &rename, purpose, Some(ticket));
        Ok(())
    }
}
