//! What instances answer: the directory follows it, and it goes on to the sessions.

use redistinto_proto::{
    Code, Error, link,
    wire::{Answer, Effect, Record, Records},
};
use tracing::warn;

use super::{
    Core, Fingerprint, MemberId,
    directory::Flag,
    link::{Link, Pending, Purpose},
    sessions::Ticket,
};

/// More than this would push the first out of the processor's cache again.
const WARMED: usize = 512;

impl Core {
    /// Takes a message of answers. An error means that the instance broke the protocol.
    pub fn answered(&mut self, attachment: u64, answers: link::Answers) -> Result<(), Error> {
        let Some(member) = self.members.attached(attachment) else {
            return Ok(());
        };
        self.members[member].usage = answers.usage.unwrap_or(self.members[member].usage);
        self.warm(member, answers.records.len());
        let unasked = || Code::Internal.error("the instance answered what it was not asked");
        for record in Records::new(&answers.records) {
            // An answer can end the attachment.
            let Some(link) = self.members.link(member) else {
                break;
            };
            match record? {
                Record::Answer(answer, effect) => {
                    let pending = link.answered().ok_or_else(unasked)?;
                    self.resolve(member, pending, answer, effect);
                }
                Record::Deferred => link.defer().ok_or_else(unasked)?,
                Record::Late(number, answer) => {
                    let pending = link.answered_late(number).ok_or_else(unasked)?;
                    self.resolve(member, pending, answer, Effect::default());
                }
                Record::Replaced(key) => {
                    if self.lose(member, self.fingerprinter.of(key)) {
                        self.scripts.value_replaced(key);
                    }
                }
                Record::Expired(key) => _ = self.lose(member, self.fingerprinter.of(key)),
            }
        }
        if let Some(link) = self.members.link(member).filter(|link| !link.loaded) {
            link.loaded = true;
            link.wake();
        }
        self.review_congestion();
        Ok(())
    }

    /// Loads what the next `count` answers will touch, so that the cache misses overlap.
    fn warm(&self, member: MemberId, count: usize) {
        let Some(link) = &self.members[member].link else {
            return;
        };
        for pending in link.unanswered().take(count.min(WARMED)) {
            if let Purpose::Write { key, .. } = pending.purpose {
                self.directory.warm(key);
            }
            pending.ticket.inspect(|ticket| self.sessions.warm(*ticket));
        }
    }

    /// Fails all that an ended attachment left unanswered.
    pub(super) fn abandon(&mut self, member: MemberId, link: Link) {
        let inaccessible = self.members[member].inaccessible();
        let unknown = Code::OutcomeUnknown.error(format!(
            "instance {} was lost before it answered, so this may or may not have been applied; \
             check before you repeat it",
            self.members[member].name
        ));
        for pending in link.end() {
            let error = match pending.purpose {
                Purpose::Write { .. } | Purpose::Store | Purpose::Flush => &unknown,
                _ => &inaccessible,
            };
            if let Purpose::Flush = pending.purpose {
                self.miss_flush(member);
            }
            // The instance may have the value, and will tell when it returns.
            let possibly = Effect {
                changed: true,
                size: Some(0),
            };
            // It may just as well not have it, so a down instance's value is not given up for it.
            let effect = match pending.purpose {
                Purpose::Write { key, .. } if self.displaced.contains_key(&key) => {
                    Effect::default()
                }
                _ => possibly,
            };
            self.resolve(member, pending, error.clone().into(), effect);
        }
    }

    #[inline]
    fn resolve(&mut self, member: MemberId, pending: Pending, mut answer: Answer, effect: Effect) {
        let mut wrote = false;
        match pending.purpose {
            Purpose::Question => {}
            Purpose::Read { key, fill } => self.was_read(member, key, fill, &answer),
            Purpose::Write { key, .. } => {
                wrote = effect.changed;
                self.was_written(member, key, effect);
            }
            Purpose::Store => wrote = true,
            Purpose::Bystander(key) => {
                if let (Some(key), Answer::Failed(_)) = (key, &answer) {
                    self.disown_absent_copies(key);
                }
                answer = Answer::Number(0);
            }
            Purpose::Scan(lineup) => {
                if let Answer::Keys(page) = &mut answer {
                    self.continue_scan(member, lineup, page);
                }
            }
            Purpose::Flush => {
                wrote = true;
                self.cache.flushes -= 1;
                self.directory.clear(member);
            }
            // An instance that is lost meanwhile spoils the watch, and does not fail it.
            Purpose::Watch(session) => {
                self.watches.note_deadline(session, &answer);
                answer = Answer::Number(0);
            }
            Purpose::Move(key) => self.was_copied(member, key, &answer, effect),
            Purpose::Inventory => return self.take_inventory(member, answer),
            Purpose::Stamp(contest) => return self.take_stamp(contest, member, &answer),
            Purpose::Secure(contest) => return self.was_secured(contest, member, &answer),
            Purpose::Purge => return self.was_purged(member, answer),
            Purpose::Settle => return self.has_settled(member, answer),
        }
        if let Some(ticket) = pending.ticket {
            self.complete(ticket, answer, wrote);
        }
    }

