//! Changes to the saved state that are on their way to disk or etcd, and the answers that wait for
//! them. No answer goes out ahead of a change that came before it.

use std::{mem, task::Waker};

use redistinto_proto::Error;

use super::{Fingerprint, MemberId, absences::Missed, sessions::Ticket};
use crate::state::{Change, Roster};

/// An answer that is held back, and whether it is to a write.
pub type Held = (Ticket, bool);

#[derive(Default)]
pub struct Journal {
    queued: Vec<Change>,
    behind_queued: Vec<Held>,
    /// The answers behind the batch that is being saved, if there is one.
    behind_saving: Option<Vec<Held>>,
    /// Why the last attempt failed. Nothing is held until one succeeds.
    failure: Option<Error>,
    waker: Option<Waker>,
}

impl Journal {
    pub fn roster(&mut self, roster: Roster) {
        self.push(Change::Roster(roster));
    }

    pub fn missed_key(&mut self, member: MemberId, key: Fingerprint) {
        let last = self
            .queued
            .iter_mut()
            .rev()
            .find(|change| change.member() == Some(member));
        match last {
            Some(Change::Missed(_, Missed::Keys(keys))) => _ = keys.insert(key),
            _ => self.push(Change::Missed(member, Missed::Keys([key].into()))),
        }
    }

    pub fn missed_all(&mut self, member: MemberId, all: Missed) {
        self.push(Change::Missed(member, all));
    }

    pub fn clear_absence(&mut self, member: MemberId) {
        self.push(Change::Returned(member));
    }

    fn push(&mut self, change: Change) {
        self.queued.push(change);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    #[inline]
    pub fn is_saved(&self) -> bool {
        self.queued.is_empty() && self.behind_saving.is_none()
    }

    /// Holds an answer until all changes so far are saved.
    pub fn hold(&mut self, held: Held) {
        match &mut self.behind_saving {
            Some(behind) if self.queued.is_empty() => behind.push(held),
            _ => self.behind_queued.push(held),
        }
    }

    /// The next batch to save, or else `waker` is woken when there is one.
    pub fn next_batch(&mut self, waker: &Waker) -> Option<Vec<Change>> {
        if self.queued.is_empty() {
            self.waker = Some(waker.clone());
            return None;
        }
        self.behind_saving = Some(mem::take(&mut self.behind_queued));
        Some(mem::take(&mut self.queued))
    }

    /// The batch is saved. Gives the answers that waited for it.
    pub fn saved(&mut self) -> Vec<Held> {
        self.failure = None;
        self.behind_saving.take().unwrap_or_default()
    }

    /// The batch is not saved, and will be tried again. Gives all answers that wait.
    pub fn failed(&mut self, error: Error) -> Vec<Held> {
        self.failure = Some(error);
        let mut held = self.behind_saving.replace(Vec::new()).unwrap_or_default();
        held.append(&mut self.behind_queued);
        held
    }
}
