//! A map that grows a part at a time, so that no insertion takes longer for the size of the whole.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;
use hashbrown::{Equivalent, HashMap};

/// It has one part until it has this many entries.
const SPLIT_AT: usize = 4096;
const PARTS: usize = 256;

#[derive(Clone, Debug)]
pub struct ShardedMap<K, V> {
    parts: Vec<HashMap<K, V, FixedState>>,
    len: usize,
}

impl<K, V> Default for ShardedMap<K, V> {
    fn default() -> Self {
        Self::with_seed(0)
    }
}

impl<K, V> ShardedMap<K, V> {
    pub fn with_seed(seed: u64) -> Self {
        Self {
            parts: vec![HashMap::with_hasher(FixedState::with_seed(seed))],
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.keys_from(0)
    }

    /// All keys, starting at a place that `turn` chooses.
    pub fn keys_from(&self, turn: usize) -> impl Iterator<Item = &K> {
        let (before, after) = self.parts.split_at(turn % self.parts.len());
        after.iter().chain(before).flat_map(HashMap::keys)
    }

    /// It goes by bits of the hash that a part has no use for.
    #[inline]
    fn part<Q: Hash + ?Sized>(&self, key: &Q) -> usize {
        match &self.parts[..] {
            [first, _, ..] => (first.hasher().hash_one(key) >> 40) as usize % PARTS,
            _ => 0,
        }
    }
}

impl<K: Hash + Eq, V> ShardedMap<K, V> {
    #[inline]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.parts[self.part(key)].get(key)
    }

    pub fn get_mut<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<&mut V> {
        let part = self.part(key);
        self.parts[part].get_mut(key)
    }

    pub fn get_or_insert_with(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.len == SPLIT_AT && self.parts.len() == 1 {
            let hasher = self.parts[0].hasher().clone();
            let parts = (0..PARTS).map(|_| HashMap::with_hasher(hasher.clone()));
            let whole = std::mem::replace(&mut self.parts, parts.collect());
            for (key, value) in whole.into_iter().flatten() {
                let part = self.part(&key);
                self.parts[part].insert(key, value);
            }
        }
        let part = self.part(&key);
        self.parts[part].entry(key).or_insert_with(|| {
            self.len += 1;
            new()
        })
    }

    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<V> {
        let part = self.part(key);
        self.parts[part].remove(key).inspect(|_| self.len -= 1)
    }
}

/// As [`ShardedMap`].
#[derive(Clone, Debug)]
pub struct ShardedSet<K>(ShardedMap<K, ()>);

impl<K> Default for ShardedSet<K> {
    fn default() -> Self {
        Self(ShardedMap::default())
    }
}

impl<K: Hash + Eq> ShardedSet<K> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &K> {
        self.0.keys()
    }

    pub fn contains(&self, key: &K) -> bool {
        self.0.get(key).is_some()
    }

    /// Tells whether the key is new.
    pub fn insert(&mut self, key: K) -> bool {
        let mut is_new = false;
        self.0.get_or_insert_with(key, || is_new = true);
        is_new
    }
}

impl<K: Hash + Eq> Extend<K> for ShardedSet<K> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        keys.into_iter().for_each(|key| _ = self.insert(key));
    }
}

impl<K: Hash + Eq> FromIterator<K> for ShardedSet<K> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        let mut set = Self::default();
        set.extend(keys);
        set
    }
}

impl<K: Hash + Eq> PartialEq for ShardedSet<K> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|key| other.contains(key))
    }
}

impl<K: Hash + Eq> Eq for ShardedSet<K> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_entries_in_parts_of_even_size() {
        let mut map = ShardedMap::default();
        (0..100_000).for_each(|n| *map.get_or_insert_with(n / 2, || 0) += n);
        assert!(map.parts.iter().all(|part| part.len() < 400));
        assert_eq!((map.len(), map.keys_from(77).count()), (50_000, 50_000));
        assert!((0..50_000).all(|n| map.remove(&n) == Some(4 * n + 1)));
        assert!(map.is_empty() && map.get(&7).is_none());
    }
}
