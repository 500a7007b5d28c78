//! Commands on all keys: counting, scanning, flushing and dumping.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Op},
};

use super::{Core, MemberId, Missed, SessionId, link::Purpose, members::Member};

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
            } => return self.list(session, action),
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
    pub(super) fn broadcast(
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
        let mut absent = self.members.ids(|member| !member.is_up());
        absent.extend(self.roster.former_mounts());
        for member in absent {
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
}
