//! Changes to files, copied out of the store so that the disk can take its time.

use std::ops::Range;

use redistinto_store::{Timestamp, Value};

/// What is to become of one key's file.
#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub(super) key: &'a [u8],
    /// `None` removes the file.
    pub(super) value: Option<Value<'a>>,
    /// The cluster's version when the value was copied.
    pub(super) version: u64,
    /// Whether it removes or overwrites the file of a value that is gone or has shrunk.
    pub(super) clears: bool,
}

struct Packed {
    key: Range<usize>,
    value: Option<(Range<usize>, Option<Timestamp>, bool)>,
    version: u64,
    clears: bool,
}

/// Files to write or remove, in order.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    changes: Vec<Packed>,
}

impl Batch {
    pub(super) fn push(&mut self, change: Change<'_>) {
        let packed = Packed {
            key: self.copy(change.key),
            value: (change.value).map(|it| (self.copy(it.bytes), it.deadline, it.pinned)),
            version: change.version,
            clears: change.clears,
        };
        self.changes.push(packed);
    }

    fn copy(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    pub(super) fn len(&self) -> usize {
        self.changes.len()
    }

    /// The memory that it takes.
    #[inline]
    pub(super) fn weight(&self) -> usize {
        self.bytes.len() + self.changes.len() * size_of::<Packed>()
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.changes.iter().map(|packed| Change {
            key: &self.bytes[packed.key.clone()],
            value: packed.value.clone().map(|(bytes, deadline, pinned)| Value {
                bytes: &self.bytes[bytes],
                deadline,
                pinned,
            }),
            version: packed.version,
            clears: packed.clears,
        })
    }
}
