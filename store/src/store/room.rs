//! How much room there is: in the entries, and under the bound on memory if there is one.

use super::Store;
use crate::{Key, budget::Budget, replacement::Candidate};

impl Store {
    /// The bytes that the store is charged, whether or not it has a bound.
    pub fn memory(&self) -> u64 {
        let unbounded = || {
            Budget::new(
                u64::MAX,
                self.geometry().entry_size,
                self.blueprint.algorithm,
            )
        };
        let budget = self.budget.unwrap_or_else(unbounded);
        budget.charge(self.table.peak(), self.used_entries()) + self.table.chunk_bytes()
    }

    /// Whether a new value of `size` bytes, under a short key, can be written with no other
    /// replaced, be it for the value or for the headroom.
    pub fn has_room_for(&self, size: usize) -> bool {
        self.has_room_under(self.key(b""), size)
    }

    /// As [`Store::has_room_for`], under any key.
    pub fn has_room_under(&self, key: Key<'_>, size: usize) -> bool {
        let spare = self.headroom * u32::from(self.victims.entries() > 0);
        let entries = self.blueprint.entries_for(key.bytes.len(), size as u64);
        u32::try_from(entries).is_ok_and(|entries| {
            self.free.total() >= entries.saturating_add(spare) && self.can_afford(1, entries)
        })
    }

    /// Whether it was for the bound on memory that a write of so many entries was refused.
    #[doc(hidden)]
    pub fn lacks_memory_for(&self, entries: u64) -> bool {
        let available = u64::from(self.free.total() + self.victims.entries());
        (self.budget).is_some_and(|budget| {
            entries <= available || budget.entries_beside(0) < self.geometry().entries.into()
        })
    }

    /// Writes that take no more than so many entries in all replace nothing for want of memory.
    #[doc(hidden)]
    pub fn affordable_entries(&self) -> u64 {
        self.budget.map_or(u64::MAX, |budget| {
            // At worst, each entry is for a new key.
            let entries = budget.bytes.saturating_sub(self.memory()) / budget.charge(1, 1);
            entries.min(budget.keys.saturating_sub(self.table.len()).into())
        })
    }

    #[inline]
    pub(super) fn used_entries(&self) -> u64 {
        (self.geometry().entries - self.free.total()).into()
    }

    /// Whether the bound pays for so many more keys and entries.
    #[inline]
    pub(super) fn can_afford(&self, keys: u32, entries: u32) -> bool {
        self.budget.is_none_or(|budget| {
            let slots = self.table.peak().max(self.table.len() + keys);
            (keys == 0 || self.table.len() < budget.keys)
                && budget.charge(slots, self.used_entries() + u64::from(entries)) <= budget.bytes
        })
    }

    /// The entries that a key with this `old` value could have, if all others that can be were
    /// replaced.
    #[inline]
    pub(super) fn obtainable(&self, old: Option<&Candidate>) -> u32 {
        let own = old.filter(|old| !self.victims.admits(old));
        let freed = self.victims.entries() + own.map_or(0, |old| old.span.entries);
        let available = self.free.total() + freed;
        let Some(budget) = self.budget else {
            return available;
        };
        // A victim leaves its slot to a new key.
        let needs_slot = old.is_none() && freed == 0;
        if needs_slot && self.table.len() >= budget.keys {
            return 0;
        }
        let slots = (self.table.peak()).max(self.table.len() + u32::from(needs_slot));
        let kept = self.used_entries() - u64::from(freed);
        let affordable = budget.entries_beside(slots).saturating_sub(kept);
        affordable.min(available.into()) as u32
    }
}
