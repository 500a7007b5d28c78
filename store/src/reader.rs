//! Reading a store from another process, through a read-only mapping.
//!
//! A reader takes no lock and writes nothing, so it cannot hold the instance up. It trusts nothing
//! that it reads: every offset is checked, and every loop is bounded.

use std::sync::{
    Arc,
    atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed},
        fence,
    },
};

use memmap2::MmapRaw;

use crate::{
    Cursor, Database, Geometry, Key, KeyHash, Lease, Timestamp,
    memory::View,
    table::{
        Chunk, Hasher, Header, Record,
        layout::{Layout, MAGIC, OLDEST_VERSION, Shape, VERSION},
    },
};

/// How often one call tries before it gives up with [`Unsettled`].
const ATTEMPTS: usize = 64;
/// Far beyond any chain that a seeded hash makes at under one key a bucket.
const LONGEST_CHAIN: usize = 1024;
/// How far along a chain a prefetch goes. Few are longer.
const PREFETCHED_CHAIN: usize = 3;

/// Why a mapping cannot be read as a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AttachError {
    /// It does not start as a store does.
    #[error("it does not hold a Re Distinto store")]
    NotAStore,
    /// It was made by a release with another layout.
    #[error(
        "it has layout version {0}, and this program reads versions {OLDEST_VERSION} to {VERSION}"
    )]
    Version(u32),
    /// Its header describes a store that cannot be, or that is larger than the mapping.
    #[error("its header does not agree with its size")]
    Damaged,
}

/// No attempt saw a whole state. The writer is in the middle of a change, and the call can be
/// repeated; if that goes on, the writer has stopped there or the mapping is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the value is being changed")]
pub struct Unsettled;

/// What is known of a value beside its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// When it expires.
    pub deadline: Option<Timestamp>,
    /// Whether it is pinned.
    pub pinned: bool,
}

/// A read-only view of the mapping that was given to [`Store::in_mapping`](crate::Store::in_mapping).
/// It shows database 0.
pub struct Reader {
    shape: Shape,
    is_version_1: bool,
    hasher: Hasher,
    header: View<Header>,
    sequences: View<AtomicU32>,
    buckets: View<u32>,
    records: View<Record>,
    deadlines: View<u64>,
    chunks: View<Chunk>,
    entries: View<u8>,
}

impl Reader {
    /// The most keys that [`Reader::prefetch`] takes.
    pub const PREFETCHED: usize = 32;

    /// Checks the header of `mapping`.
    pub fn new(mapping: MmapRaw) -> Result<Self, AttachError> {
        let mapping = Arc::new(mapping);
        let view = View::new(&mapping, &Header::section()).ok_or(AttachError::NotAStore)?;
        let header = view.header();
        if header.magic.load(Relaxed) != MAGIC {
            return Err(AttachError::NotAStore);
        }
        fence(Acquire);
        match header.version.load(Relaxed) {
            OLDEST_VERSION..=VERSION => {
                Self::with_header(&mapping, view).ok_or(AttachError::Damaged)
            }
            other => Err(AttachError::Version(other)),
        }
    }

    fn with_header(mapping: &Arc<MmapRaw>, view: View<Header>) -> Option<Self> {
        let header = view.header();
        let geometry = Geometry {
            entries: header.entries.load(Relaxed),
            entry_size: header.entry_size.load(Relaxed),
            max_key_length: header.max_key_length.load(Relaxed),
        };
        geometry.validate().ok()?;
        let is_version_1 = header.version.load(Relaxed) == 1;
        let (slots, spills) = (header.most_slots.load(Relaxed), header.spills.load(Relaxed));
        let shape = match is_version_1 {
            true => Shape::of_version_1(geometry),
            false => Shape::new(geometry, slots, spills != 0),
        };
        let layout = Layout::of(shape);
        Some(Self {
            shape,
            is_version_1,
            hasher: Hasher::new(header.seed.load(Relaxed)),
            header: view,
            sequences: View::new(mapping, &layout.sequences)?,
            buckets: View::new(mapping, &layout.buckets)?,
            records: View::new(mapping, &layout.records)?,
            deadlines: View::new(mapping, &layout.deadlines)?,
            chunks: View::new(mapping, &layout.chunks)?,
            entries: View::new(mapping, &layout.entries)?,
        })
    }

    /// The dimensions of the store.
    pub fn geometry(&self) -> Geometry {
        self.shape.geometry
    }

    /// The lease, if the writer has ever published one. It then replaces [`Self::valid_until`].
    #[doc(hidden)]
    #[inline]
    pub fn lease(&self) -> Option<Lease> {
        self.header.header().lease()
    }

    /// Until when the values can be trusted. An instance keeps moving this on while all is well. It
    /// is a time on the cluster's clock, as deadlines are; `redistinto-client` allows for skew.
    #[inline]
    pub fn valid_until(&self) -> Timestamp {
        Timestamp(self.header.header().valid_until.load(Relaxed))
    }

    /// Copies the value of `key` into `value`, unless it is missing or expired.
    #[inline]
    pub fn get(
        &self,
        key: &[u8],
        now: Timestamp,
        value: &mut Vec<u8>,
    ) -> Result<Option<Attributes>, Unsettled> {
        let key = Database::ZERO.join(key);
        let key = self.hasher.key(&key);
        retry(|| {
            self.guarded(key.hash.stripe(), || match self.find(key)? {
                Some((slot, record)) => self.copy_value(slot, &record, now, value),
                None => Some(None),
            })
        })
    }

