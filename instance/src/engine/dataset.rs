//! The store, its files, and the time by which its values expire.

use std::time::Duration;

use redistinto_proto::{link::v2::Storage, v1, wire::Time};
use redistinto_store::{Cause, Cursor, Key, Lease, Slot, Store, Timestamp};

use super::{clock::ClusterClock, outbox::Outbox};
use crate::persistence::KeyFiles;

/// The expired values that are reclaimed at a time, between operations.
const EXPIRY_SLICE: usize = 512;

pub(super) struct Dataset {
    pub(super) store: Store,
    pub(super) files: KeyFiles,
    pub(super) clock: ClusterClock,
    pub(super) max_value_size: u64,
    pub(super) set_aside: u64,
}

impl Dataset {
    #[inline]
    pub(super) fn time(&self) -> Timestamp {
        self.clock.time()
    }

    /// Takes a time from a message that `arrived` then.
    #[inline]
    pub(super) fn set_time(&mut self, time: Time, arrived: Duration, outbox: &mut Outbox) {
        self.files.note_version(time.version);
        let before = self.time().0;
        if time.millis < before {
            // What has expired must not come back to life.
            self.expire_all(outbox);
        }
        self.clock.set(Timestamp(time.millis), arrived);
        if time.millis > before {
            self.expire_some(outbox);
        }
    }

    /// Lets local readers trust the store until `end`.
    pub(super) fn publish(&self, end: Duration) {
        self.store.publish(Lease {
            end: end.as_millis() as u64,
            offset: self.clock.offset(),
        });
    }

    /// Looks a key up, and reports it if it turns out to have expired.
    pub(super) fn find(&mut self, key: Key<'_>, outbox: &mut Outbox) -> Option<Slot> {
        let slot = self.store.find(key, self.time());
        self.report_removals(outbox);
        slot
    }

    pub(super) fn usage(&self) -> v1::Usage {
        let usage = self.store.usage();
        v1::Usage {
            free_entries: usage.free_entries.into(),
            keys: usage.values.into(),
            bytes: usage.value_bytes,
            pinned: usage.pinned.into(),
            pointer: usage.pointer.0.into(),
            free_runs: usage.free_runs.into(),
            largest_free_run: usage.largest_free_run.into(),
            replacements: usage.replacements,
            expirations: usage.expirations,
            compactions: usage.compactions,
            undumped: u64::from(usage.changed) + self.files.backlog() as u64,
        }
    }

    pub(super) fn storage(&self) -> Storage {
        Storage {
            set_aside: self.set_aside,
        }
    }

    /// Tells the files, and the coordinator through `outbox`, of the keys that left the store.
    #[inline]
    pub(super) fn report_removals(&mut self, outbox: &mut Outbox) {
        if self.store.has_removals() {
            self.store.drain_removals(|removal| {
                if removal.dumped {
                    self.files.note_gone(removal.key);
                }
                match removal.cause {
                    Cause::Replaced => outbox.replaced(removal.key),
                    Cause::Expired => outbox.expired(removal.key),
                    Cause::Deleted | Cause::Shrunk => {}
                }
            });
        }
    }

    pub(super) fn has_expired(&self) -> bool {
        self.store.has_expired(self.time())
    }

    /// Reclaims a slice of the expired values. True if more may be due.
    pub(super) fn expire_some(&mut self, outbox: &mut Outbox) -> bool {
        let reclaimed = self.store.reclaim_expired(self.time(), EXPIRY_SLICE);
        self.report_removals(outbox);
        reclaimed == EXPIRY_SLICE
    }

    pub(super) fn expire_all(&mut self, outbox: &mut Outbox) {
        while self.expire_some(outbox) {}
    }

    pub(super) fn delete_all(&mut self, outbox: &mut Outbox) {
        let mut cursor = Cursor::default();
        while let Some(slot) = self.store.next_value(&mut cursor) {
            self.store.delete(slot);
            self.report_removals(outbox);
        }
    }

    pub(super) fn advance_files(&mut self, now: Duration) {
        self.files.advance(&mut self.store, now);
    }
}
