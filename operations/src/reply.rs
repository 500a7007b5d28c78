//! What an operation gives, before it is packed.

use std::ops::Range;

use bytes::Bytes;
use redistinto_proto::wire::{self, Answer};
use redistinto_store::Value;

/// An answer whose bytes are still where they are kept.
pub enum Reply<Slot> {
    Plain(Answer),
    Stored(Slot),
    /// These bytes of a stored value.
    Part(Slot, Range<usize>),
}

impl<Slot> Reply<Slot> {
    pub const MISSING: Self = Self::Plain(Answer::Missing);

    #[inline]
    pub fn number(number: impl Into<i64>) -> Self {
        Self::Plain(Answer::Number(number.into()))
    }
}

pub fn owned(bytes: Vec<u8>) -> Answer {
    Answer::Value(wire::Value {
        data: bytes.into(),
        ..wire::Value::default()
    })
}

pub fn copy_of(value: Value<'_>) -> wire::Value {
    wire::Value {
        data: Bytes::copy_from_slice(value.bytes),
        deadline: value.deadline.map(|deadline| deadline.0),
        pinned: value.pinned,
    }
}
