//! The writer's side of the mapping that readers share: index, records, keys, deadlines and entries.
//!
//! Whatever a look-up of a key depends on changes only while the sequence counter of that key's
//! stripe is odd. A reader that sees the same even count before and after has read one whole state.

mod index;
mod keys;
pub(crate) mod layout;

use std::{
    io,
    sync::atomic::{
        AtomicU32,
        Ordering::{Relaxed, Release},
        fence,
    },
};

use memmap2::MmapMut;

use self::{
    keys::Chunks,
    layout::{Layout, MAGIC, VERSION, buckets_for},
};
pub(crate) use self::{
    keys::Hasher,
    layout::{Chunk, Header, Record},
};
pub use self::{
    keys::{Key, KeyHash},
    layout::Slot,
};
use crate::{
    Entry, Geometry, Span, Timestamp, Value,
    memory::{Column, Cutter},
};

pub(crate) struct Table {
    geometry: Geometry,
    hasher: Hasher,
    header: Column<Header>,
    sequences: Column<AtomicU32>,
    buckets: Column<u32>,
    records: Column<Record>,
    deadlines: Column<u64>,
    chunks: Chunks,
    entries: Column<u8>,
    bucket_count: u32,
    /// The first vacant slot. Without one, slots 1 to `len` are all in use.
    vacant: u32,
    len: u32,
    key_bytes: u64,
    /// Room to put a chunked key together in.
    long_key: Vec<u8>,
}

/// An open change to a stripe, or `None` inside another change to the same stripe.
#[must_use = "readers of the stripe wait until the change is closed"]
pub(crate) struct Change(Option<usize>);

impl Table {
    /// `mapping` must be zeroed.
    pub(crate) fn new(mapping: MmapMut, geometry: Geometry, seed: u64) -> io::Result<Self> {
        let layout = Layout::of(geometry);
        let mut cutter = Cutter::new(mapping);
        let table = Self {
            geometry,
            hasher: Hasher::new(seed),
            header: cutter.cut(&layout.header)?,
            sequences: cutter.cut(&layout.sequences)?,
            buckets: cutter.cut(&layout.buckets)?,
            records: cutter.cut(&layout.records)?,
            deadlines: cutter.cut(&layout.deadlines)?,
            chunks: Chunks::new(cutter.cut(&layout.chunks)?),
            entries: cutter.cut(&layout.entries)?,
            bucket_count: buckets_for(0),
            vacant: 0,
            len: 0,
            key_bytes: 0,
            long_key: Vec::new(),
        };
        let header = table.header();
        header.version.store(VERSION, Relaxed);
        header.entries.store(geometry.entries, Relaxed);
        header.entry_size.store(geometry.entry_size, Relaxed);
        header
            .max_key_length
            .store(geometry.max_key_length, Relaxed);
        header.seed.store(seed, Relaxed);
        header.buckets.store(table.bucket_count, Relaxed);
        header.magic.store(MAGIC, Release);
        Ok(table)
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header[0]
    }

    /// Removes every record. If the mapping `is_private`, its pages go back to the system.
    pub(crate) fn clear(&mut self, is_private: bool) {
        let changes = Vec::from_iter((0..self.sequences.len()).map(|stripe| self.open(stripe)));
        let (slots, buckets) = (
            self.header().slots.load(Relaxed) as usize + 1,
            self.bucket_count as usize,
        );
        self.buckets.zero(0..buckets, is_private);
        self.records.zero(0..slots, is_private);
        if is_private {
            self.deadlines.release(0..slots);
            self.entries.release(0..self.entries.len());
        }
        self.chunks.clear(is_private);
        (self.bucket_count, self.vacant, self.len, self.key_bytes) = (buckets_for(0), 0, 0, 0);
        self.header().buckets.store(self.bucket_count, Relaxed);
        self.header().slots.store(0, Relaxed);
        changes.into_iter().for_each(|change| self.close(change));
    }

    pub(crate) fn key_bytes(&self) -> u64 {
        self.key_bytes
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.hasher.key(bytes)
    }

