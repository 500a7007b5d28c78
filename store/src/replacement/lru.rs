//! The replaceable values in order of their last reference.

use std::io;

use crate::{Slot, memory::Column};

const OLDER: usize = 0;
const NEWER: usize = 1;
/// No value has slot 0, so it closes the ring: the oldest is newer than it, the newest older.
const ANCHOR: usize = 0;

/// A doubly linked ring through slots.
pub(super) struct Recency {
    links: Column<[u32; 2]>,
}

impl Recency {
    pub(super) fn new(slots: usize) -> io::Result<Self> {
        Ok(Self {
            links: Column::zeroed(slots)?,
        })
    }

    pub(super) fn oldest(&self) -> Option<Slot> {
        Slot::new(self.links[ANCHOR][NEWER])
    }

    #[inline]
    pub(super) fn push_newest(&mut self, slot: Slot) {
        let newest = self.links[ANCHOR][OLDER];
        self.links[slot.index()] = [newest, ANCHOR as u32];
        self.links[newest as usize][NEWER] = slot.number();
        self.links[ANCHOR][OLDER] = slot.number();
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) {
        let [older, newer] = self.links[slot.index()];
        self.links[older as usize][NEWER] = newer;
        self.links[newer as usize][OLDER] = older;
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        self.links.prefetch(slot.index());
    }
}
