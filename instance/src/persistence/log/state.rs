//! When the log is written, synced and scanned, and what follows a failure.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::memory::MemoryBound,
    wire::{Change, Changes, Position},
};
use redistinto_store::{Cursor, Store};
use tracing::{debug, error, info};

use super::{
    shrinking::{Shrinking, USUAL_PACE},
    writer::Writer,
};
use crate::{
    persistence::{
        calls::Calls,
        changes::scan,
        job::{Job, Outcome, Ticket},
        log_format::{
            frame::Stamp,
            layout::{Layout, Start},
        },
        persister::{DiskState, Doubt, stuck},
        tickets::Tickets,
        versions::Versions,
    },
    settings::{Settings, SyncPolicy},
};

/// Operations wait while this much waits to be written.
const MAX_PENDING: usize = 32 << 20;
/// A scan's slice between operations, how often it takes one, and its slice when there are none.
const SLICE: usize = 8 << 10;
const SLICE_INTERVAL: Duration = Duration::from_millis(1);
const QUIET_SLICE: usize = 256 << 10;
const QUIET: Duration = Duration::from_millis(20);
const LEAST_RETRY: Duration = Duration::from_millis(250);

/// Stands for the offset after the unit that is still being made.
pub(super) const UNSEALED: u64 = u64::MAX;

/// A request that waits for the log to be synced up to `offset`.
pub(super) struct Waiter {
    pub(super) ticket: Ticket,
    pub(super) offset: u64,
    pub(super) outcome: Outcome,
    /// The worst state of the disk that it waits out.
    pub(super) bears: DiskState,
    /// Whether it has yet to add a frame that tells of the sync, by which damage is known later.
    pub(super) attests: bool,
    pub(super) check: Check,
}

/// A look at whether all the log's files are still there, while memory can yet replace them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Check {
    Due,
    /// The sync that is out makes it.
    Out,
    Done,
}

enum Scan {
    /// It began at this offset.
    Reading(u64, Cursor),
    Written(Start),
    Committing(Start),
}

/// Setting all values aside, a slice at a time.
pub(super) struct Shelving {
    pub(super) reason: String,
    pub(super) cursor: Cursor,
}

pub(crate) struct Log {
    pub(super) policy: SyncPolicy,
    shrinking: Shrinking,
    pub(super) max_pending: usize,
    pub(super) disk: DiskState,
    pub(super) writer: Writer,
    /// The offset from which a replay starts.
    pub(super) first: u64,
    pub(super) stamp: Stamp,
    pub(super) versions: Versions,
    /// The offsets after the last unit, and after the last that has a delete.
    pub(super) changed: u64,
    pub(super) deleted: u64,
    attested: u64,
    scan: Option<Scan>,
    /// The bytes that it takes for each that clients add.
    pace: usize,
    /// Why nothing that is appended counts. It ends when a scan has been committed.
    pub(super) failure: Option<Error>,
    /// From a failure until a new generation begins, when that is tried.
    pub(super) retry_at: Option<Duration>,
    /// Under `always`: the units that are not synced, each with the offset after it.
    unsynced: VecDeque<(u64, Bytes)>,
    pub(super) doubt: Option<Doubt>,
    pub(super) waiters: Vec<Waiter>,
    pub(super) calls: Calls,
    pub(super) tickets: Tickets,
    pub(super) shelving: Option<Shelving>,
    /// A slice of that, and whether one is with the disk.
    pub(super) shelf_job: (Option<Job>, bool),
    /// By the cluster's clock: the time, and when all was last known to be synced.
    pub(super) unix_millis: u64,
    pub(super) synced_at: u64,
    pub(super) last_operation: Duration,
    last_sync: Duration,
    last_slice: Duration,
    scan_began: Duration,
    now: Duration,
}

