//! The format of the mapping that a store shares with its readers. Any change needs a new `VERSION`.

use std::{
    num::NonZeroU32,
    sync::atomic::{
        AtomicI64, AtomicU32, AtomicU64,
        Ordering::{Acquire, Relaxed},
        fence,
    },
};

use crate::{
    Database, Entry, Geometry, Lease,
    memory::{Atomic, Plain, Section, View, first_lines},
};

/// The first bytes of a store's mapping, in every version.
pub const MAPPING_MAGIC: [u8; 8] = *b"REDISTIN";
pub(crate) const MAGIC: u64 = u64::from_ne_bytes(MAPPING_MAGIC);
pub(crate) const VERSION: u32 = 2;
/// Version 1 has no lease and no spilled keys, a slot for each entry, ten bits for a key's length,
/// and deadlines that are not inverted. The header's later fields are zero there.
pub(crate) const OLDEST_VERSION: u32 = 1;

/// How many sequence counters there are. A key's counter is chosen by the low bits of its hash,
/// and there are never fewer buckets than this, so all keys of one bucket share a counter.
pub(crate) const STRIPES: usize = 4096;

/// The start of the mapping. `magic` and `version` keep their place in every version.
#[repr(C)]
pub(crate) struct Header {
    /// Written last, so that a reader that sees it sees the rest.
    pub(crate) magic: AtomicU64,
    pub(crate) version: AtomicU32,
    pub(crate) entries: AtomicU32,
    pub(crate) entry_size: AtomicU32,
    pub(crate) max_key_length: AtomicU32,
    pub(crate) seed: AtomicU64,
    /// Without a lease, readers may trust the values until this time by their wall clock.
    pub(crate) valid_until: AtomicU64,
    /// The buckets in use.
    pub(crate) buckets: AtomicU32,
    /// The highest slot that was ever used.
    pub(crate) slots: AtomicU32,
    /// The [`Lease`]. Its end is 0 until there has been one.
    pub(crate) lease_end: AtomicU64,
    pub(crate) clock_offset: AtomicI64,
    /// See [`Shape`].
    pub(crate) most_slots: AtomicU32,
    pub(crate) spills: AtomicU32,
}

impl Header {
    pub(crate) fn section() -> Section<Self> {
        Section::append(&mut 0, 1)
    }

    #[inline]
    pub(crate) fn lease(&self) -> Option<Lease> {
        let end = self.lease_end.load(Relaxed);
        fence(Acquire);
        let offset = self.clock_offset.load(Relaxed);
        (end != 0).then_some(Lease { end, offset })
    }
}

/// Names a key's record for as long as the key stays in the store, however its value moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(NonZeroU32);

impl Slot {
    /// Slots count from 1, so that zeroed memory links to none.
    #[inline]
    pub(crate) fn new(number: u32) -> Option<Self> {
        NonZeroU32::new(number).map(Self)
    }

    #[inline]
    pub(crate) fn number(self) -> u32 {
        self.0.get()
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.get() as usize
    }
}

/// A key, and where its value is.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Record {
    /// The next slot in this bucket, or among the vacant slots.
    pub(crate) next: u32,
    pub(crate) first: u32,
    pub(crate) size: u32,
    /// The key's length, below five bits of its hash that tell most other keys from it at a glance.
    pub(crate) key_tag: u16,
    /// The flags, above the key's stripe. With the stripe here, moving a value needs no hash.
    pub(crate) marks: u16,
    /// A whole key of up to 20 bytes. Of a longer one, 16 bytes and then its first chunk. Where
    /// keys spill it is 20 bytes, and the rest lie in the entries, before the value.
    pub(crate) key: [u32; 5],
}

impl Record {
    pub(crate) const LIVE: u16 = 1 << 15;
    pub(crate) const PINNED: u16 = 1 << 14;
    /// The slot has a deadline. Without this flag the deadline's page is never touched.
    pub(crate) const EXPIRES: u16 = 1 << 13;
    pub(crate) const DUMPED: u16 = 1 << 12;

    pub(crate) const KEY_LEN_MASK: u16 = (1 << 11) - 1;
    pub(crate) const WHOLE_KEY: usize = 20;
    pub(crate) const KEY_HEAD: usize = 16;

    #[inline]
    pub(crate) fn key_len(&self) -> usize {
        usize::from(self.key_tag & Self::KEY_LEN_MASK)
    }

    /// The bytes of a key that lie in the entries, where keys spill.
    #[inline]
    pub(crate) fn spill(key_len: usize) -> usize {
        key_len.saturating_sub(Self::WHOLE_KEY)
    }

    #[inline]
    pub(crate) fn has(&self, flag: u16) -> bool {
        self.marks & flag != 0
    }

    #[inline]
    pub(crate) fn set(&mut self, flag: u16, on: bool) {
        self.marks = if on {
            self.marks | flag
        } else {
            self.marks & !flag
        };
    }

