//! WATCH, and what EXEC finds of it.

use redistinto_proto::{
    Error,
    wire::{Answer, Instruction},
};

use super::{Router, Watched};
use crate::{
    engine::{gates::Wait, links::Purpose, membership::Subject},
    model::{Command, Fingerprint, SessionId},
};

impl Router {
    /// Watches the keys of admitted commands that ask for their deadlines. The session gets one
    /// answer, once those are known.
    pub fn watch(&mut self, session: SessionId, questions: &[Command]) -> Result<(), Error> {
        (questions.iter()).try_for_each(|question| self.check_key(question.op.key))?;
        self.invalidation.watches.check_room(questions.len())?;
        let mut asked = Vec::new();
        for question in questions {
            let member = self.directory.get(question.key).map(|slot| slot.member());
            let member = member.filter(|id| self.membership[*id].is_up());
            if self.invalidation.watches.add(session, question.key, member) {
                asked.extend(member.map(|member| (member, question)));
            }
        }
        let ticket = self.sessions.reserve(session, asked.len() as u32 + 1, 0);
        for (member, question) in asked {
            let purpose = Purpose::Watch(session, question.key);
            let stored = question.stored_key();
            (self.links).send(
                member,
                &Instruction::Op(question.on(&stored)),
                purpose,
                Some(ticket),
            );
        }
        self.complete(ticket, Answer::Number(0), Subject::Nothing);
        Ok(())
    }

    /// An instance that is lost meanwhile spoils the watch, and does not fail it.
    pub(super) fn begin_watch(
        &mut self,
        id: SessionId,
        key: Fingerprint,
        answer: &mut Answer,
    ) -> Subject {
        let watches = &mut self.invalidation.watches;
        match std::mem::replace(answer, Answer::Number(0)) {
            Answer::Number(deadline) => watches.begin(id, key, deadline.try_into().ok()),
            _ => watches.spoil(key, None),
        }
        Subject::Nothing
    }

    /// Whether a key that the session watches is known to have changed.
    pub fn is_watch_spoiled(&self, session: SessionId) -> bool {
        (self.invalidation.watches).is_spoiled(session, self.now.unix_millis)
    }

    /// Ends the watch of a session that has all its answers, unless that is undecided.
    ///
    /// What an instance has been sent and has not answered comes before the transaction, and may
    /// change a watched key or not. Other writes to that instance wait until it is known.
    pub fn end_watch(&mut self, session: SessionId) -> Watched {
        let watches = &self.invalidation.watches;
        if self.is_watch_spoiled(session) {
            self.unwatch(session);
            return Watched::Changed;
        }
        let doubt = |key| {
            let slot = self.directory.get(key)?;
            let member = slot.member();
            let may_change = slot.is_being_written()
                || self.links.outstanding(member).flushes > 0
                || self.may_replace(member)
                || self.gates.move_of(key).is_some_and(|state| state.closed);
            may_change.then_some(member)
        };
        let mut awaited = Vec::from_iter(watches.keys(session).filter_map(doubt));
        awaited.sort();
        awaited.dedup();
        let Some(&first) = awaited.first() else {
            self.unwatch(session);
            return Watched::Unchanged;
        };
        (awaited.into_iter()).for_each(|member| self.gates.hold(session, member));
        self.gates.wait(session, Wait::Answers(first));
        Watched::Undecided
    }

    /// A transaction that is aborted while it queues at a gate ends here too.
    pub fn unwatch(&mut self, session: SessionId) {
        self.invalidation.watches.end(session);
        self.gates.queues.step_aside(session);
        self.gates.release(session);
    }
}
