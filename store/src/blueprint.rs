//! All that a store is made from. [`Geometry`] and [`Policy`] cannot grow without breaking the
//! programs that build one, so the further choices are here.

use crate::{
    Algorithm, Geometry, Policy, SetupError,
    budget::Budget,
    table::{
        Record,
        layout::{Layout, Shape},
    },
};

/// What [`Store::build`](crate::Store::build) takes. Make one with [`Blueprint::new`], and then set
/// its fields.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Blueprint {
    /// The dimensions.
    pub geometry: Geometry,
    /// How it makes room.
    pub policy: Policy,
    /// Which value is the next victim, in place of [`Policy::replacement`].
    pub algorithm: Algorithm,
    /// The most bytes that entries, keys, index and deadlines are charged together. With such a
    /// bound, what a key has beyond 20 bytes lies in its value's entries.
    pub memory: Option<u64>,
}

impl Blueprint {
    /// A store with no bound on its memory but its entries.
    pub fn new(geometry: Geometry, policy: Policy) -> Self {
        Self {
            geometry,
            policy,
            algorithm: policy.replacement.into(),
            memory: None,
        }
    }

    /// The bytes that [`Store::build_in`](crate::Store::build_in) needs.
    pub fn mapping_size(&self) -> Result<usize, SetupError> {
        self.geometry.validate()?;
        Ok(Layout::of(self.shape()).size)
    }

    /// The bytes of a key that lie in its value's entries, if the store has a bound on its memory.
    #[inline]
    pub fn spill(key_len: usize) -> usize {
        Record::spill(key_len)
    }

    /// How many entries a value of `size` bytes takes under a key of `key_len`.
    #[inline]
    pub fn entries_for(&self, key_len: usize, size: u64) -> u64 {
        let spill = self.memory.map_or(0, |_| Self::spill(key_len));
        let bytes = size.saturating_add(spill as u64);
        bytes.div_ceil(self.geometry.entry_size.into()).max(1)
    }

    /// The most keys that the store can have.
    pub fn most_keys(&self) -> u32 {
        self.shape().slots
    }

    /// The least [`Self::memory`] that pays for so many keys and entries.
    #[doc(hidden)]
    pub fn memory_for(&self, keys: u32, entries: u64) -> u64 {
        Budget::new(u64::MAX, self.geometry.entry_size, self.algorithm).least_for(keys, entries)
    }

    pub(crate) fn budget(&self) -> Option<Budget> {
        let budget = |bytes| Budget::new(bytes, self.geometry.entry_size, self.algorithm);
        self.memory.map(budget)
    }

    pub(crate) fn shape(&self) -> Shape {
        let slots = self.budget().map_or(u32::MAX, |budget| budget.keys);
        Shape::new(self.geometry, slots, self.memory.is_some())
    }
}
