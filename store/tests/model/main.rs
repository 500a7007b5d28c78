//! Seeded random operations on a store. A failure names its seed, which replays it.

mod bounded;
mod large;
mod reference;

use fastrand::Rng;
use redistinto_store::{
    Blueprint, Cause, Cursor, Entry, Geometry, Policy, Replace, Replacement, Slot, Store,
    Timestamp, Value, Written,
};
use reference::{Item, Reference};

const REPLACEMENTS: [Replacement; 4] = [
    Replacement::Circular,
    Replacement::Lru,
    Replacement::Bsu,
    Replacement::Ttl,
];

fn key_of(store: &Store, slot: Slot) -> Vec<u8> {
    let mut key = vec![];
    store.append_key(slot, &mut key);
    key
}

/// Writes as an instance does, checking that the old value outlives a stop at step 5.
fn write(store: &mut Store, key: &[u8], value: Value<'_>, now: Timestamp) -> bool {
    let key = store.key(key);
    let read = |store: &mut Store| {
        store
            .find(key, now)
            .map(|slot| store.value(slot).bytes.to_vec())
    };
    let old = read(store);
    match store.write(key, value, now) {
        Ok(Written::Done(_)) => true,
        Ok(Written::NeedsCompaction) => {
            assert_eq!(read(store), old);
            check_tiling(store);
            store
                .compact_and_write(key, value, now)
                .1
                .expect("room was made");
            true
        }
        Err(_) => false,
    }
}

/// Values and maximal free runs cover every entry once, and the counts agree with them.
fn check_tiling(store: &Store) {
    let slots: Vec<Slot> = store.values_from(Entry(0)).collect();
    let mut spans: Vec<_> = slots
        .iter()
        .map(|&slot| (store.span(slot), false))
        .collect();
    spans.extend(store.free_runs().map(|run| (run, true)));
    spans.sort_by_key(|(span, _)| span.first);
    let (mut end, mut after_free) = (Entry(0), false);
    for &(span, free) in &spans {
        assert!(
            span.first == end && span.entries > 0 && !(free && after_free),
            "{spans:?}"
        );
        (end, after_free) = (span.end(), free);
    }
    assert_eq!(end.0, store.geometry().entries);

    let usage = store.usage();
    let values = || slots.iter().map(|&slot| store.value(slot));
    assert_eq!(usage.values as usize, slots.len());
    assert_eq!(
        usage.pinned as usize,
        values().filter(|value| value.pinned).count()
    );
    assert_eq!(
        usage.expiring as usize,
        values().filter(|value| value.deadline.is_some()).count()
    );
    assert_eq!(
        usage.value_bytes as usize,
        values().map(|value| value.bytes.len()).sum::<usize>()
    );
    assert_eq!(
        usage.changed as usize,
        slots.iter().filter(|&&slot| store.is_changed(slot)).count()
    );
    assert_eq!(
        usage.free_entries,
        store.free_runs().map(|run| run.entries).sum::<u32>()
    );
    assert_eq!(usage.free_runs as usize, store.free_runs().count());
    let mut cursor = Cursor::default();
    assert_eq!(
        std::iter::from_fn(|| store.next_value(&mut cursor)).count(),
        slots.len()
    );
}

struct Run {
    random: Rng,
    store: Store,
    model: Reference,
    now: Timestamp,
}

impl Run {
    fn new(seed: u64, is_bounded: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let entries = [1, 3, 8, 9, 16, 20, 70][seed as usize % 7];
        let geometry = Geometry {
            entries,
            entry_size: random.u32(1..5) * [1, 1, 32][seed as usize % 3],
            max_key_length: 100,
        };
        let policy = Policy {
            replacement: REPLACEMENTS[seed as usize % 4],
            replace: [
                Replace::Atomic,
                Replace::Any,
                Replace::Atomic,
                Replace::Any,
                Replace::None,
            ][seed as usize % 5],
            headroom: None,
        };
        let mut blueprint = Blueprint::new(geometry, policy);
        blueprint.memory = is_bounded.then(|| random.u64(150..200 + 90 * u64::from(entries)));
        if is_bounded {
            // Values that slide would break the ties of the others in another way.
            blueprint.algorithm = Replacement::Lru.into();
            blueprint.geometry.entries *= 3;
        }
        Self {
            random,
            store: Store::build(blueprint, seed).unwrap(),
            model: Reference::new(blueprint),
            now: Timestamp(1),
        }
    }

    fn deadline(&mut self) -> Option<Timestamp> {
        (self.random.u8(..4) == 0).then(|| Timestamp(self.now.0 + 10 * self.random.u64(..8)))
    }

