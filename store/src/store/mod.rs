//! The store: ties the table to the indexes that placement, replacement, expiry and dumps ask.

mod compaction;
mod expiry;
mod restore;
mod room;
mod scan;
mod snapshot;
mod sweep;
mod tracing;
mod write;

use std::sync::atomic::Ordering::Release;

use memmap2::MmapMut;

pub use self::{
    compaction::Compaction,
    scan::Cursor,
    snapshot::SnapshotError,
    write::{Refusal, Written},
};
use crate::{
    Blueprint, Cause, Database, Entry, Geometry, Key, KeyHash, Keyspace, Lease, Policy, Removal,
    SetupError, Slot, Span, Timestamp, Value,
    bitmap::Bitmap,
    budget::Budget,
    free_runs::FreeRuns,
    memory,
    owners::Owners,
    ranking::Ranking,
    removals::Removals,
    replacement::{Candidate, Victims},
    snapshot::Snapshot,
    table::{Record, Table},
    trace::Trace,
};

const PREFETCH_GROUP: usize = 32;

/// Keys and their values, in a fixed number of entries.
///
/// A [`Slot`] that a method returns is good until its key leaves the store, which any method that
/// is given the time may cause. Keys that leave are queued for [`Store::drain_removals`].
pub struct Store {
    blueprint: Blueprint,
    budget: Option<Budget>,
    headroom: u32,
    table: Table,
    free: FreeRuns,
    owners: Owners,
    victims: Victims,
    pointer: Entry,
    sweep: Sweep,
    /// The earliest deadline in each group of slots. The table has those within a group.
    expiring: Ranking,
    /// The slots in use, and those changed since they were dumped.
    live: Bitmap,
    changed: Bitmap,
    removals: Removals,
    /// The fields that [`Store::usage`] does not derive.
    counts: Usage,
    keyspaces: [Keyspace; Database::COUNT],
    snapshot: Option<Box<Snapshot>>,
    trace: Option<Box<Trace>>,
}

/// How far the store is in giving memory back.
#[derive(Default)]
struct Sweep {
    /// Where the sweep that is under way goes on.
    cursor: Option<Entry>,
    /// The work that writes have paid for and that is not done yet. It can be done ahead.
    owed: i64,
    /// No entry from here on is resident.
    touched: Entry,
}

/// How full a store is, and what it has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The values held, expired ones included until they are reclaimed.
    pub values: u32,
    /// Those of them that are pinned.
    pub pinned: u32,
    /// Those of them that have a deadline.
    pub expiring: u32,
    /// Those of them that changed since they were last marked as dumped.
    pub changed: u32,
    /// The bytes in all values.
    pub value_bytes: u64,
    /// The entries that no value takes.
    pub free_entries: u32,
    /// The runs that the free entries lie in.
    pub free_runs: u32,
    /// The entries in the longest of them.
    pub largest_free_run: u32,
    /// Where the circular search for a victim starts.
    pub pointer: Entry,
    /// The victims so far.
    pub replacements: u64,
    /// The expired values reclaimed so far.
    pub expirations: u64,
    /// The compactions so far, even those with nothing to move.
    pub compactions: u64,
    /// The entries that compactions and local slides have moved.
    pub entries_moved: u64,
}

impl Store {
    /// An empty store in private memory. `seed` keys the hash, and should be unpredictable.
    pub fn new(geometry: Geometry, policy: Policy, seed: u64) -> Result<Self, SetupError> {
        Self::build(Blueprint::new(geometry, policy), seed)
    }

    /// As [`Store::new`], with more choices.
    pub fn build(blueprint: Blueprint, seed: u64) -> Result<Self, SetupError> {
        let mapping = memory::anonymous(blueprint.mapping_size()?)?;
        let mut store = Self::build_in(mapping, blueprint, seed)?;
        store.table.is_private = true;
        Ok(store)
    }

    /// The bytes that [`Store::in_mapping`] needs.
    pub fn mapping_size(geometry: Geometry) -> Result<usize, SetupError> {
        Blueprint::new(geometry, Policy::default()).mapping_size()
    }

    /// An empty store in a zeroed `mapping`, which other processes may map read-only.
    pub fn in_mapping(
        mapping: MmapMut,
        geometry: Geometry,
        policy: Policy,
        seed: u64,
    ) -> Result<Self, SetupError> {
        Self::build_in(mapping, Blueprint::new(geometry, policy), seed)
    }

