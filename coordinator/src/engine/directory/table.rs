//! One of the directory's flat tables, and the 12 bytes that it has for a key.

use redistinto_store::prefetch;

use crate::model::MemberId;

const PRESENT: u8 = 1;
const WRITTEN: u8 = 2;
const GENERATION_SHIFT: u32 = 3;

/// How many generations a slot can tell apart.
pub const GENERATIONS: usize = 1 << (u8::BITS - GENERATION_SHIFT);

/// A key's place, and what is known of its value there.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Slot {
    bits: u64,
    pub(super) member: MemberId,
    /// An upper bound on the value's size: a float with three bits of mantissa.
    size: u8,
    /// Two flags, and the generation above them.
    flags: u8,
    /// Unanswered writes. The slot stays while there are any, so that all go to one instance.
    pub(super) writes: u8,
}

impl Slot {
    #[inline]
    pub fn member(&self) -> MemberId {
        self.member
    }

    /// Whether the instance's last word was that it has a value.
    #[inline]
    pub fn is_present(&self) -> bool {
        self.flags & PRESENT != 0
    }

    /// Whether the value was written since its instance last joined, so that any other copy is older.
    pub fn is_written(&self) -> bool {
        self.flags & WRITTEN != 0
    }

    #[inline]
    pub fn is_being_written(&self) -> bool {
        self.writes > 0
    }

    /// At least the value's size, and at most an eighth more.
    #[inline]
    pub fn size(&self) -> u64 {
        match (self.size >> 3, u64::from(self.size & 7)) {
            (0, mantissa) => mantissa,
            (exponent, mantissa) => (8 + mantissa) << (exponent - 1),
        }
    }

    #[inline]
    pub(super) fn set_size(&mut self, size: u64) {
        let shift = (size | 8).ilog2() - 3;
        let class = u64::from(shift) * 8 + size.div_ceil(1 << shift);
        self.size = class.min(255) as u8;
    }

    #[inline]
    pub(super) fn set_flags(&mut self, present: bool, written: bool) {
        self.flags &= !(PRESENT | WRITTEN);
        self.flags |= (u8::from(present) * PRESENT) | (u8::from(written) * WRITTEN);
    }

    #[inline]
    pub(super) fn generation(&self) -> usize {
        (self.flags >> GENERATION_SHIFT).into()
    }

    #[inline]
    pub(super) fn set_generation(&mut self, generation: usize) {
        self.flags = self.flags & (PRESENT | WRITTEN) | (generation as u8) << GENERATION_SHIFT;
    }

    #[inline]
    pub(super) fn is_wanted(&self) -> bool {
        self.is_present() || self.is_being_written()
    }
}

/// A table with linear probing, at most four fifths full.
#[derive(Default)]
pub struct Table {
    pub slots: Box<[Slot]>,
    used: usize,
}

impl Table {
    #[inline]
    fn home(&self, bits: u64) -> usize {
        ((u128::from(bits) * self.slots.len() as u128) >> 64) as usize
    }

    #[inline]
    fn after(&self, index: usize) -> usize {
        if index + 1 == self.slots.len() {
            0
        } else {
            index + 1
        }
    }

    /// Starts loading a key's slot into the processor's cache.
    #[inline]
    pub fn warm(&self, bits: u64) {
        // A search often runs on into the next cache line.
        for index in [0, 5].map(|ahead| self.home(bits) + ahead) {
            prefetch(self.slots.as_ptr().wrapping_add(index));
        }
    }

    /// Where `bits` is, or else where it would go.
    #[inline]
    pub fn find(&self, bits: u64) -> Result<usize, usize> {
        let mut index = self.home(bits);
        loop {
            match self.slots.get(index).map_or(0, |slot| slot.bits) {
                0 => return Err(index),
                found if found == bits => return Ok(index),
                _ => index = self.after(index),
            }
        }
    }

    /// Adds a blank slot, and gives where it is.
    #[inline]
    pub fn insert(&mut self, bits: u64) -> usize {
        if (self.used + 1) * 5 > self.slots.len() * 4 {
            self.rebuild();
        }
        self.put(Slot {
            bits,
            ..Slot::default()
        })
    }

    fn put(&mut self, slot: Slot) -> usize {
        let (Ok(index) | Err(index)) = self.find(slot.bits);
        self.slots[index] = slot;
        self.used += 1;
        index
    }

    fn rebuild(&mut self) {
        let old = std::mem::take(&mut self.slots);
        let kept = || old.iter().filter(|slot| slot.bits != 0);
        self.slots = vec![Slot::default(); kept().count() * 25 / 16 + 4].into();
        self.used = 0;
        kept().for_each(|slot| _ = self.put(*slot));
    }

    pub fn remove(&mut self, mut hole: usize) {
        let length = self.slots.len();
        let behind = |from: usize, to: usize| {
            if to >= from {
                to - from
            } else {
                to + length - from
            }
        };
        let mut index = self.after(hole);
        while self.slots[index].bits != 0 {
            if behind(self.home(self.slots[index].bits), index) >= behind(hole, index) {
                self.slots[hole] = self.slots[index];
                hole = index;
            }
            index = self.after(index);
        }
        self.slots[hole] = Slot::default();
        self.used -= 1;
        if self.used * 4 + 16 < length {
            self.rebuild();
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&mut Slot) -> bool) {
        let mut dropped = false;
        for slot in self.slots.iter_mut().filter(|slot| slot.bits != 0) {
            if !keep(slot) {
                (*slot, dropped) = (Slot::default(), true);
            }
        }
        if dropped {
            self.rebuild();
        }
    }
}
