//! How many entries the files would take if they were loaded.
//!
//! They must fit in the store at every moment, or a reload after a crash would set one aside that
//! was synced. A power cut can keep a rename and lose the removal before it, so entries are free
//! only once the folder has been synced.

use std::collections::BTreeSet;

use redistinto_store::Geometry;

#[derive(Default)]
pub(super) struct Room {
    /// Absent until the files have been loaded.
    geometry: Option<Geometry>,
    /// The most that a crash can leave.
    taken: u64,
    /// What the next sync of the folder frees of that.
    freed: u64,
    /// Keys whose files failed to go or to shrink, though later writes count on that.
    overdue: BTreeSet<Vec<u8>>,
}

impl Room {
    pub(super) fn new(geometry: Geometry, taken: u64) -> Self {
        Self {
            geometry: Some(geometry),
            taken,
            ..Self::default()
        }
    }

    pub(super) fn emptied(&self) -> Self {
        Self {
            geometry: self.geometry,
            ..Self::default()
        }
    }

    /// The entries that a file takes more as it goes from one size to another, `None` for no file.
    pub(super) fn growth(&self, old: Option<u64>, new: Option<u64>) -> i64 {
        let entry_size = self.geometry.map_or(1, |geometry| geometry.entry_size);
        let entries = |size: u64| size.div_ceil(entry_size.into()).max(1) as i64;
        new.map_or(0, entries) - old.map_or(0, entries)
    }

    fn overflows(&self, growth: i64) -> bool {
        let limit = self
            .geometry
            .map_or(u64::MAX, |geometry| geometry.entries.into());
        growth > 0 && self.taken.saturating_add_signed(growth) > limit
    }

    pub(super) fn needs_sync_before(&self, growth: i64) -> bool {
        self.freed > 0 && self.overflows(growth)
    }

    /// Files that were changed by hand put the count off, so that alone refuses nothing.
    pub(super) fn refuses(&self, growth: i64) -> bool {
        !self.overdue.is_empty() && self.overflows(growth)
    }

    pub(super) fn changed(&mut self, key: &[u8], growth: i64) {
        self.overdue.remove(key);
        self.taken += growth.max(0).unsigned_abs();
        self.freed += growth.min(0).unsigned_abs();
    }

    pub(super) fn failed_to_free(&mut self, key: &[u8]) {
        self.overdue.insert(key.to_vec());
    }

    pub(super) fn synced(&mut self) {
        self.taken = self.taken.saturating_sub(std::mem::take(&mut self.freed));
    }
}
