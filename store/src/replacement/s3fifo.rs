//! S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023), with sizes counted in entries.
//!
//! A new value joins the *small* queue, which is kept to a tenth of all. At its end a value that was
//! referenced twice moves to the *main* queue, and any other is replaced and leaves a *ghost*. A key
//! that returns while it has a ghost goes straight to the main queue. At the end of that, a value
//! spends one of its references to go round again, or else is replaced.

use std::io;

use super::{
    ghosts::Ghosts,
    queues::{Queue, Queues},
};
use crate::{KeyHash, Slot, memory::Column, trace::Grounds};

/// The low bits of a slot's state count its references, up to this many.
const REFERENCES: u8 = 3;
const IN_MAIN: u8 = 4;
const REFERENCES_TO_STAY: u8 = 2;
/// The most values that are passed over for one victim, so that no write waits for a whole round.
const MOST_SPARED: u32 = 1 << 16;

pub(super) struct S3Fifo {
    queues: Queues,
    states: Column<u8>,
    ghosts: Ghosts,
    values: u32,
    /// The entries of the values in each queue.
    entries: [u64; 2],
}

impl S3Fifo {
    pub(super) fn new(slots: u32) -> io::Result<Self> {
        Ok(Self {
            queues: Queues::new(slots)?,
            states: Column::zeroed(slots as usize + 1)?,
            ghosts: Ghosts::new(slots)?,
            values: 0,
            entries: [0; 2],
        })
    }

    #[inline]
    fn queue(&self, slot: Slot) -> Queue {
        match self.states[slot.index()] & IN_MAIN {
            0 => Queue::Small,
            _ => Queue::Main,
        }
    }

    /// Chooses the queue of a new key. There are as many ghosts as the main queue can have values.
    #[inline]
    pub(super) fn begin(&mut self, slot: Slot, key: KeyHash) {
        self.ghosts.grow(slot.number());
        let has_ghost = self.ghosts.take(key, self.values - self.values / 10);
        self.states[slot.index()] = if has_ghost { IN_MAIN } else { 0 };
    }

    #[inline]
    pub(super) fn push(&mut self, slot: Slot, entries: u32) {
        let queue = self.queue(slot);
        self.queues.push(queue, slot);
        self.entries[queue as usize] += u64::from(entries);
        self.values += 1;
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot, entries: u32) {
        self.queues.remove(slot);
        self.entries[self.queue(slot) as usize] -= u64::from(entries);
        self.values -= 1;
    }

    #[inline]
    pub(super) fn refer(&mut self, slot: Slot) {
        let state = &mut self.states[slot.index()];
        *state += u8::from(*state & REFERENCES < REFERENCES);
    }

    #[inline]
    pub(super) fn was_replaced(&mut self, slot: Slot, key: KeyHash) {
        if self.queue(slot) == Queue::Small {
            self.ghosts.add(key);
        }
    }

    /// Moves on the values that have earned it, until one is left to replace.
    pub(super) fn victim(
        &mut self,
        entries_of: impl Fn(Slot) -> u32,
        mut spare: impl FnMut(Slot),
    ) -> Option<Slot> {
        for _ in 0..MOST_SPARED {
            let slot = self.oldest()?;
            let left = match (self.queue(slot), self.states[slot.index()] & REFERENCES) {
                (Queue::Small, REFERENCES_TO_STAY..) => 0,
                (Queue::Main, references @ 1..) => references - 1,
                _ => return Some(slot),
            };
            spare(slot);
            // One that stays in its queue changes no sum, so its record is not read.
            let moved = match self.queue(slot) {
                Queue::Small => entries_of(slot),
                Queue::Main => 0,
            };
            self.remove(slot, moved);
            self.states[slot.index()] = IN_MAIN | left;
            self.push(slot, moved);
        }
        self.oldest()
    }

    pub(super) fn grounds(&self, victim: Slot) -> Grounds {
        Grounds::Queue {
            is_main: self.queue(victim) == Queue::Main,
            references: self.states[victim.index()] & REFERENCES,
        }
    }

    /// The end of the queue that has to shrink.
    #[inline]
    pub(super) fn oldest(&self) -> Option<Slot> {
        let [main, small] = self.entries;
        self.queues.oldest(match small * 9 >= main {
            true => Queue::Small,
            false => Queue::Main,
        })
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        self.states.prefetch(slot.index());
    }
}
