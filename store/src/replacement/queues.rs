//! Two queues of slots, from which any slot can leave at once. `lru` uses only the main one.

use std::io;

use crate::{Slot, memory::Column};

const OLDER: usize = 0;
const NEWER: usize = 1;

/// Each is the index of the link that closes its ring: the oldest is newer than it, the newest older.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    Main = 0,
    Small = 1,
}

/// Doubly linked rings. Slots count from 1, and each has the link after its number.
pub(super) struct Queues {
    links: Column<[u32; 2]>,
}

impl Queues {
    pub(super) fn new(slots: u32) -> io::Result<Self> {
        // A link is kept xor its own index, so that zeroed memory is two empty rings.
        let links = Column::zeroed(slots as usize + 2)?;
        Ok(Self { links })
    }

    #[inline]
    fn get(&self, index: u32, side: usize) -> u32 {
        self.links[index as usize][side] ^ index
    }

    #[inline]
    fn join(&mut self, older: u32, newer: u32) {
        self.links[older as usize][NEWER] = older ^ newer;
        self.links[newer as usize][OLDER] = older ^ newer;
    }

    #[inline]
    pub(super) fn oldest(&self, queue: Queue) -> Option<Slot> {
        Slot::new(self.get(queue as u32, NEWER).saturating_sub(1))
    }

    pub(super) fn newer(&self, slot: Slot) -> Option<Slot> {
        Slot::new(self.get(slot.number() + 1, NEWER).saturating_sub(1))
    }

    #[inline]
    pub(super) fn push(&mut self, queue: Queue, slot: Slot) {
        self.join(self.get(queue as u32, OLDER), slot.number() + 1);
        self.join(slot.number() + 1, queue as u32);
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) {
        let index = slot.number() + 1;
        self.join(self.get(index, OLDER), self.get(index, NEWER));
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        self.links.prefetch(slot.index() + 1);
    }
}