impl Log {
    pub(crate) fn new(
        (settings, bound): (&Settings, MemoryBound),
        (layout, first, full_at): (Layout, u64, u64),
        (version, position): (u64, Position),
        failure: Option<Error>,
        now: Duration,
    ) -> Self {
        let mut log = Self {
            policy: settings.sync,
            shrinking: Shrinking::new(settings.log_slack, full_at),
            // A scan adds twice as much, and as much again is being written.
            max_pending: bound.buffer(MAX_PENDING, 128),
            disk: DiskState::Moving,
            writer: Writer::new(layout),
            first,
            stamp: Stamp {
                synced: 0,
                version,
                position,
            },
            versions: Versions::loaded(version),
            changed: 0,
            deleted: 0,
            attested: 0,
            scan: None,
            pace: USUAL_PACE,
            failure: None,
            retry_at: None,
            unsynced: VecDeque::new(),
            doubt: None,
            waiters: Vec::new(),
            calls: Calls::default(),
            tickets: Tickets::default(),
            shelving: None,
            shelf_job: (None, false),
            unix_millis: 0,
            synced_at: 0,
            last_operation: Duration::ZERO,
            last_sync: now,
            last_slice: now,
            scan_began: now,
            now,
        };
        failure.into_iter().for_each(|failure| log.fail(failure));
        log
    }

    pub(super) fn is_always(&self) -> bool {
        self.policy == SyncPolicy::Always
    }

    pub(super) fn push(&mut self, changes: &Bytes, position: Position) {
        (self.stamp.version, self.stamp.position) = (self.versions.latest, position);
        if self.retry_at.is_none() {
            self.writer.push(self.stamp, changes);
            self.changed = self.writer.end;
        }
        if self.is_always() {
            let end = self.failure.as_ref().map_or(self.changed, |_| u64::MAX);
            self.unsynced.push_back((end, changes.clone()));
        }
        if self.disk > DiskState::Moving && self.writer.pending_bytes() > self.max_pending {
            self.fail(stuck());
        }
    }

    /// Nothing that follows counts, until a whole scan has followed it.
    pub(super) fn fail(&mut self, cause: Error) {
        let took = match self.failure.replace(cause.clone()) {
            Some(_) => self.last_slice.saturating_sub(self.scan_began),
            None => {
                error!(
                    "the log has failed, and will be written anew: {}",
                    cause.message
                );
                Duration::ZERO
            }
        };
        (self.retry_at).get_or_insert(self.now + LEAST_RETRY.max(2 * took));
        self.scan = None;
        self.writer.drop_pending();
        let waiters = self.waiters.drain(..).map(|waiter| waiter.ticket);
        self.tickets.finish(waiters, Err(cause));
    }

    pub(super) fn wrote(&mut self, outcome: Result<Option<u64>, Error>) {
        self.writer
            .wrote(outcome.is_ok() && self.retry_at.is_none());
        match outcome {
            Ok(full_at) => self.shrinking.full_at = full_at.unwrap_or(self.shrinking.full_at),
            Err(cause) => self.fail(cause),
        }
    }

    pub(super) fn did_sync(&mut self, outcome: Result<u64, Error>) {
        (self.writer).did_sync(outcome.is_ok() && self.retry_at.is_none());
        let mut checked = Vec::from_iter(self.waiters.extract_if(.., |it| it.check == Check::Out));
        match outcome {
            Ok(full_at) => self.shrinking.full_at = full_at,
            Err(cause) => self.fail(cause),
        }
        for waiter in &mut checked {
            waiter.check = Check::Done;
            // As any dump after a failure, it waits for the scan, which is tried at once.
            self.retry_at = self.retry_at.map(|_| Duration::ZERO);
        }
        self.waiters.splice(..0, checked);
        if let Some(Scan::Committing(start)) = self.scan {
            debug!(
                "the log has shrunk to {} bytes",
                self.writer.end - start.first
            );
            (self.first, self.scan, self.doubt) = (start.first, None, None);
            if self.failure.take().is_some() {
                info!("the log is whole again");
            }
        }
    }

    pub(super) fn step(&mut self, store: &Store, mid_unit: bool, now: Duration) {
        self.now = now;
        let synced = self.writer.synced;
        while (self.unsynced.front()).is_some_and(|(end, _)| *end <= synced) {
            self.unsynced.pop_front();
        }
        if self.is_always() {
            self.note_doubt(store);
        }
        for waiter in self
            .waiters
            .iter_mut()
            .filter(|it| it.offset == UNSEALED && !mid_unit)
        {
            waiter.offset = self.changed;
        }
        if let Some(retry_at) = self.retry_at {
            if now < retry_at || mid_unit || !self.writer.is_idle() {
                return;
            }
            self.writer = Writer::new(self.writer.layout.next_generation(self.writer.end));
            self.retry_at = None;
            self.begin_scan(store);
        }
        if self.failure.is_none() && !mid_unit {
            self.finish_waiters();
        }
        if self.scan.is_none()
            && !mid_unit
            && (self.shrinking).is_due(store, self.first, self.writer.end)
        {
            self.writer.layout.cut_at(self.writer.end);
            self.begin_scan(store);
        }
        if self.writer.can_write(now) {
            if !mid_unit {
                self.feed_scan(store);
            }
            self.writer.write(self.is_always());
        }
        if self.writer.can_sync() {
            self.sync_if_due();
        }
    }

