//! Hashing keys, and keeping their bytes in records and chunks.

use bytemuck::{bytes_of, bytes_of_mut};
use rapidhash::v3::{RapidSecrets, rapidhash_v3_nano_inline};

use super::{Chunk, Record, layout::STRIPES};
use crate::{Database, memory::Column};

/// A key's hash under one store's seed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyHash(u32);

impl KeyHash {
    #[inline]
    pub(crate) fn stripe(self) -> usize {
        self.0 as usize % STRIPES
    }

    #[inline]
    pub(crate) fn bits(self) -> u32 {
        self.0
    }

    /// The top bits, which choose a bucket only in the very largest stores.
    #[inline]
    fn tag(self) -> u16 {
        (self.0 >> 16) as u16 & !Record::KEY_LEN_MASK
    }

    /// Linear hashing: the buckets that have been split use one more bit than the rest.
    #[inline]
    pub(crate) fn bucket(self, buckets: u32) -> usize {
        let mask = u32::MAX >> (buckets | 1).leading_zeros();
        let wide = self.0 & mask;
        (if wide < buckets {
            wide
        } else {
            wide & (mask >> 1)
        }) as usize
    }
}

/// A key that has been hashed, once, for one store.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: KeyHash,
}

impl<'a> Key<'a> {
    /// The key itself.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// What a record has of it, where keys spill.
    #[inline]
    pub(crate) fn head(&self) -> &'a [u8] {
        &self.bytes[..self.bytes.len().min(Record::WHOLE_KEY)]
    }

    /// And the rest.
    #[inline]
    pub(crate) fn spilled(&self) -> &'a [u8] {
        &self.bytes[self.head().len()..]
    }

    /// Its hash, for [`Store::prefetch`](crate::Store::prefetch).
    pub fn hash(&self) -> KeyHash {
        self.hash
    }
}

/// Gives the same hashes for the same seed in every process.
pub(crate) struct Hasher(RapidSecrets);

impl Hasher {
    pub(crate) fn new(seed: u64) -> Self {
        Self(RapidSecrets::seed(seed))
    }

    #[inline]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key {
            bytes,
            hash: KeyHash(rapidhash_v3_nano_inline::<true, false>(bytes, &self.0) as u32),
        }
    }
}

impl Record {
    /// The whole key, if it needs no chunks.
    #[inline]
    pub(crate) fn short_key(&self) -> Option<&[u8]> {
        bytes_of(&self.key).get(..self.key_len())
    }

    #[inline]
    pub(crate) fn database(&self) -> Database {
        Database::split(&bytes_of(&self.key)[..self.key_len().min(Database::PREFIX_BYTES)]).0
    }

    /// Writes the key's length and tag, and as much of it as fits.
    #[inline]
    pub(super) fn set_head(&mut self, key: Key<'_>) {
        self.key_tag = key.hash.tag() | key.bytes.len() as u16;
        let head = key.head();
        bytes_of_mut(&mut self.key)[..head.len()].copy_from_slice(head);
    }

    /// What the record has of a key that spills, or is short.
    #[inline]
    pub(crate) fn head(&self) -> &[u8] {
        &bytes_of(&self.key)[..self.key_len().min(Self::WHOLE_KEY)]
    }

    fn first_chunk(&self) -> u32 {
        self.key[Self::KEY_HEAD / size_of::<u32>()]
    }

