//! Changes to the saved state that are on their way to disk or etcd, and the answers that wait for
//! them. No answer goes out ahead of a change that came before it.
//!
//! Changes are saved one at a time, and one that fails is tried again before any other. So no retry
//! can undo a later change.

use std::{collections::VecDeque, sync::Arc};

use redistinto_proto::{Code, Error};
use redistinto_store::Database;

use crate::model::{Change, Fingerprint, MemberId, Missed, Ticket};

/// What an answer tells its client of, which an unsaved change can put in doubt.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    Nothing,
    Read(Fingerprint),
    Write(Fingerprint),
    Flush,
    /// A change to the roster.
    Roster,
}

#[derive(Default)]
pub struct Journal {
    queued: VecDeque<Change>,
    saving: Option<Arc<Change>>,
    /// How many changes there have been, and how many of them are saved.
    length: u64,
    saved: u64,
    /// Each with the length of the journal when it came.
    held: VecDeque<(u64, Ticket, Subject)>,
    /// Why the last attempt failed. Nothing is held until one succeeds.
    failure: Option<Error>,
}

impl Journal {
    pub fn push(&mut self, change: Change) {
        // A roster is saved whole, so only the later of two in a row matters.
        if let (Some(last @ Change::Roster(_)), Change::Roster(_)) =
            (self.queued.back_mut(), &change)
        {
            *last = change;
            return;
        }
        self.queued.push_back(change);
        self.length += 1;
    }

    pub fn push_key(&mut self, member: MemberId, key: Fingerprint) {
        let mut queued = self.queued.iter_mut().rev();
        match queued.find(|change| change.member() == Some(member)) {
            Some(Change::Missed(_, Missed::Keys(keys))) => _ = keys.insert(key),
            _ => self.push(Change::Missed(
                member,
                Missed::Keys([key].into_iter().collect()),
            )),
        }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Whether the first `length` changes are saved.
    #[inline]
    pub fn has_saved(&self, length: u64) -> bool {
        self.saved >= length
    }

    #[inline]
    pub fn is_saved(&self) -> bool {
        self.has_saved(self.length)
    }

    #[inline]
    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// Whether [`Self::next_change`] has a new one.
    #[inline]
    pub fn needs_saving(&self) -> bool {
        self.saving.is_none() && !self.queued.is_empty()
    }

    /// The change to save. It stays the same until it is saved.
    pub fn next_change(&mut self) -> Option<Arc<Change>> {
        if self.saving.is_none() {
            self.saving = self.queued.pop_front().map(Arc::new);
        }
        self.saving.clone()
    }

    pub fn note_outcome(&mut self, outcome: Result<(), Error>) {
        self.failure = outcome.err();
        if self.failure.is_none() && self.saving.take().is_some() {
            self.saved += 1;
        }
    }

    /// Holds an answer until all changes so far are saved, or saving fails.
    pub fn hold(&mut self, ticket: Ticket, subject: Subject) {
        self.held.push_back((self.length, ticket, subject));
    }

    /// The next answer that need not be held any more, and the error that must replace it.
    pub fn next_released(&mut self) -> Option<(Ticket, Option<Error>)> {
        let &(length, ticket, subject) = self.held.front()?;
        let doubt = match &self.failure {
            _ if self.has_saved(length) => None,
            Some(failure) => self.doubt(subject, &failure.message),
            None => return None,
        };
        self.held.pop_front();
        Some((ticket, doubt))
    }

    /// What to say instead of an answer that a restart of the coordinator could make untrue.
    fn doubt(&self, subject: Subject, cause: &str) -> Option<Error> {
        let mut unsaved = self.saving.as_deref().into_iter().chain(&self.queued);
        let in_doubt = unsaved.any(|change| match (change, subject) {
            (Change::Missed(_, Missed::Keys(keys)), Subject::Read(key) | Subject::Write(key)) => {
                keys.contains(&key) || keys.contains(&Fingerprint::of_all(key.database()))
            }
            (Change::Missed(_, missed @ Missed::Keys(_)), Subject::Flush) => {
                Database::all().any(|it| missed.has_flush_of(it))
            }
            (Change::Missed(_, Missed::Flush), Subject::Read(_) | Subject::Flush)
            | (Change::Missed(..), Subject::Write(_))
            | (_, Subject::Roster) => true,
            _ => false,
        });
        in_doubt.then(|| match subject {
            Subject::Roster => Code::DiskError.error(cause),
            Subject::Read(_) => Code::DiskError.error(format!(
                "an absent instance may undo the last write to this key: {cause}"
            )),
            _ => Code::OutcomeUnknown.error(format!(
                "this was applied, but an absent instance may undo it: {cause}"
            )),
        })
    }
}
