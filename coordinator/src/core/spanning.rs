//! Commands on all keys: counting, scanning, flushing and dumping.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Op, Page},
};

use super::{Core, MemberId, Missed, SessionId, link::Purpose, members::Member};

/// A scan's cursor has the member's id in its low byte, under that instance's own cursor.
const MEMBER_BITS: u32 = 8;

/// What a listed key is taken to cost, for the budget.
const LISTED_KEY_SIZE: u64 = 64;

#[inline]
pub fn spans_instances(action: &Action) -> bool {
    matches!(
        action,
        Action::Count | Action::Scan { .. } | Action::Flush | Action::Dump
    )
}

impl Core {
    /// A scan whose count is `u64::MAX` lists all keys at one moment.
    pub(super) fn route_spanning(
        &mut self,
        session: SessionId,
        action: &Action,
    ) -> Result<(), Error> {
        match *action {
            Action::Scan {
                count: u64::MAX, ..
            } => {
                self.members
                    .iter()
                    .try_for_each(|(id, _)| self.check_listable(id))?;
                let keys = self
                    .members
                    .iter()
                    .map(|(_, member)| member.usage.keys)
                    .sum();
                let none = Answer::Keys(Box::default());
                self.broadcast(
                    session,
                    action,
                    Purpose::Question,
                    none,
                    self.listing_size(session, keys)?,
                );
            }
            Action::Scan {
                cursor,
                count,
                pattern,
            } => return self.scan(session, cursor, count, pattern),
            Action::Flush => self.flush(session),
            Action::Count => {
                let down = self.members.iter().filter(|(_, member)| !member.is_up());
                let keys = down.map(|(id, _)| self.directory.keys_on(id));
                let keys = Answer::Number(keys.sum::<u64>() as i64);
                self.broadcast(session, action, Purpose::Question, keys, 0);
            }
            _ => self.broadcast(session, action, Purpose::Question, Answer::Number(0), 0),
        }
        Ok(())
    }

    /// Sends an action to all live instances. Their answers are merged into `base`.
    fn broadcast(
        &mut self,
        session: SessionId,
        action: &Action,
        purpose: Purpose,
        base: Answer,
        owed: usize,
    ) {
        let members = self.members.ids(Member::is_up);
        let ticket = self
            .sessions
            .reserve(session, members.len() as u32 + 1, owed);
        self.complete(ticket, base, matches!(purpose, Purpose::Flush));
        for member in members {
            self.send(member, &Op::new(b"", *action), purpose, Some(ticket));
        }
    }

    fn flush(&mut self, session: SessionId) {
        self.outdate_all(|_| true);
        self.displaced.clear();
        self.unpark();
        for member in self.members.ids(|member| !member.is_up()) {
            self.miss_flush(member);
        }
        self.cache.flushes += self.members.ids(Member::is_up).len();
        self.broadcast(
            session,
            &Action::Flush,
            Purpose::Flush,
            Answer::Number(0),
            0,
        );
    }

    /// An absent member's keys are gone now, and it is flushed when it returns.
    pub(super) fn miss_flush(&mut self, member: MemberId) {
        self.absences
            .record_all(member, Missed::Flush, &mut self.journal);
        self.directory.clear(member);
    }

    fn scan(
        &mut self,
        session: SessionId,
        cursor: u64,
        count: u64,
        pattern: Option<&[u8]>,
    ) -> Result<(), Error> {
        let wanted = MemberId(cursor as u8);
        let Some(member) = self.next_to_scan(u16::from(wanted.0)) else {
            self.answer_now(session, Answer::Keys(Box::default()), false);
            return Ok(());
        };
        self.check_listable(member)?;
        let cursor = if member == wanted {
            cursor >> MEMBER_BITS
        } else {
            0
        };
        let owed = self.listing_size(session, count.min(self.members[member].usage.keys))?;
        let ticket = self.sessions.reserve(session, 1, owed);
        let op = Op::new(
            b"",
            Action::Scan {
                cursor,
                count,
                pattern,
            },
        );
        self.send(member, &op, Purpose::Scan, Some(ticket));
        Ok(())
    }

    /// Turns an instance's cursor into the cluster's.
    pub(super) fn continue_scan(&self, member: MemberId, page: &mut Page) {
        page.cursor = match page.cursor {
            0 => self
                .next_to_scan(u16::from(member.0) + 1)
                .map_or(0, |next| next.0.into()),
            cursor => cursor << MEMBER_BITS | u64::from(member.0),
        };
    }

    fn next_to_scan(&self, from: u16) -> Option<MemberId> {
        let mut members = self.members.iter();
        let next = members
            .find(|(id, member)| u16::from(id.0) >= from && (member.is_up() || self.has_keys(*id)));
        next.map(|(id, _)| id)
    }

    /// A key that is being written elsewhere counts, since it comes back if that write is refused.
    fn has_keys(&self, id: MemberId) -> bool {
        self.directory.keys_on(id) > 0 || self.displaced.values().any(|old| old.slot.member == id)
    }

    /// A listing that left out a down instance's keys would pass for a whole one.
    fn check_listable(&self, id: MemberId) -> Result<(), Error> {
        match &self.members[id] {
            member if !member.is_up() && self.has_keys(id) => Err(member.inaccessible()),
            _ => Ok(()),
        }
    }

    fn listing_size(&self, session: SessionId, keys: u64) -> Result<usize, Error> {
        let size = ((keys * LISTED_KEY_SIZE) as usize).min(self.config.request_size() / 2);
        self.check_room(session, size).map(|()| size)
    }
}
