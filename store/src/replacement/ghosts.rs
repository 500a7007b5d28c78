//! The keys that were lately replaced, as a table of short fingerprints.
//!
//! A key can be forgotten early, when newer ones fill its bucket, and one in four thousand is taken
//! for another. Either only changes the queue in which a value starts.

use std::io;

use crate::{KeyHash, memory::Column};

/// The low bits of a cell tell when its key was replaced, and the others which key that was.
const STAMP: u32 = (1 << 18) - 1;
/// The cells of a bucket. The newest is first, and the empty ones are last.
const CELLS: u32 = 4;
const FEWEST_BUCKETS: u32 = 1024;

pub(super) struct Ghosts {
    buckets: Column<[u32; CELLS as usize]>,
    /// The buckets in use. There is a cell for each slot.
    width: u32,
    /// Counts the keys that were added. A stamp has that without this many low bits.
    clock: u64,
    coarseness: u32,
}

impl Ghosts {
    pub(super) fn new(slots: u32) -> io::Result<Self> {
        Ok(Self {
            buckets: Column::zeroed((slots / CELLS).max(FEWEST_BUCKETS) as usize)?,
            width: FEWEST_BUCKETS,
            clock: 0,
            coarseness: slots.ilog2().saturating_sub(15),
        })
    }

    pub(super) fn grow(&mut self, slots: u32) {
        self.width = self.width.max(slots / CELLS);
    }

    pub(super) fn add(&mut self, key: KeyHash) {
        self.clock += 1;
        let cell = self.cell(key);
        let cells = &mut self.buckets[key.bucket(self.width)];
        cells.rotate_right(1);
        cells[0] = cell;
    }

    /// Forgets `key`, and tells whether it was among the last so many that were added.
    #[inline]
    pub(super) fn take(&mut self, key: KeyHash, last: u32) -> bool {
        // Until a value is replaced, the buckets take no memory.
        if self.clock == 0 {
            return false;
        }
        let now = self.cell(key);
        let cells = &mut self.buckets[key.bucket(self.width)];
        let Some(found) = cells.iter().position(|cell| (cell ^ now) & !STAMP == 0) else {
            return false;
        };
        let age = now.wrapping_sub(std::mem::take(&mut cells[found])) & STAMP;
        cells[found..].rotate_left(1);
        age <= last >> self.coarseness
    }

    /// Its fingerprint is never zero, which is an empty cell's.
    #[inline]
    fn cell(&self, key: KeyHash) -> u32 {
        (key.bits() & !STAMP).max(STAMP + 1) | (self.clock >> self.coarseness) as u32 & STAMP
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Hasher;

    #[test]
    fn most_of_the_latest_keys_are_remembered_once_and_few_others() {
        const SLOTS: u32 = 50_000;
        let (mut ghosts, hasher) = (Ghosts::new(SLOTS).unwrap(), Hasher::new(1));
        let key = |number: u32| hasher.key(&number.to_le_bytes()).hash;
        ghosts.grow(SLOTS);
        (0..3 * SLOTS).for_each(|number| ghosts.add(key(number)));
        let mut remembered = |first| {
            let taken = (first..first + SLOTS).filter(|number| ghosts.take(key(*number), SLOTS));
            taken.count() as u32
        };
        assert!(remembered(SLOTS) < SLOTS / 1000, "too old");
        assert!(remembered(3 * SLOTS) < SLOTS / 1000, "never added");
        assert!(remembered(2 * SLOTS) > SLOTS * 7 / 10, "the latest");
        assert!(remembered(2 * SLOTS) < SLOTS / 1000, "taken already");
    }
}
