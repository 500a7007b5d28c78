//! One generation of the cache: its items, and the memory that their values lie in.

use std::hash::BuildHasher;

use bytes::{Bytes, BytesMut};
use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::SmallVec;

use crate::{Timestamp, Value, memory::first_lines, prefetch};

/// Small values share blocks, and so reference counts. A count for each would cost every hit one
/// more cache miss.
const BLOCK_BYTES: usize = 8 << 10;
const LARGEST_IN_A_BLOCK: usize = 512;

/// The most hashes that [`Generation::warm`] takes.
pub(super) const WARMED: usize = 16;

pub(super) const ITEM_OVERHEAD: usize = 160;

/// A cached value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cached {
    /// The value itself.
    pub bytes: Bytes,
    /// Its deadline.
    pub deadline: Option<Timestamp>,
    /// Whether it is pinned.
    pub pinned: bool,
}

struct Item {
    /// A short key is compared without a further cache miss.
    key: SmallVec<[u8; 24]>,
    value: Cached,
}

#[derive(Default)]
pub(super) struct Generation {
    items: HashTable<Item>,
    /// What is left of the last block.
    block: BytesMut,
    /// A value in a block still counts once it is removed, since the block stays.
    bytes: usize,
}

pub(super) fn weight(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + ITEM_OVERHEAD
}

/// Pinned values stay out of blocks, because their generation is never freed.
fn is_in_a_block(size: usize, pinned: bool) -> bool {
    size <= LARGEST_IN_A_BLOCK && !pinned
}

impl Generation {
    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn has_room(&self, weight: usize, items: usize, bytes: usize) -> bool {
        self.len() < items && self.bytes + weight <= bytes
    }

    #[inline]
    pub(super) fn get(&self, hash: u64, key: &[u8]) -> Option<&Cached> {
        let found = self.items.find(hash, |item| *item.key == *key);
        found.map(|item| &item.value)
    }

    /// The item that most likely has this hash, which starts to load.
    #[inline]
    fn prefetch(&self, hash: u64) -> Option<&Item> {
        let item = self.items.find(hash, |_| true)?;
        let start = std::ptr::from_ref(item).cast::<u8>();
        for offset in first_lines(size_of::<Item>()) {
            prefetch(start.wrapping_add(offset));
        }
        Some(item)
    }

    /// Starts loading the items with these hashes, and then their values. Each step is a loop of
    /// its own, so that its cache misses overlap.
    #[inline]
    pub(super) fn warm(new: &Self, old: &Self, hashes: &[u64]) {
        let mut found = [None; WARMED];
        for (item, &hash) in found.iter_mut().zip(hashes) {
            *item = new.prefetch(hash).or_else(|| old.prefetch(hash));
        }
        for Item { value, .. } in found.into_iter().flatten() {
            for offset in first_lines(value.bytes.len()) {
                prefetch(value.bytes.as_ptr().wrapping_add(offset));
            }
        }
    }

    /// The key must be absent. The bytes are copied, since a slice would keep alive the whole
    /// network buffer that it came in.
    pub(super) fn insert(&mut self, hasher: &DefaultHashBuilder, key: &[u8], value: Value<'_>) {
        self.bytes += weight(key, value.bytes);
        let item = Item {
            key: SmallVec::from_slice(key),
            value: Cached {
                bytes: self.copy(value),
                deadline: value.deadline,
                pinned: value.pinned,
            },
        };
        let hash = |item: &Item| hasher.hash_one(&*item.key);
        self.items.insert_unique(hash(&item), item, hash);
    }

    fn copy(&mut self, Value { bytes, pinned, .. }: Value<'_>) -> Bytes {
        if !is_in_a_block(bytes.len(), pinned) {
            return Bytes::copy_from_slice(bytes);
        }
        if self.block.capacity() < bytes.len() {
            self.block = BytesMut::with_capacity(BLOCK_BYTES);
        }
        self.block.extend_from_slice(bytes);
        self.block.split().freeze()
    }

    pub(super) fn remove(&mut self, hash: u64, key: &[u8]) {
        if let Ok(found) = self.items.find_entry(hash, |item| *item.key == *key) {
            let Cached { bytes, pinned, .. } = found.remove().0.value;
            let stays = is_in_a_block(bytes.len(), pinned);
            self.bytes -= weight(key, if stays { &[] } else { &bytes });
        }
    }
}