    #[inline]
    fn was_read(&mut self, member: MemberId, key: Fingerprint, whole: bool, answer: &Answer) {
        match answer {
            Answer::Value(value) if whole => {
                self.counters.hits += 1;
                // A write that is still unanswered was sent after this read, and outdates it.
                if self.cache.takes_fills()
                    && let Some(slot) = self.directory.get(key)
                    && slot.member == member
                    && !slot.is_being_written()
                {
                    self.cache.insert(key, value, self.unix_millis);
                }
            }
            Answer::Missing => self.counters.misses += u64::from(whole),
            _ => {}
        }
    }

    #[inline]
    fn was_written(&mut self, member: MemberId, key: Fingerprint, effect: Effect) {
        let last = self.directory.end_write(key, effect.size, effect.changed);
        if last && !self.growing.is_empty() {
            self.growing.remove(&key);
        }
        if effect.changed {
            self.watches.spoil(key);
            if !self.absences.is_empty() {
                self.absences.record(key, Some(member), &mut self.journal);
            }
        }
        if !self.displaced.is_empty()
            && (last || effect.changed)
            && let Some(old) = self.displaced.remove(&key)
        {
            if effect.changed {
                self.discard(old.slot.member, &old.name);
            } else {
                *self.directory.place(key, old.slot.member) = old.slot;
            }
            self.unpark();
        }
    }

    /// A value left an instance by itself. Tells whether it was the key's value, not a stale copy.
    fn lose(&mut self, member: MemberId, key: Fingerprint) -> bool {
        let lost = self.directory.update(key, |slot| {
            let here = slot.member == member;
            slot.set(Flag::Present, !here && slot.is(Flag::Present));
            here
        });
        if lost == Some(true) {
            self.outdate(key);
            self.watches.spoil(key);
        }
        lost == Some(true)
    }

    /// Adds a part to a session's answer, and releases it unless it must wait for the journal.
    #[inline]
    pub(super) fn complete(&mut self, ticket: Ticket, part: Answer, wrote: bool) {
        if let Answer::Failed(error) = &part {
            *self.counters.errors.entry(error.code).or_default() += 1;
        }
        if !self.sessions.add_part(ticket, part) {
            return;
        }
        if self.journal.is_saved() {
            self.sessions.release(ticket);
        } else if self.journal.failure().is_some() {
            self.release_unsaved(ticket, wrote);
        } else {
            self.journal.hold((ticket, wrote));
        }
    }

    /// Takes the outcome of an attempt to save the batch from [`Self::next_changes`].
    pub fn changes_saved(&mut self, outcome: Result<(), Error>) {
        match outcome {
            Ok(()) => self
                .journal
                .saved()
                .into_iter()
                .for_each(|(t, _)| self.sessions.release(t)),
            Err(error) => {
                if self.journal.failure().is_none() {
                    warn!(%error, "cannot save the cluster's state; trying again until it works");
                }
                for (ticket, wrote) in self.journal.failed(error) {
                    self.release_unsaved(ticket, wrote);
                }
            }
        }
    }

    fn release_unsaved(&mut self, ticket: Ticket, wrote: bool) {
        if let Some(cause) = self
            .journal
            .failure()
            .filter(|_| wrote && !self.absences.is_empty())
        {
            let error = Code::OutcomeUnknown.error(format!(
                "this was applied, but an absent instance may undo it: {}",
                cause.message
            ));
            self.sessions.add_part(ticket, error.into());
        }
        self.sessions.release(ticket);
    }
}
