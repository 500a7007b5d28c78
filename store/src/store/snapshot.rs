//! Reading all values as they stood at one moment, while they go on changing. A value that the scan
//! has not reached is copied before it is changed or removed.

use std::collections::VecDeque;

use super::{Cursor, Store};
use crate::{
    SetupError, Slot, Timestamp, Value,
    bitmap::Bitmap,
    snapshot::{Kept, Snapshot},
};

/// Why a snapshot cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotError {
    /// There is none, as after the store was cleared.
    Ended,
    /// Values changed faster than they were read.
    Overflowed,
}

#[doc(hidden)]
impl Store {
    /// Begins a snapshot in place of any other. It fails once `limit` bytes of copies are unread.
    pub fn begin_snapshot(&mut self, time: Timestamp, limit: usize) -> Result<(), SetupError> {
        self.snapshot = Some(Box::new(Snapshot {
            time,
            cursor: 0,
            passed: Bitmap::new(self.blueprint.shape().slots as usize + 1)?,
            kept: VecDeque::new(),
            weight: 0,
            limit,
            overflowed: false,
        }));
        Ok(())
    }

    pub fn end_snapshot(&mut self) {
        self.snapshot = None;
    }

    /// Visits about `copied` bytes of the copies and `scanned` bytes of the rest. False once it
    /// has visited all, which ends the snapshot.
    pub fn read_snapshot(
        &mut self,
        (copied, scanned): (usize, usize),
        mut visit: impl FnMut(&[u8], Value<'_>),
    ) -> Result<bool, SnapshotError> {
        let mut snapshot = self.snapshot.take().ok_or(SnapshotError::Ended)?;
        if snapshot.overflowed {
            return Err(SnapshotError::Overflowed);
        }
        let enough = snapshot.weight.saturating_sub(copied);
        while snapshot.weight > enough
            && let Some(kept) = snapshot.kept.pop_front()
        {
            snapshot.weight -= kept.weight();
            let value = Value {
                bytes: &kept.bytes,
                deadline: kept.deadline,
                pinned: kept.pinned,
            };
            visit(&kept.key, value);
        }
        let (mut key, mut bytes) = (Vec::new(), 0);
        while bytes < scanned {
            let Some(slot) = self.next_value(&mut Cursor(snapshot.cursor)) else {
                snapshot.cursor = u32::MAX;
                break;
            };
            snapshot.cursor = slot.number() + 1;
            key.clear();
            let value = self.value(slot);
            if !snapshot.passed.contains(slot.number()) && !value.is_expired(snapshot.time) {
                self.append_key(slot, &mut key);
                visit(&key, value);
                bytes += value.bytes.len();
            }
            bytes += key.len() + 8;
        }
        let has_more = snapshot.cursor < u32::MAX || !snapshot.kept.is_empty();
        self.snapshot = has_more.then_some(snapshot);
        Ok(has_more)
    }

    /// The value in `slot` is about to change or go.
    #[inline]
    pub(super) fn preserve(&mut self, slot: Slot) {
        if self.pass(slot) {
            self.keep(slot);
        }
    }

    /// Has a snapshot pass over `slot`. Tells whether it would have read it.
    #[inline]
    pub(super) fn pass(&mut self, slot: Slot) -> bool {
        let Some(snapshot) = &mut self.snapshot else {
            return false;
        };
        let number = slot.number();
        let is_unread = number >= snapshot.cursor && !snapshot.passed.contains(number);
        if is_unread {
            snapshot.passed.insert(number);
        }
        is_unread
    }

    #[cold]
    fn keep(&mut self, slot: Slot) {
        let (value, mut key) = (self.table.value(slot), Vec::new());
        let Some(snapshot) = self
            .snapshot
            .as_mut()
            .filter(|it| !value.is_expired(it.time))
        else {
            return;
        };
        if snapshot.weight >= snapshot.limit {
            (snapshot.overflowed, snapshot.cursor) = (true, u32::MAX);
            snapshot.kept = VecDeque::new();
            return;
        }
        self.table.append_key(slot, &mut key);
        let kept = Kept {
            key,
            bytes: value.bytes.into(),
            deadline: value.deadline,
            pinned: value.pinned,
        };
        snapshot.weight += kept.weight();
        snapshot.kept.push_back(kept);
    }
}
