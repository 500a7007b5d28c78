//! The keys that were lately replaced, as a table of short fingerprints with no order to keep.
//!
//! A key can be forgotten early, when another takes its cell, and one in four thousand is taken
//! for another. Either only changes the queue in which a value starts.

use std::io;

use crate::{KeyHash, memory::Column};

/// The low bits of a cell tell when its key was replaced, and the others which key that was.
const STAMP: u32 = (1 << 20) - 1;
const FEWEST_CELLS: u32 = 4096;

pub(super) struct Ghosts {
    cells: Column<u32>,
    /// The cells in use. There is one for two slots.
    width: u32,
    /// Counts the keys that were added. A stamp has that without this many low bits.
    clock: u64,
    coarseness: u32,
}

impl Ghosts {
    pub(super) fn new(slots: u32) -> io::Result<Self> {
        Ok(Self {
            cells: Column::zeroed((slots / 2).max(FEWEST_CELLS) as usize)?,
            width: FEWEST_CELLS,
            clock: 0,
            coarseness: slots.ilog2().saturating_sub(17),
        })
    }

    pub(super) fn grow(&mut self, slots: u32) {
        self.width = self.width.max(slots / 2);
    }

    pub(super) fn add(&mut self, key: KeyHash) {
        self.clock += 1;
        self.cells[key.bucket(self.width)] = self.cell(key);
    }

    /// Forgets `key`, and tells whether it was among the last so many that were added.
    #[inline]
    pub(super) fn take(&mut self, key: KeyHash, last: u32) -> bool {
        let (index, now) = (key.bucket(self.width), self.cell(key));
        // Until a value is replaced, the cells take no memory.
        if self.clock == 0 || (self.cells[index] ^ now) & !STAMP != 0 {
            return false;
        }
        let age = now.wrapping_sub(std::mem::take(&mut self.cells[index])) & STAMP;
        age <= last >> self.coarseness
    }

    /// Its fingerprint is never zero, which is an empty cell's.
    #[inline]
    fn cell(&self, key: KeyHash) -> u32 {
        (key.bits() & !STAMP).max(STAMP + 1) | (self.clock >> self.coarseness) as u32 & STAMP
    }
}
