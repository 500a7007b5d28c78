//! Changing a store as another one changed: with no expiry, no replacement and no round.

use super::{Store, Usage};
use crate::{
    Key, SetupError, Slot, Value, bitmap::Bitmap, free_runs::FreeRuns, owners::Owners,
    ranking::Ranking, replacement::Victims,
};

impl Store {
    /// Writes a value, compacting if it must. `None`, with nothing changed, if the free entries
    /// and the key's own do not suffice, or if the key is too long. It never refuses for memory.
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
        let run = (self.find_run(entries)).unwrap_or_else(|| self.slide_all().1);
        let slot = self.place(key, old.as_ref(), value, run);
        self.table.close(change);
        Some(slot)
    }

    /// Deletes every value at once, reports none, and gives their memory back unless it is shared.
    /// After an error nothing has changed.
    #[doc(hidden)]
    pub fn clear(&mut self) -> Result<(), SetupError> {
        let (geometry, shape) = (self.geometry(), self.blueprint.shape());
        (
            self.free,
            self.owners,
            self.victims,
            self.expiring,
            self.live,
            self.changed,
        ) = (
            FreeRuns::new(geometry.entries)?,
            Owners::new(geometry.entries, geometry.entry_size)?,
            Victims::new(&self.blueprint)?,
            Ranking::new(shape.deadline_groups())?,
            Bitmap::new(shape.slots as usize + 1)?,
            Bitmap::new(shape.slots as usize + 1)?,
        );
        self.table.clear();
        (self.snapshot, self.keyspaces, self.sweep) = Default::default();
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
