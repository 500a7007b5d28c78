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
    layout::{DEADLINE_GROUP, Layout, MAGIC, Shape, VERSION, buckets_for},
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
    Entry, Span, Timestamp, Value,
    memory::{Column, Cutter},
};

pub(crate) struct Table {
    shape: Shape,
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
    /// Whether the mapping is this process's alone, and so has no readers.
    pub(crate) is_private: bool,
}

/// An open change to a stripe. It is `None` inside another to the same stripe, or with no readers.
#[must_use = "readers of the stripe wait until the change is closed"]
pub(crate) struct Change(Option<usize>);

impl Table {
    /// `mapping` must be zeroed.
    pub(crate) fn new(mapping: MmapMut, shape: Shape, seed: u64) -> io::Result<Self> {
        let (layout, geometry) = (Layout::of(shape), shape.geometry);
        let mut cutter = Cutter::new(mapping);
        let table = Self {
            shape,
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
            is_private: false,
        };
        let header = table.header();
        header.version.store(VERSION, Relaxed);
        header.entries.store(geometry.entries, Relaxed);
        header.entry_size.store(geometry.entry_size, Relaxed);
        header
            .max_key_length
            .store(geometry.max_key_length, Relaxed);
        header.most_slots.store(shape.slots, Relaxed);
        header.spills.store(shape.spills.into(), Relaxed);
        header.seed.store(seed, Relaxed);
        header.buckets.store(table.bucket_count, Relaxed);
        header.magic.store(MAGIC, Release);
        Ok(table)
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header[0]
    }

    /// Removes every record. If the mapping is private, its pages go back to the system.
    pub(crate) fn clear(&mut self) {
        let is_private = self.is_private;
        let changes = Vec::from_iter((0..self.sequences.len()).map(|stripe| self.open(stripe)));
        let (slots, buckets) = (
            self.header().slots.load(Relaxed) as usize + 1,
            self.bucket_count as usize,
        );
        self.buckets.zero(0..buckets, is_private);
        self.records.zero(0..slots, is_private);
        self.deadlines.zero(0..slots, is_private);
        if is_private {
            self.release_from(Entry(0));
        }
        self.chunks.clear(is_private);
        (self.bucket_count, self.vacant, self.len, self.key_bytes) = (buckets_for(0), 0, 0, 0);
        self.header().buckets.store(self.bucket_count, Relaxed);
        self.header().slots.store(0, Relaxed);
        changes.into_iter().for_each(|change| self.close(change));
    }

    /// Gives back the memory of the entries from `end` on. The mapping must be private.
    pub(crate) fn release_from(&mut self, end: Entry) {
        (self.entries).release(self.shape.geometry.offset_of(end)..self.entries.len());
    }

    /// The most slots that were in use since it was last cleared.
    #[inline]
    pub(crate) fn peak(&self) -> u32 {
        self.header().slots.load(Relaxed)
    }

    /// The bytes of a key that lie in the entries.
    #[inline]
    pub(crate) fn spill(&self, key_len: usize) -> usize {
        self.shape.spill(key_len)
    }

    #[inline]
    fn spilled(&self, record: &Record) -> &[u8] {
        &self.entries
            [self.shape.geometry.offset_of(record.first())..self.shape.value_offset(record)]
    }

    /// The memory that long keys have taken outside the entries, at their peak.
    pub(crate) fn chunk_bytes(&self) -> u64 {
        self.chunks.bytes()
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
        let record = self.record(slot);
        if self.shape.spills {
            out.extend_from_slice(record.head());
            return out.extend_from_slice(self.spilled(record));
        }
        let whole = record.append_key(out, |number| self.chunks.get(number));
        debug_assert!(whole, "a live key has all its chunks");
    }

    #[inline]
    pub(crate) fn span(&self, slot: Slot) -> Span {
        let record = self.record(slot);
        let bytes = record.size + self.spill(record.key_len()) as u32;
        Span {
            first: record.first(),
            entries: self.shape.geometry.entries_for(bytes),
        }
    }

    #[inline]
    pub(crate) fn deadline(&self, slot: Slot) -> Option<Timestamp> {
        self.record(slot)
            .has(Record::EXPIRES)
            .then(|| Timestamp(!self.deadlines[slot.index()]))
    }

    /// The inverted deadlines of one group of slots, with zero for none.
    #[inline]
    pub(crate) fn deadlines(&self, group: usize) -> [u64; DEADLINE_GROUP] {
        self.deadlines.as_chunks().0[group]
    }

    #[inline]
    pub(crate) fn value(&self, slot: Slot) -> Value<'_> {
        let record = self.record(slot);
        Value {
            bytes: &self.entries[self.shape.value_offset(record)..][..record.size as usize],
            deadline: self.deadline(slot),
            pinned: record.has(Record::PINNED),
        }
    }

    /// Gives a key the entries from `first` on. The caller holds its stripe open until the value is
    /// there too.
    #[inline]
    pub(crate) fn relocate(&mut self, slot: Slot, key: Key<'_>, first: Entry) {
        self.records[slot.index()].first = first.0;
        if let spill @ 1.. = self.spill(key.bytes.len()) {
            self.entries[self.shape.geometry.offset_of(first)..][..spill]
                .copy_from_slice(key.spilled());
        }
    }

    /// Writes a whole value. Its entries must suffice.
    #[inline]
    pub(crate) fn put(&mut self, slot: Slot, value: Value<'_>) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        let offset = self.shape.value_offset(record);
        record.size = value.bytes.len() as u32;
        record.set(Record::PINNED, value.pinned);
        self.set_deadline(slot, value.deadline);
        self.entries[offset..][..value.bytes.len()].copy_from_slice(value.bytes);
        self.close(change);
    }

    /// Writes over part of a value, filling any gap with zeros. Its entries must suffice.
    pub(crate) fn patch(&mut self, slot: Slot, offset: usize, bytes: &[u8]) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        let value = &mut self.entries[self.shape.value_offset(record)..];
        value[offset.min(record.size as usize)..offset].fill(0);
        value[offset..][..bytes.len()].copy_from_slice(bytes);
        record.size = record.size.max((offset + bytes.len()) as u32);
        self.close(change);
    }

    #[inline]
    pub(crate) fn set_deadline(&mut self, slot: Slot, deadline: Option<Timestamp>) {
        let change = self.open(self.record(slot).stripe());
        let record = &mut self.records[slot.index()];
        if deadline.is_some() || record.has(Record::EXPIRES) {
            record.set(Record::EXPIRES, deadline.is_some());
            self.deadlines[slot.index()] = deadline.map_or(0, |deadline| !deadline.0);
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
        let (geometry, value) = (self.shape.geometry, self.shape.value_offset(record));
        self.entries.copy_within(
            geometry.offset_of(record.first())..value + record.size as usize,
            geometry.offset_of(to),
        );
        record.first = to.0;
        self.close(change);
    }

    #[inline]
    pub(crate) fn open(&self, stripe: usize) -> Change {
        if self.is_private {
            return Change(None);
        }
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
        let record = self.record(slot);
        for offset in record.first_lines(&self.shape) {
            self.entries.prefetch(offset);
        }
        if record.has(Record::EXPIRES) {
            self.deadlines.prefetch(slot.index());
        }
    }
}
