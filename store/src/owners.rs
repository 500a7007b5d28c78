//! Which slot has the value that starts at an entry.

use std::io;

use crate::{Entry, Slot, bitmap::Bitmap, memory::Column};

/// The entries whose bits fill one cache line.
const BLOCK: u32 = 512;
/// The places by which a block's list grows.
const GROWTH: usize = 8;

/// Whether entries are so large that four bytes for each matter little.
pub(crate) fn is_dense(entry_size: u32) -> bool {
    entry_size >= 64
}

enum Slots {
    /// A place for each entry.
    Dense(Column<u32>),
    /// For each block of entries, a place for each value that starts in it, in order.
    Sparse(Vec<Vec<u32>>),
}

pub(crate) struct Owners {
    firsts: Bitmap,
    slots: Slots,
}

impl Owners {
    pub(crate) fn new(entries: u32, entry_size: u32) -> io::Result<Self> {
        Ok(Self {
            firsts: Bitmap::new(entries as usize)?,
            slots: match is_dense(entry_size) {
                true => Slots::Dense(Column::zeroed(entries as usize)?),
                false => Slots::Sparse(Vec::new()),
            },
        })
    }

    /// The entries at which a value starts.
    #[inline]
    pub(crate) fn firsts(&self) -> &Bitmap {
        &self.firsts
    }

    #[inline]
    pub(crate) fn get(&self, first: Entry) -> Slot {
        let number = match &self.slots {
            Slots::Dense(slots) => slots[first.index()],
            Slots::Sparse(blocks) => blocks[block(first)][rank(&self.firsts, first)],
        };
        Slot::new(number).expect("a value starts at this entry")
    }

    #[inline]
    pub(crate) fn insert(&mut self, first: Entry, slot: Slot) {
        match &mut self.slots {
            Slots::Dense(slots) => slots[first.index()] = slot.number(),
            Slots::Sparse(blocks) => {
                if blocks.len() <= block(first) {
                    blocks.resize(block(first) + 1, Vec::new());
                }
                let slots = &mut blocks[block(first)];
                if slots.len() == slots.capacity() {
                    slots.reserve_exact(GROWTH.max(slots.len() / 8));
                }
                slots.insert(rank(&self.firsts, first), slot.number());
            }
        }
        self.firsts.insert(first.0);
    }

    #[inline]
    pub(crate) fn remove(&mut self, first: Entry) {
        if let Slots::Sparse(blocks) = &mut self.slots {
            let slots = &mut blocks[block(first)];
            slots.remove(rank(&self.firsts, first));
            if slots.capacity() > 2 * (slots.len() + GROWTH) {
                slots.shrink_to(slots.len() + GROWTH);
            }
        }
        self.firsts.remove(first.0);
    }

    /// Follows a value that slid past no other.
    #[inline]
    pub(crate) fn slide(&mut self, slot: Slot, from: Entry, to: Entry) {
        if matches!(self.slots, Slots::Sparse(_)) && block(from) == block(to) {
            self.firsts.insert(to.0);
            self.firsts.remove(from.0);
        } else {
            self.insert(to, slot);
            self.remove(from);
        }
    }

    /// Gives back the memory for the entries from `end` on, where no value starts.
    pub(crate) fn release_from(&mut self, end: Entry) {
        self.firsts.release_from(end.0);
        match &mut self.slots {
            Slots::Dense(slots) => _ = slots.release(end.index()..slots.len()),
            Slots::Sparse(blocks) => {
                blocks.truncate(block(end) + 1);
                blocks.shrink_to(2 * blocks.len());
            }
        }
    }
}

#[inline]
fn block(entry: Entry) -> usize {
    (entry.0 / BLOCK) as usize
}

/// How many values start in the block before `entry`.
#[inline]
fn rank(firsts: &Bitmap, entry: Entry) -> usize {
    firsts.count(entry.0 / BLOCK * BLOCK..entry.0)
}
