//! The keys that left the store since the caller last asked, packed into one reused buffer.

use std::ops::Range;

/// Why a key left the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It was a victim.
    Replaced,
    /// Its deadline came.
    Expired,
    /// The caller deleted it.
    Deleted,
    /// Only its tail left. This is reported if it may have a file, which is now larger than it.
    Shrunk,
}

/// A key that left the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal<'a> {
    /// The key.
    pub key: &'a [u8],
    /// Why it left.
    pub cause: Cause,
    /// Whether it was ever marked as dumped, and so may have a file.
    pub dumped: bool,
}

#[derive(Default)]
pub(crate) struct Removals {
    keys: Vec<u8>,
    items: Vec<(Range<usize>, Cause, bool)>,
}

impl Removals {
    /// A burst of removals does not keep its memory.
    const RETAINED_ITEMS: usize = 1024;

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Adds the key that `append_key` appends to a buffer, and returns it.
    pub(crate) fn push(
        &mut self,
        cause: Cause,
        dumped: bool,
        append_key: impl FnOnce(&mut Vec<u8>),
    ) -> &[u8] {
        let start = self.keys.len();
        append_key(&mut self.keys);
        self.items.push((start..self.keys.len(), cause, dumped));
        &self.keys[start..]
    }

    pub(crate) fn drain(&mut self, mut report: impl FnMut(Removal<'_>)) {
        for (key, cause, dumped) in self.items.drain(..) {
            report(Removal {
                key: &self.keys[key],
                cause,
                dumped,
            });
        }
        self.keys.clear();
        if self.items.capacity() > Self::RETAINED_ITEMS {
            *self = Self::default();
        }
    }
}
