//! Keeping the resident memory near what is charged.
//!
//! Holes between values are resident and are not charged. When they add up, a *sweep* slides the
//! values to the front a few at a time, so that the holes join the free tail. The tail's memory then
//! goes back to the system. Only a store with a bound on its memory sweeps.

use super::Store;
use crate::{Entry, Span};

/// A sweep starts when holes take this part of the bound, or else of the extent if that is enough
/// to be worth it.
const BOUND_SHARE: u64 = 20;
const EXTENT_SHARE: u64 = 4;
const WORTHWHILE_BYTES: u64 = 1 << 20;
/// A write sweeps so many times what it is charged. So a sweep is over before the store has grown
/// by that part of the bound.
const PACE: u64 = 32;
/// What a hole takes in the index of free runs.
const HOLE_BYTES: u64 = 24;
/// Moving a value takes about as long as copying so many more bytes.
const VALUE_WORK: u64 = 64;
/// A step ends after so many values, or with the one that passes so many bytes.
const STEP_VALUES: usize = 128;
const STEP_BYTES: usize = 64 << 10;

impl Store {
    /// Gives memory that values have left back to the system, unless the store is shared. It moves
    /// about `bytes` of values at most, and tells whether it has more to move.
    pub fn tidy(&mut self, bytes: u32) -> bool {
        if self.wants_sweep() {
            self.sweep.owed = 0;
            self.sweep_on(bytes.into());
        }
        self.release_tail(WORTHWHILE_BYTES / 4);
        self.wants_sweep()
    }

    /// Does a write's share of that, once it has taken `span`.
    #[inline]
    pub(super) fn sweep_after(&mut self, span: Span) {
        self.sweep.touched = self.sweep.touched.max(span.end());
        if let Some(budget) = self.budget {
            if self.wants_sweep() {
                self.sweep_on(PACE * budget.charge(1, span.entries.into()));
            }
            self.release_tail(budget.bytes / BOUND_SHARE);
        }
    }

    /// Whether a value is too large to go into the tail before the holes are gone.
    #[inline]
    pub(super) fn would_overflow(&self, entries: u32) -> bool {
        self.budget.is_some_and(|budget| {
            let (waste, slack) = (self.waste(), 2 * budget.bytes / BOUND_SHARE);
            let used = self.used_entries() + u64::from(entries);
            waste > slack && budget.charge(self.table.peak(), used) + waste > budget.bytes + slack
        })
    }

    /// The memory that the holes take.
    #[inline]
    fn waste(&self) -> u64 {
        let (holes, entries) = self.free.holes();
        let bytes = (self.budget).map_or(0, |budget| budget.charge(0, entries.into()));
        bytes + HOLE_BYTES * holes as u64
    }

    #[inline]
    fn wants_sweep(&self) -> bool {
        self.budget.is_some_and(|budget| {
            let extent = budget.charge(0, self.free.extent().0.into());
            let limit = (extent / EXTENT_SHARE).max(WORTHWHILE_BYTES);
            self.sweep.cursor.is_some() || self.waste() > limit.min(budget.bytes / BOUND_SHARE)
        })
    }

    fn sweep_on(&mut self, work: u64) {
        self.sweep.owed += work as i64;
        let mut cursor = self.sweep.cursor.unwrap_or_default();
        while self.sweep.owed > 0 {
            let Some(window) = self.next_window(cursor) else {
                (self.sweep.cursor, self.sweep.owed) = (None, 0);
                return;
            };
            let moved = self.slide_values(window);
            cursor = self.free.gather(window).first;
            let work = moved.bytes_moved + VALUE_WORK * u64::from(moved.values_moved);
            self.sweep.owed -= work as i64;
        }
        self.sweep.cursor = Some(cursor);
    }

    /// The first hole from `cursor` on, and one step's values after it. The hole that the last step
    /// left may have grown backwards since.
    fn next_window(&self, cursor: Entry) -> Option<Span> {
        let (extent, geometry) = (self.free.extent(), self.geometry());
        let around = (self.free.previous(cursor)).filter(|run| run.end() > cursor);
        let hole = (around.or_else(|| self.free.next(cursor))).filter(|run| run.first < extent)?;
        let mut firsts = (self.owners.firsts().iter_from(hole.end().0)).enumerate();
        let end = firsts.find(|&(values, first)| {
            values == STEP_VALUES || geometry.offset_of(Entry(first - hole.end().0)) > STEP_BYTES
        });
        let end = end.map_or(extent, |(_, first)| Entry(first));
        Some(Span::between(hole.first, end))
    }

    /// Gives the tail's memory back, if more than `least` bytes of it are resident.
    #[inline]
    fn release_tail(&mut self, least: u64) {
        let extent = self.free.extent();
        let resident = (self.geometry()).offset_of(Entry(self.sweep.touched.0 - extent.0));
        if resident as u64 > least {
            self.sweep.touched = extent;
            self.free.release_tail();
            self.owners.release_from(extent);
            self.victims.release_from(extent);
            if self.table.is_private {
                self.table.release_from(extent);
            }
        }
    }
}
