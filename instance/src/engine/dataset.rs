//! The store, its stream of changes, its persistence, and the time by which its values expire.

use std::time::Duration;

use redistinto_proto::{
    link::{
        memory::MemoryBound,
        v2::{Memory, Storage, Unit},
    },
    v1,
    wire::{Change, Position, Time},
};
use redistinto_store::{Cause, Database, Key, Lease, Slot, Store, Timestamp};
use tracing::warn;

use super::{
    clock::ClusterClock,
    outbox::Outbox,
    stream::{Role, Stream},
    terms::Terms,
};
use crate::{
    persistence::{Kept, KeyFiles, Loaded, Log, Persister, Volatile, clear, delete_each},
    settings::{Settings, SyncPolicy},
};

/// The expired values that are reclaimed at a time, between operations.
const EXPIRY_SLICE: usize = 512;
/// A unit ends with the request that takes it past this size.
const UNIT_BYTES: usize = 256 << 10;

pub(super) struct Dataset {
    /// The instance's.
    pub(super) name: String,
    pub(super) store: Store,
    pub(super) stream: Stream,
    pub(super) persister: Box<dyn Persister>,
    clock: ClusterClock,
    /// The time by which values expire. For a replica it stays 0.
    time: Timestamp,
    /// The highest that the instance has loaded or been sent.
    pub(super) version: u64,
    pub(super) max_value_size: u64,
    pub(super) bound: MemoryBound,
    pub(super) set_aside: u64,
    /// The one that the store's snapshot is for.
    pub(super) backup: Option<u64>,
}

impl Dataset {
    pub(super) fn new(loaded: Loaded, settings: &Settings, terms: Terms, now: Duration) -> Self {
        let (version, position) = (loaded.version, loaded.position);
        let persister: Box<dyn Persister> = match loaded.kept {
            Kept::Files => {
                if settings.sync == SyncPolicy::Always {
                    warn!("--sync always has no effect on key files; add --persistence log");
                }
                let mode = settings.dump_mode_for(terms.geometry.entries);
                Box::new(KeyFiles::new(
                    mode,
                    settings.dump_interval,
                    terms.bound,
                    position,
                    now,
                ))
            }
            Kept::Log {
                layout,
                first,
                full_at,
                failure,
            } => Box::new(Log::new(
                (settings, terms.bound),
                (layout, first, full_at),
                (
                    version,
                    if loaded.is_exact {
                        position
                    } else {
                        Position::default()
                    },
                ),
                failure,
                now,
            )),
            Kept::Nothing => Box::<Volatile>::default(),
        };
        Self {
            name: settings.name.clone(),
            store: loaded.store,
            stream: Stream::new(
                position,
                loaded.is_exact,
                persister.logs_changes(),
                terms.bound,
            ),
            persister,
            clock: ClusterClock::new(terms.time, terms.arrived),
            time: Timestamp(0),
            version,
            max_value_size: terms.max_value_size,
            bound: terms.bound,
            set_aside: loaded.set_aside,
            backup: None,
        }
    }

    /// Takes the terms of a new attachment. The directory is rebuilt from a scan, so what has
    /// expired needs no report.
    pub(super) fn attach(&mut self, terms: &Terms) {
        self.expire_all(&mut Outbox::default());
        self.persister.attach(&mut self.store);
        self.clock = ClusterClock::new(terms.time, terms.arrived);
        self.max_value_size = terms.max_value_size;
        self.set_role(if terms.is_replicated {
            Role::Replica
        } else {
            Role::Alone
        });
        if !terms.is_replicated {
            self.time = terms.time;
        }
        self.expire_all(&mut Outbox::default());
    }

    /// A new primary goes on from the time of the first request that it is sent, however old.
    pub(super) fn set_role(&mut self, role: Role) {
        self.stream.set_role(role);
        self.persister.set_replica(role == Role::Replica);
        if role == Role::Replica {
            self.time = Timestamp(0);
        }
    }

    #[inline]
    pub(super) fn time(&self) -> Timestamp {
        self.time
    }

