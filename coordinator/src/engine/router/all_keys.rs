//! Commands on all keys: counting, listing, flushing and dumping.
//!
//! A paged scan goes through the members in turn. It could miss a key that moved to a member that
//! it had passed, or whose instance restarted and numbered its keys anew. So its cursor names the
//! topology epoch that it was given in, and one from an earlier epoch starts again. Within an epoch,
//! keys move only from a member that gives them, which is scanned first, and from a down one, which stops
//! scans until it has no keys.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Instruction, Op, Pick, Selection},
};
use redistinto_store::Database;

use super::Router;
use crate::{
    engine::{
        links::Purpose,
        membership::{Giving, Member, Subject, TOPOLOGY_BITS},
    },
    model::{Command, Fingerprint, MemberId, SMALL, SessionId},
};

/// A listing of all keys is refused at once unless it would fit with keys of this length.
const USUAL_KEY_LENGTH: u64 = 20;

/// A place in a scan of the cluster. It has 53 bits, which clients that read it as a float keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Cursor {
    topology: u16,
    member: MemberId,
    /// The instance's own cursor, below 2³².
    within: u64,
}

impl Cursor {
    fn unpack(number: u64) -> Self {
        Self {
            member: MemberId(number as u8),
            topology: (number >> u8::BITS) as u16 % (1 << TOPOLOGY_BITS),
            within: number >> (u8::BITS + TOPOLOGY_BITS),
        }
    }

    fn pack(self) -> u64 {
        (self.within << TOPOLOGY_BITS | u64::from(self.topology)) << u8::BITS
            | u64::from(self.member.0)
    }
}

impl Router {
    /// A scan whose count is `u64::MAX` lists all keys at one moment.
    pub(super) fn route_all_keys(
        &mut self,
        session: SessionId,
        command: &Command,
    ) -> Result<(), Error> {
        let only = command.only();
        match command.op.action {
            Action::Scan { .. } if command.pick == Pick::Any => {
                self.broadcast(session, command, Answer::Keys(Box::default()), 0);
            }
            Action::Scan {
                count: u64::MAX,
                pattern,
                ..
            } => {
                self.check_listable(only)?;
                let keys = self
                    .membership
                    .iter()
                    .map(|(id, _)| self.directory.keys_in(only, id));
                let owed = self.listing_size(session, keys.sum(), pattern)?;
                self.broadcast(session, command, Answer::Keys(Box::default()), owed);
            }
            Action::Scan {
                cursor,
                count,
                pattern,
            } => self.scan(session, command, (cursor, count), pattern)?,
            Action::Flush => self.flush(session, command),
            Action::Count if !self.directory.has_used(only) => {
                self.answer_now(session, Answer::Number(0), Subject::Nothing);
            }
            Action::Count if command.pick == Pick::All => {
                let down = self.membership.iter().filter(|(_, member)| !member.is_up());
                let keys: u64 = down.map(|(id, _)| self.directory.keys_in(only, id)).sum();
                self.broadcast(session, command, Answer::Number(keys as i64), 0);
            }
            _ => self.broadcast(session, command, Answer::Number(0), 0),
        }
        Ok(())
    }

    /// Sends a command to all live instances. Their answers are merged into `base`.
    fn broadcast(&mut self, session: SessionId, command: &Command, base: Answer, owed: usize) {
        let (purpose, subject) = match command.op.action {
            Action::Flush => (Purpose::Flush(command.only()), Subject::Flush),
            Action::Dump => (Purpose::Save, Subject::Nothing),
            _ => (Purpose::Question, Subject::Nothing),
        };
        let members = self.membership.ids(Member::is_up);
        let ticket = self
            .sessions
            .reserve(session, members.len() as u32 + 1, owed);
        self.complete(ticket, base, subject);
        let keys_on = |router: &Self, id| router.directory.keys_in(command.only(), id);
        let keys = members
            .iter()
            .map(|id| keys_on(self, *id))
            .sum::<u64>()
            .max(1) as f64;
        for member in members {
            let selection = self.selection(command, keys_on(self, member) as f64 / keys);
            let op = Instruction::Op(command.on(&selection));
            self.links.send(member, &op, purpose, Some(ticket));
        }
    }

    fn flush(&mut self, session: SessionId, command: &Command) {
        let only = command.only();
        self.invalidation.all_may_change(&mut self.sessions);
        for key in self
            .conflicts
            .keys()
            .into_iter()
            .filter(|key| key.is_in(only))
        {
            self.conflicts.close(key);
            self.invalidation.watches.spoil(key, None);
        }
        self.gates.note_change();
        for absent in self.membership.note_flush(only) {
            self.drop_keys(only, absent);
        }
        self.broadcast(session, command, Answer::Number(0), 0);
    }

    /// An instance that was `lost` meanwhile is flushed when it returns. If its log has failed, a
    /// restart could undo the flush, so its keys are not taken for missing.
    pub(super) fn was_flushed(
        &mut self,
        only: Option<Database>,
        member: MemberId,
        lost: bool,
        answer: &Answer,
    ) -> Subject {
        if lost {
            self.membership.miss_flush(only, member);
        }
        let was_there = |key: Fingerprint| {
            let slot = self.directory.get(key).filter(|_| key.is_in(only));
            slot.is_some_and(|slot| slot.member() == member && slot.is_present())
        };
        self.invalidation.watches.spoil_if(Some(member), was_there);
        if lost || !matches!(answer, Answer::Failed(_)) {
            self.forget_keys(only, member);
        }
        Subject::Flush
    }

