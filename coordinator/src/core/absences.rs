//! What each absent instance has missed, so that it cannot bring old values back.

use hashbrown::HashSet;

use super::{Fingerprint, MemberId, journal::Journal};

/// What one instance has missed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Missed {
    /// These keys were rewritten or deleted.
    Keys(HashSet<Fingerprint>),
    /// Every key was deleted.
    Flush,
    /// Too much to record, so none of its values can be trusted.
    Unknown,
}

impl Default for Missed {
    fn default() -> Self {
        Self::Keys(HashSet::new())
    }
}

impl Missed {
    /// Adds what was missed later.
    pub fn add(&mut self, later: Self) {
        match (&mut *self, later) {
            (Self::Keys(keys), Self::Keys(more)) => keys.extend(more),
            (Self::Flush, _) | (Self::Unknown, Self::Keys(_)) => {}
            (_, all) => *self = all,
        }
    }
}

/// The members that are away. It is empty, and costs nothing, while all are up.
pub struct Absences {
    away: Vec<(MemberId, Missed)>,
    limit: usize,
}

impl Absences {
    pub fn new(away: Vec<(MemberId, Missed)>, limit: usize) -> Self {
        Self { away, limit }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.away.is_empty()
    }

    pub fn missed(&self, member: MemberId) -> Option<&Missed> {
        self.away
            .iter()
            .find(|(id, _)| *id == member)
            .map(|(_, missed)| missed)
    }

    pub fn begin(&mut self, member: MemberId) {
        if self.missed(member).is_none() {
            self.away.push((member, Missed::default()));
        }
    }

    pub fn end(&mut self, member: MemberId, journal: &mut Journal) {
        for (_, missed) in self.away.extract_if(.., |(id, _)| *id == member) {
            if missed != Missed::default() {
                journal.clear_absence(member);
            }
        }
    }

    /// Notes that `key` was deleted, or written `at` a member, for all others that are away.
    pub fn record(&mut self, key: Fingerprint, at: Option<MemberId>, journal: &mut Journal) {
        for (member, missed) in self.away.iter_mut().filter(|(id, _)| Some(*id) != at) {
            let Missed::Keys(keys) = missed else { continue };
            if !keys.insert(key) {
                continue;
            }
            if keys.len() <= self.limit {
                journal.missed_key(*member, key);
            } else {
                *missed = Missed::Unknown;
                journal.missed_all(*member, Missed::Unknown);
            }
        }
    }

    /// Notes that an absent member has missed all this too.
    pub fn record_all(&mut self, member: MemberId, all: Missed, journal: &mut Journal) {
        for (_, missed) in self.away.iter_mut().filter(|(id, _)| *id == member) {
            missed.add(all.clone());
            journal.missed_all(member, missed.clone());
        }
    }
}
