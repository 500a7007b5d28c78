//! One database's part of the directory: 12 bytes a key, in flat tables that grow one at a time.
//!
//! A slot belongs to a *generation* of its member. Dropping all of a member's keys only retires a
//! generation, and the slots are swept later, so that it takes no longer with more keys.

use redistinto_proto::wire::Size;

use super::table::{GENERATIONS, Slot, Table};
use crate::model::{Fingerprint, Map, MemberId};

/// About how many slots one call of [`Space::sweep`] looks at.
const SWEPT_SLOTS: usize = 16 << 10;

/// One member's generations.
#[derive(Clone)]
struct Generations {
    current: usize,
    /// A bit for each generation that is not retired.
    live: u32,
    slots: [u32; GENERATIONS],
}

impl Generations {
    #[inline]
    fn is_live(&self, slot: &Slot) -> bool {
        self.live >> slot.generation() & 1 != 0
    }

    fn unused(&self) -> Option<usize> {
        (0..GENERATIONS).find(|&number| self.slots[number] == 0 && number != self.current)
    }

    /// Takes a slot out of the count. One of a retired generation no longer has a value.
    #[inline]
    fn leave(&mut self, slot: &mut Slot) {
        self.slots[slot.generation()] -= 1;
        if !self.is_live(slot) {
            slot.set_flags(false, false);
        }
    }

    #[inline]
    fn enter(&mut self, slot: &mut Slot) {
        slot.set_generation(self.current);
        self.slots[self.current] += 1;
    }

    /// Brings a slot into the current generation, unless it is not wanted any more.
    fn renew(&mut self, slot: &mut Slot) -> bool {
        self.leave(slot);
        if slot.is_wanted() {
            self.enter(slot);
        }
        slot.is_wanted()
    }
}

pub struct Space {
    tables: Box<[Table]>,
    members: Box<[Generations]>,
    /// Unanswered writes beyond what a slot can count.
    more_writes: Map<Fingerprint, u32>,
    /// The sizes that unanswered appends lead to. A slot's rounding would compound over a run.
    growing: Map<Fingerprint, u64>,
    /// The next table to sweep, and how many may have retired slots.
    swept_to: usize,
    unswept: usize,
}

impl Default for Space {
    fn default() -> Self {
        let first = Generations {
            current: 0,
            live: 1,
            slots: [0; GENERATIONS],
        };
        Self {
            tables: (0..Fingerprint::TABLES).map(|_| Table::default()).collect(),
            members: vec![first; 1 << u8::BITS].into(),
            more_writes: Map::default(),
            growing: Map::default(),
            swept_to: 0,
            unswept: 0,
        }
    }
}

/// Its methods are those of [`Directory`](super::Directory).
impl Space {
    pub fn keys_on(&self, member: MemberId) -> u64 {
        let generations = &self.members[member.index()];
        let live = (0..GENERATIONS).filter(|number| generations.live >> number & 1 != 0);
        live.map(|number| u64::from(generations.slots[number]))
            .sum()
    }

    #[inline]
    pub fn warm(&self, key: Fingerprint) {
        self.tables[key.table()].warm(key.bits());
    }

    #[inline]
    pub fn get(&self, key: Fingerprint) -> Option<Slot> {
        let table = &self.tables[key.table()];
        let mut slot = table.slots[table.find(key.bits()).ok()?];
        if self.members[slot.member.index()].is_live(&slot) {
            return Some(slot);
        }
        slot.set_flags(false, false);
        slot.is_wanted().then_some(slot)
    }

    pub fn insert(&mut self, key: Fingerprint, member: MemberId, size: u64, written: bool) {
        let slot = self.place(key, member);
        slot.set_flags(true, written);
        slot.set_size(size);
    }

    pub fn remove(&mut self, key: Fingerprint) {
        self.update(key, |slot| slot.set_flags(false, false));
    }

    #[inline]
    pub fn begin_write(&mut self, key: Fingerprint, to: MemberId, size: Size, limit: u64) -> u64 {
        let size = match size {
            Size::AtMost(size) if self.growing.is_empty() => size,
            Size::AtMost(size) => {
                let grown = self.growing.entry(key);
                grown.and_modify(|grown| *grown = size.max(*grown));
                size
            }
            Size::GrowsBy(more) => {
                let old = self.get(key).map_or(0, |slot| slot.size());
                let grown = self.growing.entry(key).or_insert(old);
                *grown = grown.saturating_add(more);
                *grown
            }
        };
        let (slot, size) = (self.place(key, to), size.min(limit));
        if size > slot.size() {
            slot.set_size(size);
        }
        match slot.writes.checked_add(1) {
            Some(writes) => slot.writes = writes,
            None => *self.more_writes.entry(key).or_default() += 1,
        }
        size
    }

    #[inline]
    pub fn end_write(&mut self, key: Fingerprint, size: Option<u64>, changed: bool) {
        let mut in_slot = 1;
        if !self.more_writes.is_empty()
            && let Some(more) = self.more_writes.remove(&key)
        {
            (self.more_writes).extend((more > 1).then_some((key, more - 1)));
            in_slot = 0;
        }
        let last = self.update(key, |slot| {
            slot.writes -= in_slot;
            slot.set_flags(size.is_some(), changed || slot.is_written());
            if slot.writes == 0 {
                slot.set_size(size.unwrap_or(0));
            }
            slot.writes == 0
        });
        if !self.growing.is_empty() && last == Some(true) {
            self.growing.remove(&key);
        }
    }