    pub(super) fn was_saved(&mut self, member: MemberId, answer: &Answer) -> Subject {
        if !matches!(answer, Answer::Failed(_)) {
            self.saved_at.insert(member, self.now.unix_millis);
        }
        Subject::Nothing
    }

    /// When all members that are up had last finished a dump that a client asked for.
    pub fn saved_at(&self) -> Option<u64> {
        let up = self.membership.ids(Member::is_up).into_iter();
        up.map(|id| self.saved_at.get(&id).copied()).min()?
    }

    fn scan(
        &mut self,
        session: SessionId,
        command: &Command,
        (cursor, count): (u64, u64),
        pattern: Option<&[u8]>,
    ) -> Result<(), Error> {
        self.check_listable(command.only())?;
        let (given, topology) = (Cursor::unpack(cursor), self.membership.topology());
        let place = if given.topology == topology {
            let member = self.scan_order().find(|id| *id == given.member);
            member.map(|member| (member, given.within))
        } else {
            self.scan_order().next().map(|member| (member, 0))
        };
        let Some((member, cursor)) = place else {
            self.answer_now(session, Answer::Keys(Box::default()), Subject::Nothing);
            return Ok(());
        };
        let keys = count.min(self.membership[member].usage().keys);
        let owed = self.listing_size(session, keys, pattern)?;
        let ticket = self.sessions.reserve(session, 1, owed);
        let selection = self.selection(command, 1.0);
        let scan = Instruction::Op(Op::new(
            &selection,
            Action::Scan {
                cursor,
                count,
                pattern,
            },
        ));
        self.links
            .send(member, &scan, Purpose::Scan(topology), Some(ticket));
        Ok(())
    }

    /// Turns an instance's cursor into the cluster's.
    pub(super) fn was_scanned(
        &self,
        member: MemberId,
        topology: u16,
        answer: &mut Answer,
    ) -> Subject {
        if let Answer::Keys(page) = answer {
            let within = page.cursor;
            let next = if within == 0 && topology == self.membership.topology() {
                self.scan_order().skip_while(|id| *id != member).nth(1)
            } else {
                Some(member)
            };
            page.cursor = next.map_or(0, |member| {
                Cursor {
                    topology,
                    member,
                    within,
                }
                .pack()
            });
        }
        Subject::Nothing
    }

    fn scan_order(&self) -> impl Iterator<Item = MemberId> {
        [true, false].into_iter().flat_map(move |gives| {
            (self.membership)
                .ids(move |member| member.is_up() && (member.giving() != Giving::None) == gives)
        })
    }

    /// A listing that left out a down instance's keys would pass for a whole one.
    pub(super) fn check_listable(&self, only: Option<Database>) -> Result<(), Error> {
        let has_keys = |id| self.directory.keys_in(only, id) + self.conflicts.copies_on(id) > 0;
        match (self.membership.iter()).find(|(id, member)| !member.is_up() && has_keys(*id)) {
            Some((_, member)) => Err(member.inaccessible()),
            None => Ok(()),
        }
    }

    /// How many of the keys match a pattern is not known before they are listed.
    fn listing_size(
        &mut self,
        session: SessionId,
        keys: u64,
        pattern: Option<&[u8]>,
    ) -> Result<usize, Error> {
        let size = |key_length| (keys * (Selection::PER_KEY + key_length)) as usize;
        let usual = size(USUAL_KEY_LENGTH);
        if pattern.is_none() && !self.allowance.fits(usual, usual) {
            return Err(self.refuse_for_memory());
        }
        let size = size(self.config.max_key_length as u64)
            .min(self.config.request_size() / 2)
            .min(self.allowance.limit);
        self.check_reply(session, size).map(|()| size)
    }

    /// Keeps an instance's page to this `share` of the budget, since it is in memory once it is here.
    fn selection(&self, command: &Command, share: f64) -> [u8; 10] {
        let selection = Selection {
            database: command.only().map(Database::number),
            pick: command.pick,
            bound: (self.allowance.limit as f64 * share) as u64 + SMALL as u64,
        };
        selection.to_key()
    }

    /// Whether a flush must wait, because the directory is still sweeping up after many others.
    pub(super) fn is_flushed_too_often(&self) -> bool {
        self.membership.iter().any(|(id, _)| {
            let flushes = self.links.outstanding(id).flushes as usize;
            (flushes > 0 || self.directory.is_sweeping())
                && !self.directory.can_clear(id, flushes + 1)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_is_never_zero_and_survives_a_float() {
        for topology in 1..1 << TOPOLOGY_BITS {
            for (member, within) in [(MemberId(0), 0), (MemberId(255), u32::MAX.into())] {
                let cursor = Cursor {
                    topology,
                    member,
                    within,
                };
                assert_ne!(cursor.pack(), 0);
                assert_eq!(Cursor::unpack(cursor.pack() as f64 as u64), cursor);
            }
        }
    }
}
