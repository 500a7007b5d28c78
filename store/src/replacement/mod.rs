//! The replaceable values, indexed so that the next victim is found without a search.

mod lru;

use std::io;

use self::lru::Recency;
use crate::{
    Entry, Policy, Replace, Replacement, Slot, Span, Timestamp,
    bitmap::Bitmap,
    ranking::{Ranking, UNRANKED},
};

/// What the policies know of a value.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) slot: Slot,
    pub(crate) span: Span,
    pub(crate) size: u32,
    pub(crate) deadline: Option<Timestamp>,
    pub(crate) pinned: bool,
}

/// The next value to replace, in the terms that its policy keeps.
pub(crate) enum Victim {
    StartingAt(Entry),
    In(Slot),
}

/// All but `Lru`, which has no ties, are indexed by first entry so that the pointer can break ties.
enum Order {
    Circular(Bitmap),
    Lru(Recency),
    Bsu(Ranking),
    Ttl(Ranking),
}

pub(crate) struct Victims {
    replace: Replace,
    order: Order,
    entries: u32,
}

/// Ranks an earlier deadline higher, and every deadline above `urgency(None)`.
pub(crate) fn urgency(deadline: Option<Timestamp>) -> u64 {
    deadline.map_or(1, |deadline| (!deadline.0).max(2))
}

impl Victims {
    pub(crate) fn new(policy: Policy, entries: u32) -> io::Result<Self> {
        let entries = entries as usize;
        let order = match policy.replacement {
            Replacement::Circular => Order::Circular(Bitmap::new(entries)?),
            Replacement::Lru => Order::Lru(Recency::new(entries + 1)?),
            Replacement::Bsu => Order::Bsu(Ranking::new(entries)?),
            Replacement::Ttl => Order::Ttl(Ranking::new(entries)?),
        };
        Ok(Self {
            replace: policy.replace,
            order,
            entries: 0,
        })
    }

    /// The entries that replacing every replaceable value would free.
    pub(crate) fn entries(&self) -> u32 {
        self.entries
    }

    #[inline]
    pub(crate) fn admits(&self, value: &Candidate) -> bool {
        !value.pinned
            && match self.replace {
                Replace::Atomic => value.span.entries == 1,
                Replace::Any => true,
                Replace::None => false,
            }
    }

    /// Adds a value as the most recently referenced, if it is replaceable.
    #[inline]
    pub(crate) fn insert(&mut self, value: &Candidate) {
        if !self.admits(value) {
            return;
        }
        self.entries += value.span.entries;
        let first = value.span.first.0;
        match &mut self.order {
            Order::Circular(firsts) => firsts.insert(first),
            Order::Lru(recency) => recency.push_newest(value.slot),
            Order::Bsu(ranking) => ranking.set(first, u64::from(value.size) + 1),
            Order::Ttl(ranking) => ranking.set(first, urgency(value.deadline)),
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, value: &Candidate) {
        if !self.admits(value) {
            return;
        }
        self.entries -= value.span.entries;
        let first = value.span.first.0;
        match &mut self.order {
            Order::Circular(firsts) => firsts.remove(first),
            Order::Lru(recency) => recency.remove(value.slot),
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.set(first, UNRANKED),
        }
    }

    /// Accounts for a write that kept the value's first entry.
    #[inline]
    pub(crate) fn rewrite(&mut self, old: &Candidate, new: &Candidate) {
        let same_rank = match self.order {
            Order::Circular(_) => true,
            Order::Lru(_) => false,
            Order::Bsu(_) => old.size == new.size,
            Order::Ttl(_) => old.deadline == new.deadline,
        };
        if !same_rank || old.span != new.span || old.pinned != new.pinned {
            self.remove(old);
            self.insert(new);
        }
    }

    /// Accounts for a new deadline, which by itself is no reference.
    pub(crate) fn reschedule(&mut self, value: &Candidate) {
        if self.admits(value)
            && let Order::Ttl(ranking) = &mut self.order
        {
            ranking.set(value.span.first.0, urgency(value.deadline));
        }
    }

    #[inline]
    pub(crate) fn counts_references(&self) -> bool {
        matches!(self.order, Order::Lru(_))
    }

    #[inline]
    pub(crate) fn prefetch(&self, slot: Slot) {
        if let Order::Lru(recency) = &self.order {
            recency.prefetch(slot);
        }
    }

    pub(crate) fn next(&self, pointer: Entry) -> Option<Victim> {
        let first = match &self.order {
            Order::Circular(firsts) => firsts.next(pointer.0).or_else(|| firsts.next(0)),
            Order::Lru(recency) => return recency.oldest().map(Victim::In),
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.winner(pointer.0),
        };
        first.map(|first| Victim::StartingAt(Entry(first)))
    }

    /// Follows a value that slid. [`Self::finish_slide`] must come before any other call.
    #[inline]
    pub(crate) fn slide(&mut self, from: Entry, to: Entry) {
        match &mut self.order {
            Order::Circular(firsts) if firsts.contains(from.0) => {
                firsts.insert(to.0);
                firsts.remove(from.0);
            }
            Order::Circular(_) | Order::Lru(_) => {}
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.shift(from.0, to.0),
        }
    }

    /// `affected` covers every entry that a value slid from or to.
    pub(crate) fn finish_slide(&mut self, affected: Span) {
        if let Order::Bsu(ranking) | Order::Ttl(ranking) = &mut self.order {
            ranking.repair(affected.first.0..affected.end().0);
        }
    }
}