    /// Takes a time from a message that `arrived` then.
    #[inline]
    pub(super) fn set_time(&mut self, time: Time, arrived: Duration, outbox: &mut Outbox) {
        self.version = self.version.max(time.version);
        self.persister.note_time(time.version, time.millis);
        self.clock.set(Timestamp(time.millis), arrived);
        if time.millis < self.time.0 {
            // What has expired must not come back to life.
            self.expire_all(outbox);
        }
        if self.stream.role() != Role::Replica && time.millis != self.time.0 {
            self.time = Timestamp(time.millis);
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
            undumped: self.persister.undumped(&self.store),
        }
    }

    pub(super) fn memory(&self) -> Memory {
        Memory {
            charged: self.bound.reserve() + self.store.memory(),
            affordable_entries: self.bound.0.map(|_| self.store.affordable_entries()),
        }
    }

    pub(super) fn storage(&self) -> Storage {
        Storage {
            set_aside: self.set_aside,
            ..self.persister.storage()
        }
    }

    /// Tells the stream, the disk and the coordinator of the keys that left the store.
    #[inline]
    pub(super) fn report_removals(&mut self, outbox: &mut Outbox) {
        if self.store.has_removals() {
            let is_logged = self.persister.logs_changes();
            self.store.drain_removals(|removal| {
                if removal.dumped || is_logged {
                    self.persister.note_gone(removal.key);
                }
                match removal.cause {
                    Cause::Replaced => outbox.replaced(removal.key),
                    Cause::Expired => outbox.expired(removal.key),
                    Cause::Deleted => {}
                    Cause::Shrunk => return,
                }
                self.stream.push(Change::Delete(removal.key));
            });
        }
    }

    /// Ends the unit, and the message that has its results, unless a request is half done.
    pub(super) fn seal(&mut self, outbox: &mut Outbox) {
        if !self.stream.mid_request {
            let unit = self.log_unit();
            outbox.seal(unit, self.persister.mark(), false);
        }
    }

    /// Gives what the unit adds to a primary's message.
    fn log_unit(&mut self) -> Option<Unit> {
        let (changes, position) = (self.stream.seal()?, self.stream.position);
        self.persister.append(&changes, position);
        (position.term != 0).then(|| Unit {
            changes,
            position: Some(position.into()),
        })
    }

    /// Whether the unit or its message should end before the next request.
    #[inline]
    pub(super) fn is_unit_full(&self, outbox: &Outbox) -> bool {
        !self.stream.mid_request && (self.stream.open_bytes() >= UNIT_BYTES || outbox.is_full())
    }

    /// Whether values wait to be reclaimed. While changes are in doubt, a deadline may be one.
    pub(super) fn has_expired(&self) -> bool {
        self.store.has_expired(self.time()) && self.persister.doubt().is_none()
    }

    pub(super) fn expire_some(&mut self, outbox: &mut Outbox) {
        match self.has_expired() {
            true => _ = self.reclaim_slice(outbox),
            false => self.report_removals(outbox),
        }
    }

    /// True if more may be due.
    fn reclaim_slice(&mut self, outbox: &mut Outbox) -> bool {
        let reclaimed = self.store.reclaim_expired(self.time(), EXPIRY_SLICE);
        self.report_removals(outbox);
        reclaimed == EXPIRY_SLICE
    }

    pub(super) fn expire_all(&mut self, outbox: &mut Outbox) {
        while self.reclaim_slice(outbox) {
            if self.is_unit_full(outbox) {
                self.seal(outbox);
            }
        }
        self.seal(outbox);
    }

    /// Deletes every value, or those of `only` one database, and reports none.
    pub(super) fn flush(&mut self, only: Option<Database>, outbox: &mut Outbox) {
        self.report_removals(outbox);
        if only.is_none_or(|it| self.store.keyspace(it).keys > 0) {
            self.store.end_snapshot();
        }
        let only = only.filter(|it| self.store.keyspace(*it).keys < self.store.usage().values);
        if only.is_some() || self.persister.has_key_files() {
            delete_each(&mut self.store, only, |removal| {
                if removal.dumped {
                    self.persister.note_gone(removal.key);
                }
            });
        }
        if self.persister.logs_changes() {
            self.persister.note_gone(b"");
        }
        if only.is_none() {
            clear(&mut self.store);
        }
        (self.stream).push(only.map_or(Change::Flush, |it| Change::FlushDatabase(it.number())));
    }

    pub(super) fn advance_disk(&mut self, now: Duration) {
        let mid_unit = self.stream.mid_request || self.stream.open_bytes() > 0;
        self.persister.advance(&mut self.store, mid_unit, now);
    }
}
