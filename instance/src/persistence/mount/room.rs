//! How many entries and keys the files would take if they were loaded.
//!
//! They must fit in the store at every moment, or a reload after a crash would set one aside that
//! was synced. A power cut can keep a rename and lose the removal before it, so room is free only
//! once the folder has been synced.

use std::collections::BTreeSet;

use redistinto_store::{Blueprint, Store};

/// What a file takes more than before: entries, and keys.
#[derive(Clone, Copy)]
pub(super) struct Growth([i64; 2]);

impl Growth {
    pub(super) fn entries(self) -> i64 {
        self.0[0]
    }
}

#[derive(Default)]
pub(super) struct Room {
    /// Absent until the files have been loaded.
    blueprint: Option<Blueprint>,
    /// The most that a crash can leave.
    taken: [u64; 2],
    /// What the next sync of the folder frees of that.
    freed: [u64; 2],
    /// Keys whose files failed to go or to shrink, though later writes count on that.
    overdue: BTreeSet<Vec<u8>>,
}

impl Room {
    /// With no file yet.
    pub(super) fn new(blueprint: Blueprint) -> Self {
        Self {
            blueprint: Some(blueprint),
            ..Self::default()
        }
    }

    /// With a file for each value of `store`.
    pub(super) fn of(store: &Store) -> Self {
        let usage = store.usage();
        Self {
            taken: [store.geometry().entries - usage.free_entries, usage.values].map(u64::from),
            ..Self::new(store.blueprint())
        }
    }

    pub(super) fn emptied(&self) -> Self {
        self.blueprint.map(Self::new).unwrap_or_default()
    }

    /// As the file of `key` goes from one size to another, `None` for no file.
    pub(super) fn growth(&self, key: &[u8], old: Option<u64>, new: Option<u64>) -> Growth {
        let entries =
            |size| (self.blueprint).map_or(size, |it| it.entries_for(key.len(), size)) as i64;
        Growth([
            new.map_or(0, entries) - old.map_or(0, entries),
            i64::from(new.is_some()) - i64::from(old.is_some()),
        ])
    }

    fn overflows(&self, Growth(growth): Growth) -> bool {
        self.blueprint.is_some_and(|blueprint| {
            let limits = [blueprint.geometry.entries, blueprint.most_keys()];
            (growth.into_iter().zip(self.taken).zip(limits)).any(|((growth, taken), limit)| {
                growth > 0 && taken.saturating_add_signed(growth) > limit.into()
            })
        })
    }

    pub(super) fn needs_sync_before(&self, growth: Growth) -> bool {
        self.freed != [0; 2] && self.overflows(growth)
    }

    /// Files that were changed by hand put the count off, so that alone refuses nothing.
    pub(super) fn refuses(&self, growth: Growth) -> bool {
        !self.overdue.is_empty() && self.overflows(growth)
    }

    pub(super) fn changed(&mut self, key: &[u8], Growth(growth): Growth) {
        self.overdue.remove(key);
        for (kind, growth) in growth.into_iter().enumerate() {
            self.taken[kind] += growth.max(0).unsigned_abs();
            self.freed[kind] += growth.min(0).unsigned_abs();
        }
    }

    pub(super) fn failed_to_free(&mut self, key: &[u8]) {
        self.overdue.insert(key.to_vec());
    }

    pub(super) fn synced(&mut self) {
        for (taken, freed) in self.taken.iter_mut().zip(std::mem::take(&mut self.freed)) {
            *taken = taken.saturating_sub(freed);
        }
    }
}
