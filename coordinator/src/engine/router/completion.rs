//! The end of a request's path: the directory follows each answer, which then goes to its session.

use redistinto_proto::wire::{Answer, Effect};

use super::Router;
use crate::{
    engine::{
        links::{Pending, Purpose, Step},
        membership::Subject,
    },
    model::{Fingerprint, MemberId, SessionId, Ticket},
};

impl Router {
    /// Takes an instance's answer, which has no effect if it was lost with the link. Gives it back
    /// if it is a task's.
    #[inline(always)]
    pub(in crate::engine) fn resolve(
        &mut self,
        member: MemberId,
        pending: Pending,
        mut answer: Answer,
        effect: Option<Effect>,
    ) -> Option<(Step, Answer)> {
        let subject = match pending.purpose {
            Purpose::Task(step) => return Some((step, answer)),
            Purpose::Question => Subject::Nothing,
            Purpose::Read {
                key,
                whole,
                is_fetch,
            } => {
                if whole {
                    self.was_read(member, key, &answer, is_fetch);
                }
                Subject::Read(key)
            }
            Purpose::TimeLeft(key, from) => {
                if let Answer::Number(deadline @ 0..) = &mut answer {
                    *deadline = deadline.saturating_sub(from as i64).max(0);
                }
                Subject::Read(key)
            }
            Purpose::Write {
                key,
                blind,
                has_deleted,
                ..
            } => {
                // After a write that succeeded, the value elsewhere was no longer the key's.
                if has_deleted
                    && matches!(answer, Answer::Number(0))
                    && !self.directory.get(key).is_some_and(|it| it.is_written())
                {
                    answer = Answer::Number(1);
                }
                let subject = self.was_written(member, key, (&answer, effect), blind);
                if self.config.min_copies > 1 && effect.is_some_and(|effect| effect.changed) {
                    self.doubt_without_copies(member, &mut answer);
                }
                subject
            }
            Purpose::Store(key) => Subject::Write(key),
            Purpose::Unlink { key, has_value } => {
                answer = self.was_unlinked(member, key, has_value, answer);
                Subject::Write(key)
            }
            Purpose::Scan(topology) => self.was_scanned(member, topology, &mut answer),
            Purpose::Save => self.was_saved(member, &answer),
            Purpose::Flush(only) => {
                let subject = self.was_flushed(only, member, effect.is_none(), &answer);
                effect.inspect(|_| self.doubt_without_copies(member, &mut answer));
                subject
            }
            Purpose::Watch(session, key) => self.begin_watch(session, key, &mut answer),
            Purpose::Version {
                key,
                conflict,
                syncs,
            } => {
                self.take_version(member, key, conflict, syncs, &answer);
                Subject::Nothing
            }
        };
        self.complete(pending.ticket?, answer, subject);
        None
    }

    #[inline(always)]
    fn was_written(
        &mut self,
        member: MemberId,
        key: Fingerprint,
        (answer, effect): (&Answer, Option<Effect>),
        blind: bool,
    ) -> Subject {
        // An instance that was lost may have a value, and will tell when it returns.
        let (size, changed) = effect.map_or((Some(0), false), |e| (e.size, e.changed));
        if changed {
            self.invalidation.watches.spoil(key, Some(member));
        }
        // A change that a failed log may lose must not cost the key its older copy.
        let is_sure = !matches!(answer, Answer::Failed(_));
        let (changed, blind) = (changed && is_sure, blind && is_sure);
        self.directory.end_write(key, size, changed);
        if changed || blind {
            self.membership.note_write(key, Some(member));
        }
        if !self.conflicts.is_empty() {
            self.conclude_write(member, key, effect, changed || blind);
        }
        if changed || blind {
            Subject::Write(key)
        } else {
            Subject::Read(key)
        }
    }

    pub(in crate::engine) fn answer_now(&mut self, to: SessionId, answer: Answer, of: Subject) {
        let ticket = self.sessions.reserve(to, 1, 0);
        self.complete(ticket, answer, of);
    }

    /// Adds a part to a session's answer, and releases it unless it must wait for the journal.
    #[inline(always)]
    pub(in crate::engine) fn complete(&mut self, ticket: Ticket, part: Answer, subject: Subject) {
        if let Answer::Failed(error) = &part {
            *self.counters.errors.entry(error.code).or_default() += 1;
        }
        if !self.sessions.add_part(ticket, part) {
            return;
        }
        if self.membership.journal().is_saved() {
            self.sessions.release(ticket);
        } else {
            self.membership.hold(ticket, subject);
            self.release_saved();
        }
    }

    pub(in crate::engine) fn release_saved(&mut self) {
        while let Some((ticket, doubt)) = self.membership.next_released() {
            if let Some(error) = doubt {
                self.sessions.add_part(ticket, error.into());
            }
            self.sessions.release(ticket);
        }
    }
}
