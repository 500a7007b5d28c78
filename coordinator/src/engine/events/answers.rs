//! Passes a member's answers to whoever waits for them.

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::v2::Answers,
    wire::{Answer, Effect, Instructions, Record, Records},
};

use super::Engine;
use crate::{
    engine::links::{Pending, Purpose, Step},
    model::{MemberId, unasked},
};

/// More answers than this would push the first out of the processor's cache again.
const WARMED: usize = 512;

impl Engine {
    /// An error is why the instance cannot go on.
    pub(super) fn take_answers(&mut self, member: MemberId, answers: Answers) -> Result<(), Error> {
        let router = &mut self.router;
        router
            .membership
            .set_usage(member, answers.usage, answers.memory);
        router.links.advance_version();
        for explained in answers.explained {
            router.explanations.complete(explained);
        }
        // The cache misses overlap if all that the answers will touch is loaded first.
        for pending in router
            .links
            .unanswered(member)
            .take(answers.records.len().min(WARMED))
        {
            if let Purpose::Write { key, .. } = pending.purpose {
                router.directory.warm(key);
            }
            pending
                .ticket
                .inspect(|ticket| router.sessions.warm(*ticket));
        }
        let is_replicated = router.membership[member].is_replicated();
        for record in Records::new(&answers.records) {
            let router = &mut self.router;
            match record? {
                // A sync is answered once the replicas have done it too.
                Record::Answer(answer, _)
                    if is_replicated && syncs(router.links.next_deferrable(member), &answer) =>
                {
                    let number = router.links.defer(member, true).ok_or_else(unasked)?;
                    self.replication.spread(router, member, number, answer);
                }
                Record::Late(number, answer)
                    if is_replicated && syncs(router.links.deferred(member, number), &answer) =>
                {
                    self.replication.spread(router, member, number, answer);
                }
                Record::Answer(answer, effect) => {
                    let pending = router.links.answered(member).ok_or_else(unasked)?;
                    self.resolve(member, pending, answer, Some(effect))?;
                }
                Record::Deferred => _ = router.links.defer(member, false).ok_or_else(unasked)?,
                Record::Late(number, answer) => self.take_late(member, number, answer)?,
                Record::Replaced(name) => {
                    router.links.count_replacement(member);
                    let now = router.now().monotonic;
                    router.explanations.note_victim(member, name, now);
                    if router.lose(member, router.fingerprinter.of_stored(name)) {
                        router.note_replaced(name);
                    }
                }
                Record::Expired(name) => {
                    _ = router.lose(member, router.fingerprinter.of_stored(name))
                }
            }
        }
        Ok(())
    }

    pub(super) fn take_late(
        &mut self,
        member: MemberId,
        number: u64,
        answer: Answer,
    ) -> Result<(), Error> {
        let pending = self.router.links.answered_late(member, number);
        self.resolve(
            member,
            pending.ok_or_else(unasked)?,
            answer,
            Some(Effect::default()),
        )
    }

    #[inline(always)]
    pub(super) fn resolve(
        &mut self,
        member: MemberId,
        pending: Pending,
        answer: Answer,
        effect: Option<Effect>,
    ) -> Result<(), Error> {
        let router = &mut self.router;
        let Some((step, answer)) = router.resolve(member, pending, answer, effect) else {
            return Ok(());
        };
        match step {
            Step::List => self.recovery.listed(router, member, answer)?,
            Step::Purge => self.recovery.purged(router, member, answer)?,
            Step::Settle => self.settling.settled(router, member, answer),
            Step::Farewell => self.settling.said_farewell(router, member, answer),
            Step::Drain | Step::Move { .. } => self.drains.answered(router, step, answer),
        }
        Ok(())
    }
}

/// Whether a packed operation is a sync, and has succeeded with this answer.
#[inline]
fn syncs(packed: Option<&Bytes>, answer: &Answer) -> bool {
    let operation = packed.and_then(|packed| Instructions::new(packed).next()?.ok());
    operation.is_some_and(|it| it.syncs()) && !matches!(answer, Answer::Failed(_))
}