    fn note_doubt(&mut self, store: &Store) {
        let Some(cause) = &self.failure else { return };
        let doubt = self.doubt.get_or_insert_with(|| Doubt {
            cause: cause.clone(),
            sound: self.writer.synced,
            keys: Some(BTreeSet::new()),
            deleted: Vec::new(),
        });
        for (_, changes) in self.unsynced.drain(..) {
            for change in Changes::new(&changes).flatten() {
                if let Change::Delete(key) = change {
                    doubt.deleted.push(Bytes::copy_from_slice(key));
                }
                match (change.key(), &mut doubt.keys) {
                    (Some(key), Some(keys)) => _ = keys.insert(store.key(key).hash()),
                    _ => doubt.keys = None,
                }
            }
        }
    }

    fn finish_waiters(&mut self) {
        let (writer, stamp) = (&mut self.writer, self.stamp);
        self.waiters.retain_mut(|waiter| {
            if waiter.check != Check::Done {
                return true;
            }
            let attests = waiter.offset <= writer.synced && std::mem::take(&mut waiter.attests);
            if attests && self.attested < self.changed {
                self.attested = writer.synced;
                writer.push(stamp, &[]);
                waiter.offset = writer.end;
            }
            if waiter.offset <= writer.synced {
                (self.tickets).finish([waiter.ticket], Ok(waiter.outcome.clone()));
            }
            waiter.offset > writer.synced
        });
    }

    fn begin_scan(&mut self, store: &Store) {
        debug!(
            "shrinking the log from {} bytes",
            self.writer.end - self.first
        );
        self.scan = Some(Scan::Reading(self.writer.end, Cursor::default()));
        self.scan_began = self.now;
        self.pace = self.shrinking.pace(store, self.writer.end);
    }

    /// It takes more than clients have just added, and so always catches up.
    fn feed_scan(&mut self, store: &Store) {
        let Some(Scan::Reading(first, cursor)) = &mut self.scan else {
            return;
        };
        let pending = self.writer.pending_bytes();
        let bytes = match () {
            // Nothing counts until this scan ends.
            () if self.failure.is_some() => QUIET_SLICE,
            () if self.now >= self.last_operation + QUIET => QUIET_SLICE,
            () if self.now >= self.last_slice + SLICE_INTERVAL => SLICE,
            () => 0,
        };
        let mut puts = Vec::new();
        if bytes + pending > 0 {
            let share = (self.pace * pending).min(USUAL_PACE * pending.max(self.max_pending));
            let count = scan(store, cursor, bytes + share, &mut puts);
            self.writer.push(self.stamp, &puts);
            self.last_slice = if bytes > 0 { self.now } else { self.last_slice };
            if count == 0 {
                self.scan = Some(Scan::Written(Start {
                    generation: self.writer.layout.generation,
                    first: *first,
                    scanned: self.writer.end,
                }));
                // A tail that is cut off must not be the scan's.
                self.writer.push(self.stamp, &[]);
            }
        }
    }

    fn sync_if_due(&mut self) {
        let Writer {
            written, synced, ..
        } = self.writer;
        if let Some(Scan::Written(start)) = self.scan
            && start.scanned <= written
        {
            self.scan = Some(Scan::Committing(start));
            return self.writer.sync(Some(start), true, self.now);
        }
        let mut checks = false;
        for waiter in &mut self.waiters {
            if waiter.check == Check::Due && waiter.offset <= written && self.failure.is_none() {
                (waiter.check, checks) = (Check::Out, true);
            }
        }
        let is_awaited = |waiter: &Waiter| (synced + 1..=written).contains(&waiter.offset);
        let is_due = match self.policy {
            SyncPolicy::Always => false,
            SyncPolicy::Every(interval) => {
                self.now >= self.last_sync + interval || self.waiters.iter().any(is_awaited)
            }
        };
        if checks || synced < written && is_due {
            self.last_sync = self.now;
            self.synced_at = self
                .synced_at
                .max(self.unix_millis * u64::from(self.failure.is_none()));
            self.writer.sync(None, checks, self.now);
        }
    }
}
