//! What an operation gives, before it is packed.

use std::ops::Range;

use redistinto_proto::wire::{self, Answer};
use redistinto_store::Slot;

/// An answer that is packed only after the removals that led to it.
pub(super) enum Reply {
    Plain(Answer),
    /// A value in the store.
    Stored(Slot),
    /// These bytes of one.
    Part(Slot, Range<usize>),
}

impl Reply {
    pub(super) const MISSING: Self = Self::Plain(Answer::Missing);

    pub(super) fn number(number: impl Into<i64>) -> Self {
        Self::Plain(Answer::Number(number.into()))
    }
}

pub(super) fn owned(bytes: Vec<u8>) -> Answer {
    Answer::Value(wire::Value {
        data: bytes.into(),
        ..wire::Value::default()
    })
}