    /// As [`Store::in_mapping`], with more choices.
    pub fn build_in(mapping: MmapMut, blueprint: Blueprint, seed: u64) -> Result<Self, SetupError> {
        let (geometry, policy) = (blueprint.geometry, blueprint.policy);
        geometry.validate()?;
        policy.validate()?;
        let shape = blueprint.shape();
        Ok(Self {
            blueprint,
            budget: blueprint.budget(),
            headroom: policy.headroom_entries(geometry.entries),
            table: Table::new(mapping, shape, seed)?,
            free: FreeRuns::new(geometry.entries)?,
            owners: Owners::new(geometry.entries, geometry.entry_size)?,
            victims: Victims::new(&blueprint)?,
            pointer: Entry(0),
            sweep: Sweep::default(),
            expiring: Ranking::new(shape.deadline_groups())?,
            live: Bitmap::new(shape.slots as usize + 1)?,
            changed: Bitmap::new(shape.slots as usize + 1)?,
            removals: Removals::default(),
            counts: Usage::default(),
            keyspaces: Default::default(),
            snapshot: None,
            trace: None,
        })
    }

    /// All that the store was created with.
    pub fn blueprint(&self) -> Blueprint {
        self.blueprint
    }

    /// The dimensions that the store was created with.
    #[inline]
    pub fn geometry(&self) -> Geometry {
        self.blueprint.geometry
    }

    /// The policy that the store was created with.
    pub fn policy(&self) -> Policy {
        self.blueprint.policy
    }

    /// The current counts.
    pub fn usage(&self) -> Usage {
        Usage {
            values: self.table.len(),
            free_entries: self.free.total(),
            free_runs: self.free.count(),
            largest_free_run: self
                .free
                .longest(1)
                .map(|run| run.entries)
                .max()
                .unwrap_or(0),
            pointer: self.pointer,
            ..self.counts
        }
    }

    /// About the bytes that a key of this length takes beside its value's entries.
    #[doc(hidden)]
    pub fn key_overhead(key_bytes: usize, has_deadline: bool) -> u64 {
        let rest = Record::spill(key_bytes);
        (size_of::<Record>() + rest + 10 + 9 * usize::from(has_deadline)) as u64
    }

    /// What it has in one database.
    #[doc(hidden)]
    pub fn keyspace(&self, database: Database) -> Keyspace {
        self.keyspaces[database.index()]
    }

    /// The database of the key in `slot`.
    #[doc(hidden)]
    #[inline]
    pub fn database(&self, slot: Slot) -> Database {
        self.table.record(slot).database()
    }

    /// Tells readers of the mapping that they may trust it until `time`. At first they may not.
    pub fn vouch_until(&self, time: Timestamp) {
        self.table.header().valid_until.store(time.0, Release);
    }

    /// Gives readers of the mapping a lease, in place of any other.
    #[doc(hidden)]
    pub fn publish(&self, lease: Lease) {
        let (header, end) = (self.table.header(), lease.end.max(1));
        // Every reader has this cache line, so it is not written in vain.
        if header.lease() != Some(Lease { end, ..lease }) {
            header.clock_offset.store(lease.offset, Release);
            header.lease_end.store(end, Release);
            self.vouch_until(match lease.end {
                0 => Timestamp(0),
                end => lease.cluster_time(end),
            });
        }
    }

    /// The lease as readers see it.
    #[doc(hidden)]
    pub fn lease(&self) -> Option<Lease> {
        self.table.header().lease()
    }

    /// The free entries that a write must leave if it is to replace nothing.
    #[doc(hidden)]
    pub fn headroom(&self) -> u32 {
        self.headroom
    }

