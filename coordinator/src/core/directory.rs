//! Which instance has which key: 12 bytes a key, in flat tables that grow a shard at a time.
//!
//! The directory holds no keys, only 74-bit fingerprints under a secret hash key. Among a hundred
//! million keys, the chance that any two share one is below one in a million.

use std::hint::black_box;

use hashbrown::HashMap;
use siphasher::sip128::SipHasher13;

use super::MemberId;

const SHARDS: usize = 1024;

/// What stands for a key in the coordinator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint {
    /// Never 0, which marks an empty slot.
    bits: u64,
    shard: u16,
}

impl Fingerprint {
    pub const BYTES: usize = 10;

    fn new(bits: u64, shard: u16) -> Self {
        Self {
            bits: bits.max(1),
            shard: shard % SHARDS as u16,
        }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.bits.to_le_bytes());
        bytes[8..].copy_from_slice(&self.shard.to_le_bytes());
        bytes
    }

    /// As [`Self::to_bytes`] with padding, which is quicker to hash and to compare.
    #[inline]
    pub fn to_whole_words(self) -> [u8; 16] {
        (u128::from(self.shard) << 64 | u128::from(self.bits)).to_le_bytes()
    }

    pub fn from_bytes([bits @ .., low, high]: [u8; Self::BYTES]) -> Self {
        Self::new(u64::from_le_bytes(bits), u16::from_le_bytes([low, high]))
    }
}

/// Makes fingerprints. Its key is saved with the roster, because absence records hold them.
#[derive(Clone, Copy)]
pub struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    pub fn new([first, second]: [u64; 2]) -> Self {
        Self(SipHasher13::new_with_keys(first, second))
    }

    #[inline]
    pub fn of(&self, key: &[u8]) -> Fingerprint {
        let hash = self.0.hash(key);
        Fingerprint::new(hash.h1, hash.h2 as u16)
    }
}

/// A key's place, and what is known of its value there.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Slot {
    bits: u64,
    pub member: MemberId,
    /// An upper bound on the value's size: a float with three bits of mantissa.
    size: u8,
    flags: u8,
    /// Unanswered writes. The slot stays while there are any, so that all go to one instance.
    writes: u8,
}

/// A fact about a slot.
#[derive(Clone, Copy)]
pub enum Flag {
    /// The instance's last word was that it has a value.
    Present = 1,
    /// It was written under this coordinator, so any other copy is older.
    Written = 2,
    /// Its instance is returning and has not listed it yet.
    Unconfirmed = 4,
    /// A drain has copied it here, and the copy is not known to be on disk yet.
    Copied = 8,
}

impl Slot {
    pub fn is(&self, flag: Flag) -> bool {
        self.flags & flag as u8 != 0
    }

    pub fn set(&mut self, flag: Flag, on: bool) {
        self.flags = self.flags & !(flag as u8) | if on { flag as u8 } else { 0 };
    }

    pub fn is_being_written(&self) -> bool {
        self.writes > 0
    }

    /// At least the value's size, and at most an eighth more.
    pub fn size(&self) -> u64 {
        match (self.size >> 3, u64::from(self.size & 7)) {
            (0, mantissa) => mantissa,
            (exponent, mantissa) => (8 + mantissa) << (exponent - 1),
        }
    }

    pub fn set_size(&mut self, size: u64) {
        let shift = (size | 8).ilog2() - 3;
        let class = u64::from(shift) * 8 + size.div_ceil(1 << shift);
        self.size = class.min(255) as u8;
    }

    fn is_wanted(&self) -> bool {
        self.is(Flag::Present) || self.is_being_written()
    }
}

/// A table with linear probing, at most four fifths full.
#[derive(Default)]
struct Shard {
    slots: Box<[Slot]>,
    used: usize,
}

impl Shard {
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

    /// Where `bits` is, or else where it would go.
    #[inline]
    fn find(&self, bits: u64) -> Result<usize, usize> {
        let mut index = self.home(bits);
        loop {
            match self.slots.get(index).map_or(0, |slot| slot.bits) {
                0 => return Err(index),
                found if found == bits => return Ok(index),
                _ => index = self.after(index),
            }
        }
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

    fn remove(&mut self, mut hole: usize) {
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
}

/// The slots of all keys.
pub struct Directory {
    shards: Box<[Shard]>,
    /// How many slots each member has.
    counts: [u64; 256],
    /// Unanswered writes beyond what a slot can count.
    more_writes: HashMap<Fingerprint, u32>,
}

impl Default for Directory {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            counts: [0; 256],
            more_writes: HashMap::new(),
        }
    }
}

impl Directory {
    pub fn len(&self) -> usize {
        self.counts.iter().sum::<u64>() as usize
    }

    /// How many keys are on `member`, or on their way to it.
    pub fn keys_on(&self, member: MemberId) -> u64 {
        self.counts[usize::from(member.0)]
    }

    /// Loads a key's slot into the processor's cache. In a loop, the loads overlap.
    #[inline]
    pub fn warm(&self, key: Fingerprint) {
        let shard = &self.shards[usize::from(key.shard)];
        // A search often runs on into the next cache line.
        for index in [0, 4].map(|ahead| shard.home(key.bits) + ahead) {
            black_box(shard.slots.get(index).map(|slot| slot.flags));
        }
    }

    #[inline]
    pub fn get(&self, key: Fingerprint) -> Option<Slot> {
        let shard = &self.shards[usize::from(key.shard)];
        shard.find(key.bits).ok().map(|index| shard.slots[index])
    }

