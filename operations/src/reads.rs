//! The operations that only look at a value.

use std::ops::Range;

use redistinto_proto::wire::Action;

use crate::{place::Place, reply::Reply};

#[inline]
pub fn read<P: Place>(mut place: P, action: Action<'_>) -> Reply<P::Slot> {
    let Some(slot) = place.find() else {
        return (action.traits().if_missing.answer()).map_or(Reply::MISSING, Reply::Plain);
    };
    if matches!(
        action,
        Action::Get | Action::Touch | Action::Length | Action::Range(..)
    ) {
        place.touch(slot);
    }
    let value = || place.value(slot);
    match action {
        Action::Exists | Action::Touch => Reply::number(1),
        Action::Length => Reply::number(value().bytes.len() as i64),
        Action::Range(start, end) => Reply::Part(slot, byte_range(value().bytes.len(), start, end)),
        Action::Deadline => {
            Reply::number(value().deadline.map_or(-1, |deadline| deadline.0 as i64))
        }
        _ => Reply::Stored(slot),
    }
}

/// The bytes that GETRANGE takes: both ends count, and a negative one counts from the end.
fn byte_range(length: usize, start: i64, end: i64) -> Range<usize> {
    if start < 0 && end < 0 && start > end {
        return 0..0;
    }
    let position = |index: i64| if index < 0 { (length as i64 + index).max(0) } else { index } as u64;
    let end = (position(end) + 1).min(length as u64);
    position(start).min(end) as usize..end as usize
}