    #[inline]
    pub(crate) fn stripe(&self) -> usize {
        usize::from(self.marks) % STRIPES
    }

    #[inline]
    pub(crate) fn first(&self) -> Entry {
        Entry(self.first)
    }

    /// An offset in each of the first cache lines of its entries.
    #[inline]
    pub(crate) fn first_lines(&self, shape: &Shape) -> [usize; 3] {
        first_lines(shape.spill(self.key_len()) + self.size as usize)
            .map(|within| shape.geometry.offset_of(self.first()) + within)
    }
}

// SAFETY: `repr(C)`, with integer fields only.
#[allow(unsafe_code)]
unsafe impl Plain for Record {}
// SAFETY: `repr(C)`, with integer fields only.
#[allow(unsafe_code)]
unsafe impl Plain for Chunk {}
// SAFETY: `repr(C)`, with atomic integer fields only.
#[allow(unsafe_code)]
unsafe impl Plain for Header {}
// SAFETY: all its fields are atomic.
#[allow(unsafe_code)]
unsafe impl Atomic for Header {}

impl View<Header> {
    #[inline]
    pub(crate) fn header(&self) -> &Header {
        self.atomic(0).expect("the section holds one header")
    }
}

/// A further piece of a long key. Chunks count from 1.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Chunk {
    pub(crate) next: u32,
    pub(crate) bytes: [u32; 7],
}

impl Chunk {
    pub(crate) const BYTES: usize = 28;

    pub(crate) fn needed_for(key_len: usize) -> usize {
        if key_len <= Record::WHOLE_KEY {
            0
        } else {
            (key_len - Record::KEY_HEAD).div_ceil(Self::BYTES)
        }
    }
}

/// What the sizes of the arrays follow from.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) geometry: Geometry,
    /// The most keys.
    pub(crate) slots: u32,
    /// Whether the rest of a long key lies in the entries, and not in chunks.
    pub(crate) spills: bool,
    /// The most chunks of one key.
    chunks: usize,
}

impl Shape {
    pub(crate) fn new(geometry: Geometry, slots: u32, spills: bool) -> Self {
        let longest = geometry.max_name_bytes() + Database::PREFIX_BYTES;
        Self {
            geometry,
            slots: slots.min(geometry.entries),
            spills,
            chunks: Chunk::needed_for(longest) * usize::from(!spills),
        }
    }

    pub(crate) fn of_version_1(geometry: Geometry) -> Self {
        Self {
            chunks: Chunk::needed_for(geometry.max_name_bytes()),
            ..Self::new(geometry, geometry.entries, false)
        }
    }

    pub(crate) fn deadline_groups(&self) -> usize {
        self.slots as usize / DEADLINE_GROUP + 1
    }

    /// The bytes of a key that lie in the entries.
    #[inline]
    pub(crate) fn spill(&self, key_len: usize) -> usize {
        Record::spill(key_len) * usize::from(self.spills)
    }

    /// Where a record's value starts among the bytes of the entries.
    #[inline]
    pub(crate) fn value_offset(&self, record: &Record) -> usize {
        self.geometry.offset_of(record.first()) + self.spill(record.key_len())
    }
}

/// The deadlines that fill one cache line.
pub(crate) const DEADLINE_GROUP: usize = 8;

/// Where each array lies. All are sized for the worst case, and fill from the front.
pub(crate) struct Layout {
    pub(crate) header: Section<Header>,
    pub(crate) sequences: Section<AtomicU32>,
    pub(crate) buckets: Section<u32>,
    pub(crate) records: Section<Record>,
    /// Each is inverted, so that the earliest is the highest, and zero stands for none.
    pub(crate) deadlines: Section<u64>,
    pub(crate) chunks: Section<Chunk>,
    pub(crate) entries: Section<u8>,
    pub(crate) size: usize,
}

impl Layout {
    /// The geometry must be valid.
    pub(crate) fn of(shape: Shape) -> Self {
        let (geometry, keys) = (shape.geometry, shape.slots as usize);
        let chunks = keys.saturating_mul(shape.chunks);
        let mut size = 0;
        Self {
            header: Section::append(&mut size, 1),
            sequences: Section::append(&mut size, STRIPES),
            buckets: Section::append(&mut size, buckets_for(shape.slots) as usize),
            records: Section::append(&mut size, keys + 1),
            deadlines: Section::append(&mut size, shape.deadline_groups() * DEADLINE_GROUP),
            chunks: Section::append(&mut size, chunks.saturating_add(1).min(u32::MAX as usize)),
            entries: Section::append(&mut size, geometry.bytes().try_into().unwrap_or(usize::MAX)),
            size,
        }
    }
}

/// Three buckets for two keys keep most chains at one record, for six bytes a key.
#[inline]
pub(crate) fn buckets_for(keys: u32) -> u32 {
    (keys + keys / 2).max(STRIPES as u32)
}