    /// Passes the key to `visit` piece by piece. False if that declines or a chunk is missing.
    #[inline]
    fn visit_key(
        &self,
        chunk_at: impl Fn(u32) -> Option<Chunk>,
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> bool {
        if let Some(key) = self.short_key() {
            return visit(key);
        }
        let mut going = visit(&bytes_of(&self.key)[..Self::KEY_HEAD]);
        let (mut left, mut next) = (self.key_len() - Self::KEY_HEAD, self.first_chunk());
        while going && left > 0 {
            let Some(chunk) = chunk_at(next) else {
                return false;
            };
            let length = left.min(Chunk::BYTES);
            going = visit(&bytes_of(&chunk.bytes)[..length]);
            (left, next) = (left - length, chunk.next);
        }
        going
    }

    /// False only if the key's hash is another.
    #[inline]
    pub(crate) fn may_have(&self, hash: KeyHash) -> bool {
        self.key_tag & !Self::KEY_LEN_MASK == hash.tag()
    }

    /// False only if the record has another key.
    #[inline]
    pub(crate) fn resembles(&self, key: Key<'_>) -> bool {
        self.may_have(key.hash) && key.bytes.len() == self.key_len()
    }

    /// Whether its key begins with these 20 bytes or fewer. It compares words that overlap, since a
    /// call of `memcmp` would take longer than the rest of a look-up.
    #[inline]
    pub(crate) fn has_head(&self, head: &[u8]) -> bool {
        const { assert!(Self::WHOLE_KEY <= 3 * 8) };
        let own = &bytes_of(&self.key)[..head.len()];
        match head.len().checked_sub(8) {
            Some(last) => {
                [0, last / 2, last].map(|at| own[at..at + 8] == head[at..at + 8]) == [true; 3]
            }
            None => own == head,
        }
    }

    /// Whether a record that resembles `key`, and does not spill, has it.
    #[inline]
    pub(crate) fn has_key(&self, key: Key<'_>, chunk_at: impl Fn(u32) -> Option<Chunk>) -> bool {
        let mut key = key.bytes;
        if key.len() <= Self::WHOLE_KEY {
            return self.has_head(key);
        }
        self.visit_key(chunk_at, |piece| {
            key.strip_prefix(piece).map(|rest| key = rest).is_some()
        })
    }

    /// False if a chunk is missing.
    #[inline]
    pub(crate) fn append_key(
        &self,
        out: &mut Vec<u8>,
        chunk_at: impl Fn(u32) -> Option<Chunk>,
    ) -> bool {
        self.visit_key(chunk_at, |piece| {
            out.extend_from_slice(piece);
            true
        })
    }
}

/// Hands out chunks. They are all one size, so keys of changing lengths fragment nothing.
pub(super) struct Chunks {
    chunks: Column<Chunk>,
    vacant: u32,
    highest: u32,
    used: usize,
}

impl Chunks {
    pub(super) fn new(chunks: Column<Chunk>) -> Self {
        Self {
            chunks,
            vacant: 0,
            highest: 0,
            used: 0,
        }
    }

    pub(super) fn clear(&mut self, is_private: bool) {
        if is_private {
            self.chunks.release(0..self.highest as usize + 1);
        }
        (self.vacant, self.highest, self.used) = (0, 0, 0);
    }

    #[inline]
    pub(super) fn get(&self, number: u32) -> Option<Chunk> {
        self.chunks.get(number as usize).copied()
    }

    pub(super) fn bytes(&self) -> u64 {
        u64::from(self.highest) * size_of::<Chunk>() as u64
    }

    /// Only a store with more long keys than 32 bits can number the chunks of ever runs out.
    pub(super) fn have_room_for(&self, key: &[u8]) -> bool {
        self.chunks.len() < u32::MAX as usize
            || self.used + Chunk::needed_for(key.len()) < self.chunks.len()
    }

    /// Stores what a record lacks of a long key.
    pub(super) fn store(&mut self, record: &mut Record, key: &[u8]) {
        let rest = &key[Record::KEY_HEAD..];
        let mut next = 0;
        for piece in rest.chunks(Chunk::BYTES).rev() {
            let number = self.allocate();
            let chunk = &mut self.chunks[number as usize];
            chunk.next = std::mem::replace(&mut next, number);
            bytes_of_mut(&mut chunk.bytes)[..piece.len()].copy_from_slice(piece);
        }
        record.key[Record::KEY_HEAD / size_of::<u32>()] = next;
    }

    pub(super) fn release(&mut self, record: &Record) {
        let mut number = record.first_chunk();
        for _ in 0..Chunk::needed_for(record.key_len()) {
            let next = std::mem::replace(&mut self.chunks[number as usize].next, self.vacant);
            (self.vacant, number) = (number, next);
            self.used -= 1;
        }
    }

    fn allocate(&mut self) -> u32 {
        self.used += 1;
        if self.vacant == 0 {
            self.highest += 1;
            return self.highest;
        }
        let next = self.chunks[self.vacant as usize].next;
        std::mem::replace(&mut self.vacant, next)
    }
}
