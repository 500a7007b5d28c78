//! Sliding values together: the whole store, or a few neighbours in a store with headroom.

use super::Store;
use crate::{Entry, Span};

/// How many values ahead of the one being moved a record is prefetched.
const LOOK_AHEAD: usize = 16;
/// How many of the longest holes a local slide tries to grow.
const SLIDE_ATTEMPTS: usize = 4;
/// The entries that a local slide may move for each that the write needs. With 2% free and
/// scattered evenly, it takes 50.
const SLIDE_PER_ENTRY: u32 = 256;
/// A slide over more than this part of the store is not local: compacting serves later writes too.
const SLIDE_SHARE: u32 = 8;

/// What a compaction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compaction {
    /// The values that moved.
    pub values_moved: u32,
    /// The entries that they take.
    pub entries_moved: u32,
    /// The bytes that they hold.
    pub bytes_moved: u64,
    /// The free runs that there were before; afterwards there is at most one.
    pub free_runs_before: u32,
}

impl Store {
    /// Slides all values to the front, in order, leaving one free run.
    pub fn compact(&mut self) -> Compaction {
        self.counts.compactions += 1;
        self.slide_all().0
    }

    /// Gives the free run too.
    pub(super) fn slide_all(&mut self) -> (Compaction, Span) {
        let whole = Span {
            first: Entry(0),
            entries: self.geometry().entries,
        };
        (self.slide_values(whole), self.free.gather(whole))
    }

    /// Makes a free run of `entries` out of neighbouring ones, if few values lie between them.
    pub(super) fn slide_locally(&mut self, entries: u32) -> Option<Span> {
        if self.headroom == 0 {
            return None;
        }
        let budget = entries
            .saturating_mul(SLIDE_PER_ENTRY)
            .min(self.geometry().entries / SLIDE_SHARE);
        let window = self
            .free
            .longest(SLIDE_ATTEMPTS)
            .find_map(|run| self.window_around(run, entries, budget))?;
        self.slide_values(window);
        Some(self.free.gather(window))
    }

    /// Grows `run` towards the nearer free run until `entries` within are free, unless more than
    /// `budget` occupied entries would be within too.
    fn window_around(&self, run: Span, entries: u32, budget: u32) -> Option<Span> {
        let (mut window, mut free) = (run, run.entries);
        let (mut before, mut after) = (self.free.previous(run.first), self.free.next(run.end()));
        while free < entries {
            let gap_before = before.map_or(u32::MAX, |run| window.first.0 - run.end().0);
            let gap_after = after.map_or(u32::MAX, |run| run.first.0 - window.end().0);
            if gap_before < gap_after {
                let run = before?;
                window = Span::between(run.first, window.end());
                free += run.entries;
                before = self.free.previous(run.first);
            } else {
                let run = after?;
                window = Span::between(window.first, run.end());
                free += run.entries;
                after = self.free.next(run.end());
            }
            if window.entries - free > budget {
                return None;
            }
        }
        Some(window)
    }

    /// Slides the values within `window` to its front, and the pointer with them.
    /// The free runs are left for the caller to gather.
    pub(super) fn slide_values(&mut self, window: Span) -> Compaction {
        let mut report = Compaction {
            free_runs_before: self.free.count(),
            ..Compaction::default()
        };
        let Some(first_hole) = self.free.next(window.first) else {
            return report;
        };
        let (mut to, mut end) = (first_hole.first, first_hole.first);
        let mut pointer = self.pointer.min(to);
        let mut ahead = self.owners.firsts().iter_from(to.0).nth(LOOK_AHEAD);

        while let Some(from) = self
            .owners
            .firsts()
            .next(end.0)
            .map(Entry)
            .filter(|&from| from < window.end())
        {
            if let Some(first) = ahead {
                self.table.prefetch_record(self.owners.get(Entry(first)));
                ahead = self.owners.firsts().next(first + 1);
            }
            let slot = self.owners.get(from);
            let entries = self.table.span(slot).entries;
            if from < self.pointer {
                pointer = to.plus(entries.min(self.pointer.0 - from.0));
            }
            self.table.slide(slot, to);
            self.victims.slide(from, to);
            self.owners.slide(slot, from, to);
            report.values_moved += 1;
            report.entries_moved += entries;
            report.bytes_moved += u64::from(self.table.record(slot).size);
            (to, end) = (to.plus(entries), from.plus(entries));
        }

        let (filled, left) = (first_hole.first, first_hole.end().max(to).min(end));
        (self.victims).finish_slide([Span::between(filled, to), Span::between(left, end)]);
        if self.pointer < window.end() {
            self.point_at(pointer);
        }
        self.counts.entries_moved += u64::from(report.entries_moved);
        report
    }
}
