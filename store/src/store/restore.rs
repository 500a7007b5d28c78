//! Changing a store as another one changed: with no expiry, no replacement and no round.

use super::{Store, Usage};
use crate::{
    Key, SetupError, Slot, Value, bitmap::Bitmap, free_runs::FreeRuns, memory::Column,
    ranking::Ranking, replacement::Victims,
};

impl Store {
    /// Writes a value, compacting if it must. `None`, with nothing changed, if the free entries
    /// and the key's own do not suffice, or if the key is too long.
    #[doc(hidden)]
    pub fn restore(&mut self, key: Key<'_>, value: Value<'_>) -> Option<Slot> {
        let old = self.table.find(key).map(|slot| self.candidate(slot));
        let entries = self.entries_for(key, value).ok()?;
        match &old {
            Some(old) if entries <= old.span.entries => {
                return Some(self.write_in_place(old, value, entries));
            }
            Some(old) if entries - old.span.entries <= self.free.total() => {
                self.victims.remove(old);
                self.vacate(old.span);
            }
            None if entries <= self.free.total() && self.table.has_room_for(key) => {}
            _ => return None,
        }
        let change = self.table.open(key.hash.stripe());
        let run = (self.free.best_fit(entries))
            .or_else(|| self.slide_locally(entries))
            .unwrap_or_else(|| self.slide_all().1);
        let slot = self.place(key, old.as_ref(), value, run);
        self.table.close(change);
        Some(slot)
    }

    /// Deletes every value at once, reports none, and gives their memory back unless it is shared.
    /// After an error nothing has changed.
    #[doc(hidden)]
    pub fn clear(&mut self) -> Result<(), SetupError> {
        let entries = self.geometry.entries;
        let slots = entries as usize + 1;
        (
            self.free,
            self.firsts,
            self.owners,
            self.victims,
            self.expiring,
            self.live,
            self.changed,
        ) = (
            FreeRuns::new(entries)?,
            Bitmap::new(entries as usize)?,
            Column::zeroed(entries as usize)?,
            Victims::new(self.policy, entries)?,
            Ranking::new(slots)?,
            Bitmap::new(slots)?,
            Bitmap::new(slots)?,
        );
        self.table.clear(self.is_private);
        (self.snapshot, self.keyspaces) = Default::default();
        self.counts = Usage {
            replacements: self.counts.replacements,
            expirations: self.counts.expirations,
            compactions: self.counts.compactions,
            entries_moved: self.counts.entries_moved,
            ..Usage::default()
        };
        Ok(())
    }

    /// The bytes in all keys.
    #[doc(hidden)]
    pub fn key_bytes(&self) -> u64 {
        self.table.key_bytes()
    }
}
