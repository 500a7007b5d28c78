//! Keys that left the store or shrank, and whose files may still take entries that they gave up.

use std::{collections::BTreeSet, ops::Deref};

/// About what a key takes beside its bytes.
const KEY_BYTES: usize = 48;

#[derive(Default)]
pub(super) struct Gone {
    keys: BTreeSet<Box<[u8]>>,
    bytes: usize,
}

impl Gone {
    /// The memory that it takes.
    pub(super) fn weight(&self) -> usize {
        self.bytes + KEY_BYTES * self.keys.len()
    }

    pub(super) fn insert(&mut self, key: &[u8]) {
        self.bytes += key.len() * usize::from(self.keys.insert(key.into()));
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> bool {
        let was_there = self.keys.remove(key);
        self.bytes -= key.len() * usize::from(was_there);
        was_there
    }

    pub(super) fn pop_first(&mut self) -> Option<Box<[u8]>> {
        (self.keys.pop_first()).inspect(|key| self.bytes -= key.len())
    }
}

impl Deref for Gone {
    type Target = BTreeSet<Box<[u8]>>;

    fn deref(&self) -> &Self::Target {
        &self.keys
    }
}