    /// The key's slot, blank if it had none, and now on `member`. The caller makes it present or
    /// begins a write.
    #[inline]
    pub fn place(&mut self, key: Fingerprint, member: MemberId) -> &mut Slot {
        let shard = &mut self.shards[usize::from(key.shard)];
        let index = match shard.find(key.bits) {
            Ok(index) => {
                self.counts[usize::from(shard.slots[index].member.0)] -= 1;
                index
            }
            Err(_) => {
                if (shard.used + 1) * 5 > shard.slots.len() * 4 {
                    shard.rebuild();
                }
                shard.put(Slot {
                    bits: key.bits,
                    ..Slot::default()
                })
            }
        };
        self.counts[usize::from(member.0)] += 1;
        shard.slots[index].member = member;
        &mut shard.slots[index]
    }

    /// Counts a write on its way to `member`, after which the value has at most `size` bytes.
    #[inline]
    pub fn begin_write(&mut self, key: Fingerprint, member: MemberId, size: u64) {
        let slot = self.place(key, member);
        if size > slot.size() {
            slot.set_size(size);
        }
        match slot.writes.checked_add(1) {
            Some(writes) => slot.writes = writes,
            None => *self.more_writes.entry(key).or_default() += 1,
        }
    }

    /// Takes a write's answer: the value's size afterwards. Tells whether it was the last.
    #[inline]
    pub fn end_write(&mut self, key: Fingerprint, size: Option<u64>, changed: bool) -> bool {
        if !self.more_writes.is_empty()
            && let Some(more) = self.more_writes.remove(&key)
        {
            self.more_writes
                .extend((more > 1).then_some((key, more - 1)));
            return false;
        }
        let last = self.update(key, |slot| {
            slot.writes -= 1;
            slot.set(Flag::Present, size.is_some());
            slot.set(Flag::Written, changed || slot.is(Flag::Written));
            if slot.writes == 0 {
                slot.set_size(size.unwrap_or(0));
            }
            slot.writes == 0
        });
        last.unwrap_or(true)
    }

    /// Changes a key's slot, and drops it if it then has neither a value nor a write.
    #[inline]
    pub fn update<T>(
        &mut self,
        key: Fingerprint,
        change: impl FnOnce(&mut Slot) -> T,
    ) -> Option<T> {
        let shard = &mut self.shards[usize::from(key.shard)];
        let index = shard.find(key.bits).ok()?;
        let result = change(&mut shard.slots[index]);
        if !shard.slots[index].is_wanted() {
            self.counts[usize::from(shard.slots[index].member.0)] -= 1;
            shard.remove(index);
        }
        Some(result)
    }

    /// As [`Self::update`], for all the slots of one member.
    pub fn update_all(&mut self, member: MemberId, mut change: impl FnMut(&mut Slot)) {
        let mut left = 0;
        for shard in &mut self.shards {
            let mut dropped = false;
            for slot in shard
                .slots
                .iter_mut()
                .filter(|s| s.bits != 0 && s.member == member)
            {
                change(slot);
                if slot.is_wanted() {
                    left += 1;
                } else {
                    (*slot, dropped) = (Slot::default(), true);
                }
            }
            if dropped {
                shard.rebuild();
            }
        }
        self.counts[usize::from(member.0)] = left;
    }

    /// Notes that `member` has none of its values any more. Gives how many it had.
    pub fn clear(&mut self, member: MemberId) -> u64 {
        let mut cleared = 0;
        self.update_all(member, |slot| {
            cleared += u64::from(slot.is(Flag::Present));
            slot.set(Flag::Present, false);
        });
        cleared
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_size_is_rounded_up_by_at_most_an_eighth() {
        assert_eq!(size_of::<Slot>(), 12);
        for size in (0..5000).chain([8 << 20, (8 << 20) + 1, 512 << 20]) {
            let mut slot = Slot::default();
            slot.set_size(size);
            assert!((size..=size + size / 8).contains(&slot.size()), "{size}");
        }
    }

    #[test]
    fn a_slot_stays_until_its_last_write_is_answered() {
        let (mut directory, key) = (Directory::default(), Fingerprint::new(7, 7));
        (0..1000).for_each(|_| directory.begin_write(key, MemberId(1), 0));
        for _ in 0..999 {
            assert!(!directory.end_write(key, None, true));
            assert!(directory.get(key).is_some());
        }
        assert!(directory.end_write(key, None, true));
        assert_eq!(directory.len(), 0);
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn agrees_with_a_map(steps in prop::collection::vec((0..200u8, 0..3u8, 0..100u8), 0..600)) {
            let key = |n: u8| Fingerprint::new(Fingerprinter::new([1, 2]).of(&[n]).bits, 0);
            let (mut directory, mut model) = (Directory::default(), HashMap::new());
            for (n, member, action) in steps {
                if action < 60 {
                    directory.begin_write(key(n), MemberId(member), 1);
                    directory.end_write(key(n), Some(1), true);
                    model.insert(n, member);
                } else if action < 99 {
                    directory.update(key(n), |slot| slot.set(Flag::Present, false));
                    model.remove(&n);
                } else {
                    let cleared = model.extract_if(|_, m| *m == member).count();
                    prop_assert_eq!(directory.clear(MemberId(member)), cleared as u64);
                }
            }
            prop_assert_eq!(directory.len(), model.len());
            for member in 0..3 {
                let keys = model.values().filter(|on| **on == member).count();
                prop_assert_eq!(directory.keys_on(MemberId(member)), keys as u64);
            }
            for n in 0..200 {
                prop_assert_eq!(directory.get(key(n)).map(|s| s.member.0), model.get(&n).copied());
            }
        }
    }
}
