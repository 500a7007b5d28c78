//! Changes to files, copied out of the store so that the disk thread can take its time.

use std::ops::Range;

use redistinto_store::{Timestamp, Value};

struct Change {
    key: Range<usize>,
    /// The bytes, deadline and pin; `None` removes the file.
    value: Option<(Range<usize>, Option<Timestamp>, bool)>,
}

/// Files to write or remove, in order.
#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    changes: Vec<Change>,
}

impl Batch {
    pub(crate) fn push(&mut self, key: &[u8], value: Option<Value<'_>>) {
        let key = self.copy(key);
        let value = value.map(|value| (self.copy(value.bytes), value.deadline, value.pinned));
        self.changes.push(Change { key, value });
    }

    fn copy(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    pub(crate) fn len(&self) -> usize {
        self.changes.len()
    }

    /// The memory that it takes.
    pub(crate) fn weight(&self) -> usize {
        self.bytes.len() + self.changes.len() * size_of::<Change>()
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = (&[u8], Option<Value<'_>>)> {
        self.changes.iter().map(|change| {
            let value = change.value.clone();
            let value = value.map(|(bytes, deadline, pinned)| Value {
                bytes: &self.bytes[bytes],
                deadline,
                pinned,
            });
            (&self.bytes[change.key.clone()], value)
        })
    }
}