    #[inline]
    pub(crate) fn record(&self, slot: Slot) -> &Record {
        &self.records[slot.index()]
    }

    #[inline]
    pub(crate) fn append_key(&self, slot: Slot, out: &mut Vec<u8>) {
        let whole = self
            .record(slot)
            .append_key(out, |number| self.chunks.get(number));
        debug_assert!(whole, "a live key has all its chunks");
    }

    #[inline]
    pub(crate) fn span(&self, slot: Slot) -> Span {
        let record = self.record(slot);
        Span {
            first: record.first(),
            entries: self.geometry.entries_for(record.size),
        }
    }

    #[inline]
    pub(crate) fn deadline(&self, slot: Slot) -> Option<Timestamp> {
        self.record(slot)
            .has(Record::EXPIRES)
            .then(|| Timestamp(self.deadlines[slot.index()]))
    }

    #[inline]
    pub(crate) fn value(&self, slot: Slot) -> Value<'_> {
        let record = self.record(slot);
        Value {
            bytes: &self.entries[self.geometry.offset_of(record.first())..][..record.size as usize],
            deadline: self.deadline(slot),
            pinned: record.has(Record::PINNED),
        }
    }

    /// Writes a whole value from `first` on.
    #[inline]
    pub(crate) fn put(&mut self, slot: Slot, first: Entry, value: Value<'_>) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        record.first = first.0;
        record.size = value.bytes.len() as u32;
        record.set(Record::PINNED, value.pinned);
        self.set_deadline(slot, value.deadline);
        self.entries[self.geometry.offset_of(first)..][..value.bytes.len()]
            .copy_from_slice(value.bytes);
        self.close(change);
    }

    /// Writes over part of a value, filling any gap with zeros. Its entries must suffice.
    pub(crate) fn patch(&mut self, slot: Slot, offset: usize, bytes: &[u8]) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        let value = &mut self.entries[self.geometry.offset_of(record.first())..];
        value[offset.min(record.size as usize)..offset].fill(0);
        value[offset..][..bytes.len()].copy_from_slice(bytes);
        record.size = record.size.max((offset + bytes.len()) as u32);
        self.close(change);
    }

    #[inline]
    pub(crate) fn set_deadline(&mut self, slot: Slot, deadline: Option<Timestamp>) {
        let change = self.open(self.record(slot).stripe());
        self.records[slot.index()].set(Record::EXPIRES, deadline.is_some());
        if let Some(deadline) = deadline {
            self.deadlines[slot.index()] = deadline.0;
        }
        self.close(change);
    }

    /// Readers ignore this flag, so it needs no open stripe.
    pub(crate) fn mark_dumped(&mut self, slot: Slot) {
        self.records[slot.index()].set(Record::DUMPED, true);
    }

    /// Moves a value to entries that are free or its own.
    #[inline]
    pub(crate) fn slide(&mut self, slot: Slot, to: Entry) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        let from = self.geometry.offset_of(record.first());
        self.entries.copy_within(
            from..from + record.size as usize,
            self.geometry.offset_of(to),
        );
        record.first = to.0;
        self.close(change);
    }

    #[inline]
    pub(crate) fn open(&self, stripe: usize) -> Change {
        let sequence = &self.sequences[stripe];
        let count = sequence.load(Relaxed);
        if count % 2 == 1 {
            return Change(None);
        }
        sequence.store(count + 1, Relaxed);
        fence(Release);
        Change(Some(stripe))
    }

    #[inline]
    pub(crate) fn close(&self, change: Change) {
        if let Change(Some(stripe)) = change {
            let sequence = &self.sequences[stripe];
            sequence.store(sequence.load(Relaxed).wrapping_add(1), Release);
        }
    }

    #[inline]
    pub(crate) fn prefetch_record(&self, slot: Slot) {
        self.records.prefetch(slot.index());
        // A record can straddle two cache lines; its end shares one with the start of the next.
        self.records.prefetch(slot.index() + 1);
    }

    #[inline]
    pub(crate) fn prefetch_value(&self, slot: Slot) {
        for offset in self.record(slot).first_lines(self.geometry) {
            self.entries.prefetch(offset);
        }
    }
}