    /// Starts loading what look-ups of these keys will read, so that the cache misses overlap.
    /// It is only a hint, so it needs no sequence counter.
    pub fn prefetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) {
        let buckets = self.header.header().buckets.load(Relaxed);
        let (mut walks, mut count) = ([(KeyHash::default(), 0); Self::PREFETCHED], 0);
        for ((hash, _), key) in walks.iter_mut().zip(keys) {
            *hash = self.hasher.key(key).hash;
            self.buckets.prefetch(hash.bucket(buckets));
            count += 1;
        }
        let request = |slot: u32| {
            self.records.prefetch(slot as usize);
            self.records.prefetch(slot as usize + 1);
            slot as usize
        };
        for (hash, slot) in &mut walks[..count] {
            *slot = self.buckets.get(hash.bucket(buckets)).map_or(0, request);
        }
        for _ in 0..PREFETCHED_CHAIN {
            for (hash, slot) in walks[..count].iter_mut().filter(|(_, slot)| *slot != 0) {
                match self.record(std::mem::take(slot)) {
                    Some(record) if record.may_have(*hash) => {
                        let lines = record.first_lines(&self.shape);
                        lines.into_iter().for_each(|at| self.entries.prefetch(at));
                    }
                    other => *slot = other.map_or(0, |record| request(record.next)),
                }
            }
        }
    }

    /// Copies the next key and value of a walk, or returns `None` at its end. Each value is whole,
    /// but the walk is no snapshot. After an error the cursor is where the call can be repeated.
    pub fn next(
        &self,
        cursor: &mut Cursor,
        now: Timestamp,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Result<Option<Attributes>, Unsettled> {
        while cursor.0
            <= self
                .header
                .header()
                .slots
                .load(Relaxed)
                .min(self.shape.slots)
        {
            let found = retry(|| self.copy_slot(cursor.0 as usize, now, key, value))?;
            cursor.0 += 1;
            if let (Some(_), (Database::ZERO, name)) = (found, Database::split(key)) {
                key.drain(..key.len() - name.len());
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Runs `read`, and keeps its result if nothing in `stripe` changed meanwhile.
    /// Here and below, the outer `None` is a failed attempt.
    #[inline]
    fn guarded<T>(&self, stripe: usize, read: impl FnOnce() -> Option<T>) -> Option<T> {
        let sequence = self.sequences.atomic(stripe)?;
        let before = sequence.load(Relaxed);
        if before % 2 == 1 {
            return None;
        }
        fence(Acquire);
        let result = read();
        fence(Acquire);
        result.filter(|_| sequence.load(Relaxed) == before)
    }

    #[inline]
    fn find(&self, key: Key<'_>) -> Option<Option<(usize, Record)>> {
        let bucket = key.hash.bucket(self.header.header().buckets.load(Relaxed));
        let mut slot = self.buckets.get(bucket)? as usize;
        for _ in 0..LONGEST_CHAIN {
            if slot == 0 {
                return Some(None);
            }
            let record = self.record(slot)?;
            if record.resembles(key) && self.has_key(&record, key) {
                return Some(Some((slot, record)));
            }
            slot = record.next as usize;
        }
        None
    }

    /// A record as the present version has it.
    #[inline]
    fn record(&self, slot: usize) -> Option<Record> {
        let mut record = self.records.get(slot)?;
        record.key_tag &= !(u16::from(self.is_version_1) << Record::KEY_LEN_MASK.ilog2());
        Some(record)
    }

    #[inline]
    fn has_key(&self, record: &Record, key: Key<'_>) -> bool {
        if self.shape.spill(key.bytes.len()) == 0 {
            return record.has_key(key, |number| self.chunks.get(number as usize));
        }
        let offset = self.shape.geometry.offset_of(record.first());
        record.head() == key.head() && self.entries.has_at(offset, key.spilled())
    }

    fn append_key(&self, record: &Record, key: &mut Vec<u8>) -> Option<()> {
        if !self.shape.spills {
            let is_whole = record.append_key(key, |number| self.chunks.get(number as usize));
            return is_whole.then_some(());
        }
        key.extend_from_slice(record.head());
        let offset = self.shape.geometry.offset_of(record.first());
        (self.entries).append(offset, Record::spill(record.key_len()), key)
    }

    fn copy_slot(
        &self,
        slot: usize,
        now: Timestamp,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Option<Option<Attributes>> {
        let glimpse = self.records.get(slot)?;
        if !glimpse.has(Record::LIVE) {
            return Some(None);
        }
        self.guarded(glimpse.stripe(), || {
            // The slot may have passed to a key that another counter guards.
            let record = self
                .record(slot)
                .filter(|record| record.has(Record::LIVE) && record.stripe() == glimpse.stripe())?;
            key.clear();
            self.append_key(&record, key)?;
            self.copy_value(slot, &record, now, value)
        })
    }

    #[inline]
    fn copy_value(
        &self,
        slot: usize,
        record: &Record,
        now: Timestamp,
        value: &mut Vec<u8>,
    ) -> Option<Option<Attributes>> {
        let deadline = if record.has(Record::EXPIRES) {
            let stored = self.deadlines.get(slot)?;
            Some(Timestamp(if self.is_version_1 { stored } else { !stored }))
        } else {
            None
        };
        if deadline.is_some_and(|deadline| deadline <= now) {
            return Some(None);
        }
        value.clear();
        self.entries
            .append(self.shape.value_offset(record), record.size as usize, value)?;
        Some(Some(Attributes {
            deadline,
            pinned: record.has(Record::PINNED),
        }))
    }
}

#[inline]
fn retry<T>(mut attempt: impl FnMut() -> Option<T>) -> Result<T, Unsettled> {
    for _ in 0..ATTEMPTS {
        if let Some(result) = attempt() {
            return Ok(result);
        }
        std::hint::spin_loop();
    }
    Err(Unsettled)
}
