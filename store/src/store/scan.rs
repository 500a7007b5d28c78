//! Going through the values: all of them, those changed since they were dumped, or by position.

use super::Store;
use crate::{Entry, Slot, Span, bitmap::Bitmap};

/// A place in a pass over the keys, below 2³². A pass starts at the default, 0.
///
/// It counts slots, which neither compaction nor a growing index changes, so a pass meets every
/// key that is present throughout exactly once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u32);

impl Cursor {
    fn advance(&mut self, slots: &Bitmap) -> Option<Slot> {
        let number = slots.next(self.0)?;
        self.0 = number + 1;
        Slot::new(number)
    }
}

impl Store {
    /// The next value of a pass, which may have expired without being reclaimed yet.
    pub fn next_value(&self, cursor: &mut Cursor) -> Option<Slot> {
        cursor.advance(&self.live)
    }

    /// The next value of a pass that has changed since it was last marked as dumped.
    pub fn next_changed(&self, cursor: &mut Cursor) -> Option<Slot> {
        cursor.advance(&self.changed)
    }

    /// Whether the value in `slot` has changed since it was last marked as dumped.
    pub fn is_changed(&self, slot: Slot) -> bool {
        self.changed.contains(slot.number())
    }

    /// Notes that the value in `slot` has a file, or is about to have one.
    pub fn mark_dumped(&mut self, slot: Slot) {
        self.table.mark_dumped(slot);
        self.mark_unchanged(slot);
    }

    /// Notes that the value in `slot` has to be dumped. Every write does this itself.
    #[inline]
    pub fn mark_changed(&mut self, slot: Slot) {
        if !self.is_changed(slot) {
            self.changed.insert(slot.number());
            self.counts.changed += 1;
        }
    }

    /// Whether the value in `slot` was ever marked as dumped.
    #[doc(hidden)]
    pub fn was_dumped(&self, slot: Slot) -> bool {
        self.table.record(slot).has(crate::table::Record::DUMPED)
    }

    /// Notes that the value in `slot` need not be dumped, although it has no file.
    #[doc(hidden)]
    pub fn mark_unchanged(&mut self, slot: Slot) {
        if self.is_changed(slot) {
            self.changed.remove(slot.number());
            self.counts.changed -= 1;
        }
    }

    /// The values that end after `entry`, in the order in which they lie.
    pub fn values_from(&self, entry: Entry) -> impl Iterator<Item = Slot> + '_ {
        let start = self
            .owners
            .firsts()
            .previous(entry.0.min(self.geometry().entries));
        (self.owners.firsts().iter_from(start.unwrap_or(0)))
            .map(|first| self.owners.get(Entry(first)))
            .skip_while(move |&slot| self.span(slot).end() <= entry)
    }

    /// The free runs, in the order in which they lie.
    pub fn free_runs(&self) -> impl Iterator<Item = Span> + '_ {
        std::iter::successors(self.free.next(Entry(0)), |run| self.free.next(run.end()))
    }
}
