//! The storage rules done the slow and obvious way: a list of values, searched afresh each time.

use std::cmp::Reverse;

use redistinto_store::{Algorithm, Blueprint, Cause, Geometry, Replace, Timestamp};

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub key: Vec<u8>,
    pub bytes: Vec<u8>,
    pub deadline: Option<Timestamp>,
    pub pinned: bool,
    pub first: u32,
    pub referenced: u64,
}

#[derive(Clone)]
pub struct Reference {
    geometry: Geometry,
    blueprint: Blueprint,
    /// The most items that there ever were.
    peak: usize,
    pub items: Vec<Item>,
    pub pointer: u32,
    pub compactions: u64,
    pub removed: Vec<(Vec<u8>, Cause)>,
    operations: u64,
}

impl Reference {
    pub fn new(blueprint: Blueprint) -> Self {
        Self {
            geometry: blueprint.geometry,
            blueprint,
            peak: 0,
            items: vec![],
            pointer: 0,
            compactions: 0,
            removed: vec![],
            operations: 0,
        }
    }

    pub fn entries(&self, item: &Item) -> u32 {
        let spill = (self.blueprint.memory).map_or(0, |_| item.key.len().saturating_sub(20));
        ((spill + item.bytes.len()) as u32)
            .div_ceil(self.geometry.entry_size)
            .max(1)
    }

    fn free_entries(&self) -> u32 {
        self.geometry.entries
            - self
                .items
                .iter()
                .map(|item| self.entries(item))
                .sum::<u32>()
    }

    /// What the manual says that `lru` is charged, with so many more keys and entries.
    pub fn charge(&self, keys: usize, entries: u32) -> u64 {
        let entries = self.geometry.entries - self.free_entries() + entries;
        let size = u64::from(self.geometry.entry_size);
        let half_bytes = 2 * size + if size < 64 { 1 } else { 9 };
        65 * self.peak.max(self.items.len() + keys) as u64
            + (u64::from(entries) * half_bytes).div_ceil(2)
    }

    fn has_room(&self, entries: u32) -> bool {
        let fits =
            |bound| self.charge(1, entries) <= bound && (self.items.len() as u64) < bound / 100;
        self.free_entries() >= entries && self.blueprint.memory.is_none_or(fits)
    }

    fn is_occupied(&self, entry: u32) -> bool {
        self.items
            .iter()
            .any(|item| (item.first..item.first + self.entries(item)).contains(&entry))
    }

    /// As length and first entry.
    pub fn free_runs(&self) -> Vec<(u32, u32)> {
        let mut runs: Vec<(u32, u32)> = vec![];
        for entry in (0..self.geometry.entries).filter(|&entry| !self.is_occupied(entry)) {
            match runs.last_mut() {
                Some((length, first)) if *first + *length == entry => *length += 1,
                _ => runs.push((1, entry)),
            }
        }
        runs
    }

    fn is_replaceable(&self, item: &Item) -> bool {
        match self.blueprint.policy.replace {
            _ if item.pinned => false,
            Replace::Atomic => item.bytes.len() <= self.geometry.entry_size as usize,
            Replace::Any => true,
            Replace::None => false,
        }
    }

    pub fn remove(&mut self, index: usize, cause: Cause) {
        self.removed.push((self.items.remove(index).key, cause));
    }

    pub fn find(&mut self, key: &[u8], now: Timestamp) -> Option<usize> {
        let index = self.items.iter().position(|item| item.key == key)?;
        if self.items[index]
            .deadline
            .is_some_and(|deadline| deadline <= now)
        {
            self.remove(index, Cause::Expired);
            return None;
        }
        Some(index)
    }

    pub fn touch(&mut self, index: usize) {
        self.operations += 1;
        self.items[index].referenced = self.operations;
    }

    pub fn reclaim_expired(&mut self, now: Timestamp) {
        for item in self.items.clone() {
            self.find(&item.key, now);
        }
    }

    pub fn compact(&mut self) {
        let before = (0..self.pointer)
            .filter(|&entry| self.is_occupied(entry))
            .count() as u32;
        self.pointer = before % self.geometry.entries;
        self.items.sort_by_key(|item| item.first);
        let mut next = 0;
        for index in 0..self.items.len() {
            self.items[index].first = next;
            next += self.entries(&self.items[index]);
        }
        self.compactions += 1;
    }

    fn replace_one(&mut self) {
        let entries = self.geometry.entries;
        let rank = |item: &Item| match self.blueprint.algorithm {
            Algorithm::Circular => (0, Reverse(0)),
            Algorithm::Lru => (item.referenced, Reverse(0)),
            Algorithm::Bsu => (0, Reverse(item.bytes.len())),
            Algorithm::Ttl => (
                item.deadline.map_or(u64::MAX, |deadline| deadline.0),
                Reverse(0),
            ),
            other => unreachable!("{other} has scenarios instead"),
        };
        let (index, victim) = (self.items.iter().enumerate())
            .filter(|(_, item)| self.is_replaceable(item))
            .min_by_key(|(_, item)| (rank(item), (item.first + entries - self.pointer) % entries))
            .unwrap();
        self.pointer = (victim.first + self.entries(victim)) % entries;
        self.remove(index, Cause::Replaced);
    }

    /// False for `no_space`.
    pub fn write(&mut self, mut new: Item, now: Timestamp) -> bool {
        self.operations += 1;
        new.referenced = self.operations;
        let needed = self.entries(&new);
        if let Some(index) = self.find(&new.key, now)
            && needed <= self.entries(&self.items[index])
        {
            self.items[index] = Item {
                first: self.items[index].first,
                ..new
            };
            return true;
        }

        self.reclaim_expired(now);
        let old = self
            .find(&new.key, now)
            .map(|index| self.items.remove(index));
        let mut emptied = self.clone();
        emptied.items.retain(|item| !self.is_replaceable(item));
        if !emptied.has_room(needed) {
            self.items.extend(old);
            return false;
        }
        while !self.has_room(needed) {
            self.replace_one();
        }
        if self.free_runs().iter().all(|&(length, _)| length < needed) {
            self.compact();
        }
        new.first = self
            .free_runs()
            .into_iter()
            .filter(|&(length, _)| length >= needed)
            .min()
            .unwrap()
            .1;
        self.items.push(new);
        self.peak = self.peak.max(self.items.len());
        true
    }
}