    fn item(&mut self, key: Vec<u8>) -> Item {
        let entry_size = self.store.geometry().entry_size as usize;
        let entries = if self.random.u8(..3) == 0 { 5 } else { 1 };
        let bytes = (0..self.random.usize(..=entry_size * entries))
            .map(|_| self.random.u8(..))
            .collect();
        Item {
            key,
            bytes,
            deadline: self.deadline(),
            pinned: self.random.u8(..12) == 0,
            first: 0,
            referenced: 0,
        }
    }

    fn write(&mut self, item: Item) {
        let value = Value {
            bytes: &item.bytes,
            deadline: item.deadline,
            pinned: item.pinned,
        };
        let entries = self.model.entries(&item);
        let before = self.store.usage();
        let is_safe =
            u64::from(entries) <= self.store.affordable_entries() && entries <= before.free_entries;
        let written = write(&mut self.store, &item.key, value, self.now);
        assert!(!is_safe || written && self.store.usage().replacements == before.replacements);
        assert_eq!(written, self.model.write(item, self.now));
    }

    fn step(&mut self) {
        let number = self
            .random
            .usize(..self.store.geometry().entries as usize + 4);
        let key = vec![number as u8; number * 7 % 101];
        match self.random.u8(..20) {
            0 => {
                self.store.compact();
                self.model.compact();
            }
            1 => {
                self.store.reclaim_expired(self.now, usize::MAX);
                self.model.reclaim_expired(self.now);
            }
            2 if self.store.tidy(1) => {}
            2..4 => self.now.0 += 10,
            4..10 => {
                let found = (
                    self.store.find(self.store.key(&key), self.now),
                    self.model.find(&key, self.now),
                );
                match found {
                    (Some(slot), Some(index)) => self.change(slot, index),
                    (slot, index) => assert_eq!((slot, index), (None, None)),
                }
            }
            _ => {
                let item = self.item(key);
                self.write(item);
            }
        }
    }

    fn change(&mut self, slot: Slot, index: usize) {
        match self.random.u8(..6) {
            0 => {
                self.store.delete(slot);
                self.model.remove(index, Cause::Deleted);
            }
            1 => {
                self.model.items[index].deadline = self.deadline();
                self.store
                    .set_deadline(slot, self.model.items[index].deadline);
            }
            2 => {
                let (mut item, offset) = (self.model.items[index].clone(), self.random.usize(..8));
                item.bytes.resize(item.bytes.len().max(offset + 1), 0);
                item.bytes[offset] = b'!';
                if self.store.patch(slot, offset, b"!") {
                    assert!(self.model.write(item, self.now));
                } else {
                    self.write(item);
                }
            }
            3 => self.store.mark_dumped(slot),
            _ => {
                self.store.touch(slot);
                self.model.touch(index);
            }
        }
    }

    fn compare(&mut self) {
        check_tiling(&self.store);
        let expected = self.model.items.clone();
        let bound = self.store.blueprint().memory;
        assert_eq!(self.store.usage().values as usize, expected.len());
        for item in expected {
            let slot = self.store.locate(self.store.key(&item.key)).unwrap();
            let span = self.store.span(slot);
            assert_eq!(key_of(&self.store, slot), item.key);
            assert_eq!(span.entries, self.model.entries(&item));
            assert!(bound.is_some() || span.first.0 == item.first);
            assert_eq!(
                self.store.value(slot),
                Value {
                    bytes: &item.bytes,
                    deadline: item.deadline,
                    pinned: item.pinned
                }
            );
        }
        let usage = self.store.usage();
        match bound {
            Some(_) => assert_eq!(self.store.memory(), self.model.charge(0, 0)),
            None => assert_eq!(
                (usage.pointer.0, usage.compactions),
                (self.model.pointer, self.model.compactions)
            ),
        }
        assert!(bound.is_none_or(|bound| self.store.memory() <= bound));

        // The order among victims is a rule; among values that expire together it is not.
        let (mut removed, mut expected) = (vec![], std::mem::take(&mut self.model.removed));
        self.store
            .drain_removals(|removal| removed.push((removal.key.to_vec(), removal.cause)));
        // The model knows nothing of files.
        removed.retain(|(_, cause)| *cause != Cause::Shrunk);
        for list in [&mut removed, &mut expected] {
            list.sort_by_key(|(key, cause)| (*cause == Cause::Expired).then(|| key.clone()));
        }
        assert_eq!(removed, expected);
    }
}

fn follow_the_model(is_bounded: bool) {
    for seed in 0..140 {
        println!("seed {seed}");
        let mut run = Run::new(seed, is_bounded);
        for _ in 0..400 {
            run.step();
            run.compare();
        }
    }
}

#[test]
fn small_stores_follow_the_six_steps_exactly() {
    follow_the_model(false);
}

#[test]
fn a_bound_on_memory_replaces_and_refuses_exactly_as_charged() {
    follow_the_model(true);
}
