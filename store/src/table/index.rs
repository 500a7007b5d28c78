//! The index from key to slot: chains through the records, in buckets that split one at a time.
//! It grows in place by a constant amount of work per new key.

use std::sync::atomic::Ordering::Relaxed;

use super::{Key, KeyHash, Record, Slot, Table, layout::buckets_for};
use crate::Entry;

impl Table {
    #[inline]
    pub(crate) fn find(&self, key: Key<'_>) -> Option<Slot> {
        let mut slot = self.head(key.hash)?;
        loop {
            let record = self.record(slot);
            if record.resembles(key) && self.has_key(record, key) {
                return Some(slot);
            }
            slot = Slot::new(record.next)?;
        }
    }

    #[inline]
    fn has_key(&self, record: &Record, key: Key<'_>) -> bool {
        match self.shape.spill(key.bytes.len()) {
            0 => record.has_key(key, |number| self.chunks.get(number)),
            _ => record.has_head(key.head()) && self.spilled(record) == key.spilled(),
        }
    }

    /// The first slot in the bucket of `hash`.
    #[inline]
    pub(crate) fn head(&self, hash: KeyHash) -> Option<Slot> {
        Slot::new(self.buckets[hash.bucket(self.bucket_count)])
    }

    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        self.buckets.prefetch(hash.bucket(self.bucket_count));
    }

    pub(crate) fn has_room_for(&self, key: Key<'_>) -> bool {
        self.len < self.shape.slots && self.has_chunks_for(key)
    }

    pub(crate) fn has_chunks_for(&self, key: Key<'_>) -> bool {
        self.chunks.have_room_for(key.bytes)
    }

    /// Gives an absent key a record, and entries from `first` on. The caller holds its stripe open
    /// until the value is there too.
    pub(crate) fn insert(&mut self, key: Key<'_>, first: Entry) -> Slot {
        let slot = self.vacant_slot();
        let bucket = &mut self.buckets[key.hash.bucket(self.bucket_count)];
        let mut record = Record {
            next: std::mem::replace(bucket, slot.number()),
            marks: Record::LIVE | key.hash.stripe() as u16,
            ..Record::default()
        };
        record.set_head(key);
        if !self.shape.spills && key.bytes.len() > Record::WHOLE_KEY {
            self.chunks.store(&mut record, key.bytes);
        }
        self.records[slot.index()] = record;
        self.relocate(slot, key, first);
        self.len += 1;
        self.key_bytes += key.bytes.len() as u64;
        while self.bucket_count < buckets_for(self.len) {
            self.split();
        }
        slot
    }

    /// Removes the record in `slot`, whose key has `hash`.
    pub(crate) fn remove(&mut self, slot: Slot, hash: KeyHash) {
        let record = *self.record(slot);
        let change = self.open(record.stripe());
        let mut link = &mut self.buckets[hash.bucket(self.bucket_count)];
        while *link != slot.number() {
            let next = *link as usize;
            assert!(next != 0, "a live record is in its bucket");
            link = &mut self.records[next].next;
        }
        *link = record.next;
        if !self.shape.spills {
            self.chunks.release(&record);
        }
        self.set_deadline(slot, None);
        self.records[slot.index()] = Record {
            next: self.vacant,
            ..Record::default()
        };
        self.vacant = slot.number();
        self.len -= 1;
        self.key_bytes -= record.key_len() as u64;
        self.close(change);
    }

    fn vacant_slot(&mut self) -> Slot {
        if let Some(slot) = Slot::new(self.vacant) {
            self.vacant = self.record(slot).next;
            return slot;
        }
        let number = self.len + 1;
        self.header().slots.store(number, Relaxed);
        Slot::new(number).expect("slots count from 1")
    }

    /// Adds one bucket, and moves into it the keys of its twin that now belong there.
    fn split(&mut self) {
        let twin = (self.bucket_count - (1 << self.bucket_count.ilog2())) as usize;
        let change = self.open(twin % self.sequences.len());
        self.bucket_count += 1;
        let mut next = std::mem::take(&mut self.buckets[twin]);
        while let Some(slot) = Slot::new(next) {
            let bucket = self.hash_of(slot).bucket(self.bucket_count);
            let head = std::mem::replace(&mut self.buckets[bucket], slot.number());
            next = std::mem::replace(&mut self.records[slot.index()].next, head);
        }
        self.header().buckets.store(self.bucket_count, Relaxed);
        self.close(change);

        // Buckets split in order, so the records that coming splits will read are known.
        let head = |ahead: usize| self.buckets.get(twin + ahead).copied().and_then(Slot::new);
        let second = head(6).and_then(|slot| Slot::new(self.record(slot).next));
        for slot in [head(12), second].into_iter().flatten() {
            self.prefetch_record(slot);
        }
    }

    fn hash_of(&mut self, slot: Slot) -> KeyHash {
        if let Some(key) = self.record(slot).short_key() {
            return self.key(key).hash;
        }
        let mut key = std::mem::take(&mut self.long_key);
        key.clear();
        self.append_key(slot, &mut key);
        let hash = self.key(&key).hash;
        self.long_key = key;
        hash
    }
}