    /// Hashes a key for use with this store.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.table.key(bytes)
    }

    /// Starts loading what look-ups of a few dozen keys will read, so that the misses overlap.
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        for hashes in hashes.chunks(PREFETCH_GROUP) {
            hashes
                .iter()
                .for_each(|&hash| self.table.prefetch_bucket(hash));
            let mut walks = [None; PREFETCH_GROUP];
            let request =
                |slot: Option<Slot>| slot.inspect(|&slot| self.table.prefetch_record(slot));
            for (walk, &hash) in walks.iter_mut().zip(hashes) {
                *walk = request(self.table.head(hash));
            }
            // All chains advance together, each reading the record that the last round asked for.
            while walks[..hashes.len()].iter().any(Option::is_some) {
                for (walk, &hash) in walks.iter_mut().zip(hashes) {
                    let Some(slot) = walk.take() else { continue };
                    let record = self.table.record(slot);
                    if record.may_have(hash) {
                        self.table.prefetch_value(slot);
                        self.victims.prefetch(slot);
                    } else {
                        *walk = request(Slot::new(record.next));
                    }
                }
            }
        }
    }

    /// Looks a key up, reclaiming its value if that has expired. This is no reference.
    #[inline]
    pub fn find(&mut self, key: Key<'_>, now: Timestamp) -> Option<Slot> {
        let slot = self.table.find(key)?;
        if self
            .table
            .deadline(slot)
            .is_some_and(|deadline| deadline <= now)
        {
            self.remove(slot, Cause::Expired);
            return None;
        }
        Some(slot)
    }

    /// Looks a key up, even if its value has expired.
    pub fn locate(&self, key: Key<'_>) -> Option<Slot> {
        self.table.find(key)
    }

    /// The value in `slot`.
    #[inline]
    pub fn value(&self, slot: Slot) -> Value<'_> {
        self.table.value(slot)
    }

    /// The entries that the value in `slot` takes.
    #[inline]
    pub fn span(&self, slot: Slot) -> Span {
        self.table.span(slot)
    }

    /// Appends the key in `slot` to `out`.
    pub fn append_key(&self, slot: Slot, out: &mut Vec<u8>) {
        self.table.append_key(slot, out);
    }

    /// Counts a reference to the value in `slot`, for `lru` and `s3fifo`.
    #[inline]
    pub fn touch(&mut self, slot: Slot) {
        self.victims.refer(slot, || candidate(&self.table, slot));
    }

    /// Deletes the key in `slot`.
    pub fn delete(&mut self, slot: Slot) {
        self.remove(slot, Cause::Deleted);
    }

    /// Whether [`Store::drain_removals`] has anything to report.
    #[inline]
    pub fn has_removals(&self) -> bool {
        !self.removals.is_empty()
    }

    /// Reports the keys that left the store since the last call, in the order in which they left.
    pub fn drain_removals(&mut self, report: impl FnMut(Removal<'_>)) {
        self.removals.drain(report);
    }

    fn remove(&mut self, slot: Slot, cause: Cause) {
        self.preserve(slot);
        let value = self.candidate(slot);
        self.victims.remove(&value);
        self.vacate(value.span);
        self.discount(&value);
        self.schedule(slot, value.deadline, None);
        self.mark_unchanged(slot);
        self.live.remove(slot.number());
        self.keyspaces[self.database(slot).index()].keys -= 1;
        match cause {
            Cause::Replaced => self.counts.replacements += 1,
            Cause::Expired => self.counts.expirations += 1,
            Cause::Deleted | Cause::Shrunk => {}
        }
        let dumped = self.table.record(slot).has(Record::DUMPED);
        let key = self
            .removals
            .push(cause, dumped, |out| self.table.append_key(slot, out));
        let hash = self.table.key(key).hash;
        if cause == Cause::Replaced {
            self.victims.was_replaced(slot, hash);
        }
        self.table.remove(slot, hash);
    }

    fn vacate(&mut self, span: Span) {
        self.owners.remove(span.first);
        self.free.release(span);
    }

    #[inline]
    fn count(&mut self, value: &Candidate) {
        self.counts.value_bytes += u64::from(value.size);
        self.counts.pinned += u32::from(value.pinned);
    }

    #[inline]
    fn discount(&mut self, value: &Candidate) {
        self.counts.value_bytes -= u64::from(value.size);
        self.counts.pinned -= u32::from(value.pinned);
    }

    #[inline]
    fn candidate(&self, slot: Slot) -> Candidate {
        candidate(&self.table, slot)
    }
}

#[inline]
fn candidate(table: &Table, slot: Slot) -> Candidate {
    let record = table.record(slot);
    Candidate {
        slot,
        span: table.span(slot),
        size: record.size,
        deadline: table.deadline(slot),
        pinned: record.has(Record::PINNED),
    }
}
