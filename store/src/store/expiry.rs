//! Deadlines, kept in order so that reclaiming never searches.

use super::Store;
use crate::{Cause, Slot, Timestamp, ranking::UNRANKED, table::layout::DEADLINE_GROUP};

impl Store {
    /// Gives the value in `slot` another deadline, or none. This is no reference.
    pub fn set_deadline(&mut self, slot: Slot, deadline: Option<Timestamp>) {
        let old = self.table.deadline(slot);
        if old != deadline {
            self.preserve(slot);
            self.table.set_deadline(slot, deadline);
            self.schedule(slot, old, deadline);
            self.victims.reschedule(&self.candidate(slot));
            self.mark_changed(slot);
        }
    }

    /// Whether a value has expired and has not been reclaimed yet.
    #[inline]
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expiring.highest() >= (!now.0).max(1)
    }

    /// Reclaims up to `limit` expired values, the earliest deadline first, and says how many.
    pub fn reclaim_expired(&mut self, now: Timestamp, limit: usize) -> usize {
        (0..limit).take_while(|_| self.reclaim_one(now)).count()
    }

    #[inline]
    pub(super) fn reclaim_one(&mut self, now: Timestamp) -> bool {
        if self.has_expired(now)
            && let Some(slot) = self.next_to_expire()
        {
            self.remove(slot, Cause::Expired);
            return true;
        }
        false
    }

    fn next_to_expire(&self) -> Option<Slot> {
        let (group, earliest) = (self.expiring.winner(0)? as usize, self.expiring.highest());
        let within = (self.table.deadlines(group).iter()).position(|&rank| rank == earliest)?;
        Slot::new((group * DEADLINE_GROUP + within) as u32)
    }

    #[inline]
    pub(super) fn schedule(&mut self, slot: Slot, old: Option<Timestamp>, new: Option<Timestamp>) {
        if old != new {
            let group = slot.index() / DEADLINE_GROUP;
            let mut ranks = self.table.deadlines(group);
            ranks[slot.index() % DEADLINE_GROUP] = new.map_or(UNRANKED, |deadline| !deadline.0);
            (self.expiring).set(group as u32, ranks.into_iter().fold(UNRANKED, u64::max));
            self.counts.expiring += u32::from(new.is_some());
            self.counts.expiring -= u32::from(old.is_some());
            let keyspace = &mut self.keyspaces[self.database(slot).index()];
            let sum = |deadline: Option<Timestamp>| deadline.map_or(0, |it| u128::from(it.0));
            keyspace.expiring =
                keyspace.expiring + u32::from(new.is_some()) - u32::from(old.is_some());
            keyspace.deadlines = keyspace.deadlines + sum(new) - sum(old);
        }
    }
}
