//! Keys of which it is not known which copy is the value.
//!
//! A crash can undo a delete, and so leave two instances with one key. The copy with the higher
//! version wins, and until all versions are known the key is out of reach. A key whose instance is
//! down, and that is being written elsewhere, is a conflict too: its one copy wins if that write is
//! refused.

use bytes::Bytes;

use crate::model::{Fingerprint, Map, MemberId, Set};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    Unknown,
    Asked,
    Known(i64),
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub member: MemberId,
    pub size: u64,
    pub version: Version,
}

pub struct Conflict {
    pub name: Bytes,
    /// Tells it from an earlier conflict about the same key.
    pub number: u32,
    pub copies: Vec<Candidate>,
}

impl Conflict {
    /// Whether it will be decided with no help from an instance that is away.
    pub fn is_being_compared(&self) -> bool {
        (self.copies.iter()).all(|copy| copy.version != Version::Unknown)
    }

    pub fn is_decided(&self) -> bool {
        self.copies.len() < 2 || self.copies.iter().all(|copy| copy.version > Version::Asked)
    }

    /// The latest copy, and of equals the one that was known first.
    pub fn latest(&self) -> Option<Candidate> {
        let copies = self.copies.iter().rev().copied();
        copies.max_by_key(|copy| copy.version)
    }
}

#[derive(Default)]
pub struct Conflicts {
    open: Map<Fingerprint, Conflict>,
    opened: u32,
    copies_on: Map<MemberId, u64>,
    /// Unanswered questions about versions.
    asked: u64,
    postponed: Set<Fingerprint>,
}

impl Conflicts {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    #[inline]
    pub fn get(&self, key: Fingerprint) -> Option<&Conflict> {
        self.open.get(&key)
    }

    pub fn keys(&self) -> Vec<Fingerprint> {
        self.open.keys().copied().collect()
    }

    pub fn copies_on(&self, member: MemberId) -> u64 {
        self.copies_on.get(&member).copied().unwrap_or(0)
    }

    pub fn has_copy(&self, key: Fingerprint, member: MemberId) -> bool {
        (self.get(key)).is_some_and(|c| c.copies.iter().any(|copy| copy.member == member))
    }

    /// The keys of which `member` has a copy.
    pub fn keys_on(&self, member: MemberId) -> Vec<Fingerprint> {
        let keys = self.open.keys().take_while(|_| self.copies_on(member) > 0);
        Vec::from_iter(keys.copied().filter(|key| self.has_copy(*key, member)))
    }

    /// Has a conflict looked at again, later.
    pub fn postpone(&mut self, key: Fingerprint) {
        self.postponed.insert(key);
    }

    pub fn take_postponed(&mut self) -> Set<Fingerprint> {
        std::mem::take(&mut self.postponed)
    }

    /// A conflict that waits for a disk that has failed to tell a version.
    pub fn stalled(&self) -> Option<Fingerprint> {
        let mut postponed = self.postponed.iter().copied();
        postponed.find(|key| self.get(*key).is_some_and(|it| !it.is_being_compared()))
    }

    pub fn is_asking(&self) -> bool {
        self.asked > 0
    }

    pub fn add_copy(&mut self, key: Fingerprint, name: &[u8], member: MemberId, size: u64) {
        self.opened = self.opened.wrapping_add(1);
        let conflict = self.open.entry(key).or_insert_with(|| Conflict {
            name: Bytes::copy_from_slice(name),
            number: self.opened,
            copies: Vec::new(),
        });
        if let Some(known) = conflict.copies.iter_mut().find(|c| c.member == member) {
            known.size = size;
            return;
        }
        *self.copies_on.entry(member).or_default() += 1;
        conflict.copies.push(Candidate {
            member,
            size,
            version: Version::Unknown,
        });
    }

    /// Tells whether there was one.
    #[inline]
    pub fn remove_copy(&mut self, key: Fingerprint, member: MemberId) -> bool {
        let Some(conflict) = self.open.get_mut(&key) else {
            return false;
        };
        let removed = conflict
            .copies
            .extract_if(.., |c| c.member == member)
            .count();
        *self.copies_on.entry(member).or_default() -= removed as u64;
        removed > 0
    }

    pub fn set_version(&mut self, key: Fingerprint, member: MemberId, version: Version) {
        let copies = self.open.get_mut(&key).map(|c| c.copies.iter_mut());
        for copy in copies.unwrap_or_default().filter(|c| c.member == member) {
            copy.version = version;
        }
    }

    pub fn begin_question(&mut self, key: Fingerprint, member: MemberId) {
        self.set_version(key, member, Version::Asked);
        self.asked += 1;
    }

    /// Tells whether the answer still matters.
    pub fn end_question(&mut self, key: Fingerprint, member: MemberId, number: u32) -> bool {
        self.asked -= 1;
        let is_asked = |copy: &Candidate| copy.member == member && copy.version == Version::Asked;
        (self.get(key)).is_some_and(|c| c.number == number && c.copies.iter().any(is_asked))
    }

    pub fn close(&mut self, key: Fingerprint) -> Option<Conflict> {
        let conflict = self.open.remove(&key)?;
        for copy in &conflict.copies {
            *self.copies_on.entry(copy.member).or_default() -= 1;
        }
        Some(conflict)
    }
}