    pub fn begin_generation(&mut self, member: MemberId) {
        let generations = &mut self.members[member.index()];
        if generations.unused().is_none() {
            for table in &mut self.tables {
                table.retain(|slot| slot.member != member || generations.renew(slot));
            }
        }
        generations.current = generations.unused().expect("only one generation is left");
        generations.live |= 1 << generations.current;
    }

    pub fn retire_older(&mut self, member: MemberId) {
        let generations = &mut self.members[member.index()];
        generations.live = 1 << generations.current;
        if generations.slots.iter().sum::<u32>() > generations.slots[generations.current] {
            self.unswept = Fingerprint::TABLES;
        }
    }

    pub fn clear(&mut self, member: MemberId) {
        self.begin_generation(member);
        self.retire_older(member);
    }

    pub fn is_sweeping(&self) -> bool {
        self.unswept > 0
    }

    pub fn can_clear(&self, member: MemberId, times: usize) -> bool {
        let slots = self.members[member.index()].slots;
        // One is the current generation, and one is left for a return.
        slots.iter().filter(|slots| **slots == 0).count() >= times + 2
            || self.tables[0].slots.len() * Fingerprint::TABLES <= 4 * SWEPT_SLOTS
    }

    pub fn sweep(&mut self) {
        let mut looked_at = 0;
        while self.unswept > 0 && looked_at < SWEPT_SLOTS {
            let table = &mut self.tables[self.swept_to];
            looked_at += table.slots.len();
            table.retain(|slot| {
                let generations = &mut self.members[slot.member.index()];
                generations.is_live(slot) || generations.renew(slot)
            });
            self.swept_to = (self.swept_to + 1) % Fingerprint::TABLES;
            self.unswept -= 1;
        }
    }

    /// The key's slot, now on `member`. The caller makes it present or begins a write.
    #[inline]
    fn place(&mut self, key: Fingerprint, member: MemberId) -> &mut Slot {
        let table = &mut self.tables[key.table()];
        let found = table.find(key.bits());
        let index = found.unwrap_or_else(|_| table.insert(key.bits()));
        let slot = &mut table.slots[index];
        if found.is_ok() {
            self.members[slot.member.index()].leave(slot);
            if !slot.is_wanted() {
                slot.set_size(0);
            }
        }
        slot.member = member;
        self.members[member.index()].enter(slot);
        slot
    }

    /// Changes a key's slot, and drops it if it then has neither a value nor a write.
    #[inline]
    fn update<T>(&mut self, key: Fingerprint, change: impl FnOnce(&mut Slot) -> T) -> Option<T> {
        let table = &mut self.tables[key.table()];
        let index = table.find(key.bits()).ok()?;
        let slot = &mut table.slots[index];
        let generations = &mut self.members[slot.member.index()];
        generations.leave(slot);
        let result = change(slot);
        if slot.is_wanted() {
            generations.enter(slot);
        } else {
            table.remove(index);
        }
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::*;
    use crate::model::Fingerprinter;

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
        let (mut directory, key) = (Space::default(), Fingerprint::new(7, 7));
        for _ in 0..1000 {
            directory.begin_write(key, MemberId(1), Size::GrowsBy(1), u64::MAX);
        }
        directory.clear(MemberId(1));
        directory.sweep();
        for _ in 0..1000 {
            assert!(directory.get(key).is_some_and(|slot| slot.size() >= 1000));
            directory.end_write(key, None, true);
        }
        assert!(directory.get(key).is_none() && directory.growing.is_empty());
    }

    #[test]
    fn generations_do_not_run_out() {
        let (mut directory, member) = (Space::default(), MemberId(0));
        for number in 1..=100 {
            directory.begin_generation(member);
            directory.insert(Fingerprint::new(number, 0), member, 1, false);
        }
        assert_eq!(directory.keys_on(member), 100);
        for number in 101..=200 {
            directory.clear(member);
            directory.insert(Fingerprint::new(number, 0), member, 1, false);
        }
        let found = (1..=200).filter(|n| directory.get(Fingerprint::new(*n, 0)).is_some());
        assert_eq!(Vec::from_iter(found), [200]);
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn agrees_with_a_map(steps in prop::collection::vec((0..200u8, 0..3u8, 0..100u8), 0..600)) {
            let key = |n: u8| Fingerprint::new(Fingerprinter::new([1, 2]).of(&[n]).bits(), 0);
            // The model has each key's member, and whether it is of the current generation.
            let (mut directory, mut model) = (Space::default(), HashMap::new());
            for (n, member, action) in steps {
                let id = MemberId(member);
                match action {
                    0..60 => {
                        directory.begin_write(key(n), id, Size::AtMost(1), 1);
                        directory.end_write(key(n), Some(1), true);
                        model.insert(n, (member, true));
                    }
                    60..90 => {
                        directory.remove(key(n));
                        model.remove(&n);
                    }
                    90..96 => {
                        directory.begin_generation(id);
                        model.values_mut().for_each(|(on, current)| *current &= *on != member);
                    }
                    96..99 => {
                        directory.retire_older(id);
                        model.retain(|_, (on, current)| *on != member || *current);
                    }
                    _ => directory.sweep(),
                }
            }
            for member in 0..3 {
                let keys = model.values().filter(|(on, _)| *on == member).count();
                prop_assert_eq!(directory.keys_on(MemberId(member)), keys as u64);
            }
            for n in 0..200 {
                let member = model.get(&n).map(|(member, _)| *member);
                prop_assert_eq!(directory.get(key(n)).map(|slot| slot.member.0), member);
            }
        }
    }
}
