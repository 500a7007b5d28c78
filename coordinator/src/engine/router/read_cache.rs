//! Reads that the coordinator's cache answers, and those that fill it.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Instruction, Op, Value},
};

use super::Router;
use crate::{
    engine::{links::Purpose, membership::Subject},
    model::{Command, Fingerprint, MemberId, SessionId},
};

impl Router {
    #[inline]
    fn may_be_cached(&self, command: &Command) -> bool {
        self.invalidation.cache.is_on()
            && matches!(command.op.action, Action::Get)
            && !command.bypass_cache
    }

    #[inline]
    pub(super) fn cached(&mut self, session: SessionId, command: &Command) -> Option<Value> {
        // One of the session's earlier commands may be about to replace the value, or to miss it.
        // So may a later one in this request, which must see the same as this one.
        let may_be_replaced = || {
            (self.sessions.is_awaiting(session) || self.links.is_mid_request())
                && (self.directory.get(command.key)).is_some_and(|s| self.may_replace(s.member()))
        };
        if !self.may_be_cached(command) || may_be_replaced() {
            return None;
        }
        self.invalidation.cache.get(command.key)
    }

    #[inline]
    pub(super) fn answer_from_cache(
        &mut self,
        session: SessionId,
        command: &Command,
        value: Value,
    ) -> Result<(), Error> {
        self.check_reply(session, value.data.len())?;
        self.counters.hits += u64::from(!command.is_fetch);
        // A hit is a reference under `lru` and `s3fifo`. It goes with the next batch, in its order.
        if self.membership.counts_references()
            && let Some(slot) = self.directory.get(command.key)
            && self.membership[slot.member()].counts_references()
        {
            let stored = command.stored_key();
            let touch = Instruction::Op(Op::new(&stored, Action::Touch));
            (self.links).send_later(slot.member(), &touch, Purpose::Question, None);
        }
        let ticket = self.sessions.reserve(session, 1, value.data.len());
        self.complete(ticket, Answer::Value(value), Subject::Read(command.key));
        Ok(())
    }

    #[inline]
    pub(super) fn was_read(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        answer: &Answer,
        is_fetch: bool,
    ) {
        match answer {
            Answer::Value(value) => {
                self.counters.hits += u64::from(!is_fetch);
                // A write or flush that is still unanswered came after this read, and outdates it.
                if self.invalidation.cache.wants_fill()
                    && let Some(slot) = self.directory.get(key)
                    && (slot.member() == member && !slot.is_being_written())
                    && (self.membership[member].is_up()
                        && self.links.outstanding(member).flushes == 0)
                {
                    self.invalidation.cache.insert(key, value);
                }
            }
            Answer::Missing => self.counters.misses += u64::from(!is_fetch),
            _ => {}
        }
    }
}
