//! The replaceable values, indexed so that the next victim is found without a search.

mod ghosts;
mod queues;
mod s3fifo;

use std::io;

use self::{
    queues::{Queue, Queues},
    s3fifo::S3Fifo,
};
use crate::{
    Algorithm, Blueprint, Entry, KeyHash, Replace, Slot, Span, Timestamp,
    bitmap::Bitmap,
    ranking::{Ranking, UNRANKED},
    trace::Grounds,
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

/// Those that can have ties are indexed by first entry so that the pointer can break ties.
enum Order {
    Circular(Bitmap),
    Lru(Queues),
    S3Fifo(S3Fifo),
    Bsu(Ranking),
    Ttl(Ranking),
}

pub(crate) struct Victims {
    replace: Replace,
    entry_size: u32,
    order: Order,
    entries: u32,
}

/// Ranks an earlier deadline higher, and every deadline above `urgency(None)`.
fn urgency(deadline: Option<Timestamp>) -> u64 {
    deadline.map_or(1, |deadline| (!deadline.0).max(2))
}

impl Victims {
    pub(crate) fn new(blueprint: &Blueprint) -> io::Result<Self> {
        let (entries, slots) = (blueprint.geometry.entries as usize, blueprint.shape().slots);
        let order = match blueprint.algorithm {
            Algorithm::Circular => Order::Circular(Bitmap::new(entries)?),
            Algorithm::Lru => Order::Lru(Queues::new(slots)?),
            Algorithm::S3Fifo => Order::S3Fifo(S3Fifo::new(slots)?),
            Algorithm::Bsu => Order::Bsu(Ranking::new(entries)?),
            Algorithm::Ttl => Order::Ttl(Ranking::new(entries)?),
        };
        Ok(Self {
            replace: blueprint.policy.replace,
            entry_size: blueprint.geometry.entry_size,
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
                Replace::Atomic => value.size <= self.entry_size,
                Replace::Any => true,
                Replace::None => false,
            }
    }

    /// A new key has taken `slot`.
    #[inline]
    pub(crate) fn begin(&mut self, slot: Slot, key: KeyHash) {
        if let Order::S3Fifo(fifo) = &mut self.order {
            fifo.begin(slot, key);
        }
    }

    #[inline]
    pub(crate) fn was_replaced(&mut self, slot: Slot, key: KeyHash) {
        if let Order::S3Fifo(fifo) = &mut self.order {
            fifo.was_replaced(slot, key);
        }
    }

    /// Adds a value as the newest, if it is replaceable.
    #[inline]
    pub(crate) fn insert(&mut self, value: &Candidate) {
        if !self.admits(value) {
            return;
        }
        self.entries += value.span.entries;
        let first = value.span.first.0;
        match &mut self.order {
            Order::Circular(firsts) => firsts.insert(first),
            Order::Lru(queues) => queues.push(Queue::Main, value.slot),
            Order::S3Fifo(fifo) => fifo.push(value.slot, value.span.entries),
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
            Order::Lru(queues) => queues.remove(value.slot),
            Order::S3Fifo(fifo) => fifo.remove(value.slot, value.span.entries),
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.set(first, UNRANKED),
        }
    }

    /// Accounts for a write that kept the value's first entry.
    #[inline]
    pub(crate) fn rewrite(&mut self, old: &Candidate, new: &Candidate) {
        let same_rank = match self.order {
            Order::Circular(_) | Order::Lru(_) | Order::S3Fifo(_) => true,
            Order::Bsu(_) => old.size == new.size,
            Order::Ttl(_) => old.deadline == new.deadline,
        };
        if !same_rank || old.span != new.span || self.admits(old) != self.admits(new) {
            self.remove(old);
            self.insert(new);
        }
        self.refer(new.slot, || *new);
    }

    /// Accounts for a new deadline, which by itself is no reference.
    pub(crate) fn reschedule(&mut self, value: &Candidate) {
        if self.admits(value)
            && let Order::Ttl(ranking) = &mut self.order
        {
            ranking.set(value.span.first.0, urgency(value.deadline));
        }
    }

    /// Counts a reference to the `value` in `slot`.
    #[inline]
    pub(crate) fn refer(&mut self, slot: Slot, value: impl FnOnce() -> Candidate) {
        let is_queued = matches!(self.order, Order::Lru(_)) && self.admits(&value());
        match &mut self.order {
            Order::Lru(queues) if is_queued => {
                queues.remove(slot);
                queues.push(Queue::Main, slot);
            }
            Order::S3Fifo(fifo) => fifo.refer(slot),
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, slot: Slot) {
        match &self.order {
            Order::Lru(queues) => queues.prefetch(slot),
            Order::S3Fifo(fifo) => fifo.prefetch(slot),
            _ => {}
        }
    }

    /// The value that a queue will look at next.
    #[inline]
    pub(crate) fn upcoming(&self) -> Option<Slot> {
        match &self.order {
            Order::Lru(queues) => queues.oldest(Queue::Main),
            Order::S3Fifo(fifo) => fifo.oldest(),
            _ => None,
        }
    }

    /// `spare` is told of each value that is passed over for its references.
    pub(crate) fn next(
        &mut self,
        pointer: Entry,
        entries_of: impl Fn(Slot) -> u32,
        spare: impl FnMut(Slot),
    ) -> Option<Victim> {
        let first = match &mut self.order {
            Order::Circular(firsts) => firsts.next(pointer.0).or_else(|| firsts.next(0)),
            Order::Lru(queues) => return queues.oldest(Queue::Main).map(Victim::In),
            Order::S3Fifo(fifo) => return fifo.victim(entries_of, spare).map(Victim::In),
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.winner(pointer.0),
        };
        first.map(|first| Victim::StartingAt(Entry(first)))
    }

    /// What [`Self::next`] went by when it chose this victim, which is still here.
    pub(crate) fn grounds(&self, victim: &Candidate) -> Grounds {
        let first = victim.span.first.0;
        match &self.order {
            Order::Circular(_) => Grounds::Pointer,
            Order::Lru(_) => Grounds::Oldest,
            Order::S3Fifo(fifo) => fifo.grounds(victim.slot),
            Order::Bsu(ranking) | Order::Ttl(ranking) => Grounds::Rank {
                is_tied: ranking.winner(first + 1) != Some(first),
            },
        }
    }

    /// Under `lru`, the values that were referenced after this one, in that order.
    pub(crate) fn newer_than(&self, slot: Slot) -> impl Iterator<Item = Slot> {
        let newer = |slot| match &self.order {
            Order::Lru(queues) => queues.newer(slot),
            _ => None,
        };
        std::iter::successors(newer(slot), move |slot| newer(*slot))
    }

    /// Follows a value that slid. [`Self::finish_slide`] must come before any other call.
    #[inline]
    pub(crate) fn slide(&mut self, from: Entry, to: Entry) {
        match &mut self.order {
            Order::Circular(firsts) if firsts.contains(from.0) => {
                firsts.insert(to.0);
                firsts.remove(from.0);
            }
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.shift(from.0, to.0),
            _ => {}
        }
    }

    /// `affected` covers every entry that a value slid from or to.
    pub(crate) fn finish_slide(&mut self, affected: [Span; 2]) {
        if let Order::Bsu(ranking) | Order::Ttl(ranking) = &mut self.order {
            for span in affected {
                ranking.repair(span.first.0..span.end().0);
            }
        }
    }

    /// Gives back the memory for the entries from `end` on, where no value starts.
    pub(crate) fn release_from(&mut self, end: Entry) {
        match &mut self.order {
            Order::Circular(firsts) => firsts.release_from(end.0),
            Order::Bsu(ranking) | Order::Ttl(ranking) => ranking.release_from(end.0),
            Order::Lru(_) | Order::S3Fifo(_) => {}
        }
    }
}
