//! The keys of which an instance may have an outdated value or file, so that none comes back.
//!
//! A member's record never has a key whose value is on that member, and the member is given no new
//! key until its record has ended and that is saved. So applying a record again does no harm.

use std::collections::BTreeMap;

use super::journal::Journal;
use crate::model::{Change, Fingerprint, MemberId, Missed};

#[derive(Default)]
struct Record {
    missed: Missed,
    /// Whether every write is added, because it is not known which keys the member has files of.
    takes_all: bool,
    /// Grows whenever the member has one more file to remove.
    revision: u64,
    /// How many of its keys were the member's own. They do not count towards the limit.
    own: usize,
}

/// It is empty, and costs nothing, while all members are up.
pub struct MissedWrites {
    records: BTreeMap<MemberId, Record>,
    limit: usize,
}

impl MissedWrites {
    pub fn new(missed: impl Iterator<Item = (MemberId, Missed)>, limit: usize) -> Self {
        let record = |missed| Record {
            missed,
            takes_all: true,
            ..Record::default()
        };
        let records = missed.map(|(id, missed)| (id, record(missed))).collect();
        Self { records, limit }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Whether any write has to be recorded.
    #[inline]
    pub fn takes_all(&self) -> bool {
        self.records.values().any(|record| record.takes_all)
    }

    pub fn get(&self, member: MemberId) -> Option<&Missed> {
        self.records.get(&member).map(|record| &record.missed)
    }

    pub fn revisions(&self) -> impl Iterator<Item = (MemberId, u64)> {
        (self.records.iter()).map(|(id, record)| (*id, record.revision))
    }

    /// From now on, the member misses every write.
    pub fn begin(&mut self, member: MemberId) {
        self.records.entry(member).or_default().takes_all = true;
    }

    /// The directory knows all of the member's keys, so only writes to those need recording.
    pub fn narrow(&mut self, member: MemberId) {
        match self.records.get_mut(&member) {
            Some(record) if !record.missed.is_empty() => record.takes_all = false,
            _ => _ = self.records.remove(&member),
        }
    }

    /// Tells whether anything of its record was saved.
    pub fn end(&mut self, member: MemberId, journal: &mut Journal) -> bool {
        let was_saved = (self.records.remove(&member)).is_some_and(|it| !it.missed.is_empty());
        if was_saved {
            journal.push(Change::CaughtUp(member));
        }
        was_saved
    }

    /// Notes that `key` was deleted, or written `at` a member, for all others that miss every write.
    #[inline]
    pub fn note_write(&mut self, key: Fingerprint, at: Option<MemberId>, journal: &mut Journal) {
        for (&member, record) in &mut self.records {
            if record.takes_all && Some(member) != at {
                record.add(member, key, self.limit, journal);
            }
        }
    }

    /// Notes that the member's own copy of `key` is outdated. There is no limit to these, since
    /// they are no more than the member had keys.
    pub fn add_key(&mut self, member: MemberId, key: Fingerprint, journal: &mut Journal) {
        let record = self.records.entry(member).or_default();
        let is_new = record.add(member, key, usize::MAX, journal);
        record.own += usize::from(is_new);
    }

    /// Notes that an absent member has missed all this too.
    pub fn add(&mut self, member: MemberId, more: Missed, journal: &mut Journal) {
        let record = self.records.entry(member).or_default();
        if !more.is_empty() && record.missed != Missed::Flush {
            journal.push(Change::Missed(member, more.clone()));
            record.missed.add(more);
        }
    }
}

impl Record {
    /// Tells whether the key is new to it.
    fn add(&mut self, to: MemberId, key: Fingerprint, limit: usize, journal: &mut Journal) -> bool {
        self.revision += 1;
        let Missed::Keys(keys) = &mut self.missed else {
            return false;
        };
        if !keys.insert(key) {
            return false;
        }
        if keys.len() - self.own <= limit {
            journal.push_key(to, key);
        } else {
            self.missed = Missed::Unknown;
            journal.push(Change::Missed(to, Missed::Unknown));
        }
        true
    }
}
