//! The runs of free entries, indexed by position and by length. Adjacent runs are always merged.

use std::{collections::BTreeSet, io};

use crate::{Entry, Span, bitmap::Bitmap};

pub(crate) struct FreeRuns {
    /// The run that reaches the end of the store, possibly empty. A store that is filling takes
    /// from it on every write, so it stays out of the indexes, which hold only the other runs.
    tail: Span,
    firsts: Bitmap,
    lasts: Bitmap,
    by_length: BTreeSet<(u32, Entry)>,
    total: u32,
}

impl FreeRuns {
    pub(crate) fn new(entries: u32) -> io::Result<Self> {
        Ok(Self {
            tail: Span {
                first: Entry(0),
                entries,
            },
            firsts: Bitmap::new(entries as usize)?,
            lasts: Bitmap::new(entries as usize)?,
            by_length: BTreeSet::new(),
            total: entries,
        })
    }

    /// The free entries in all runs together.
    pub(crate) fn total(&self) -> u32 {
        self.total
    }

    /// The entry after the last that is occupied.
    #[inline]
    pub(crate) fn extent(&self) -> Entry {
        self.tail.first
    }

    /// How many runs lie before that, and the entries in them.
    #[inline]
    pub(crate) fn holes(&self) -> (usize, u32) {
        (self.by_length.len(), self.total - self.tail.entries)
    }

    /// Gives back the memory for the entries beyond the extent.
    pub(crate) fn release_tail(&mut self) {
        self.firsts.release_from(self.tail.first.0);
        self.lasts.release_from(self.tail.first.0);
    }

    pub(crate) fn count(&self) -> u32 {
        self.by_length.len() as u32 + u32::from(self.tail.entries > 0)
    }

    /// The smallest run of at least `entries`, the lowest on a tie.
    #[inline]
    pub(crate) fn best_fit(&self, entries: u32) -> Option<Span> {
        let hole = self.by_length.range((entries, Entry(0))..).next();
        match hole.map(|&(entries, first)| Span { first, entries }) {
            Some(hole) if self.tail.entries < entries || hole.entries <= self.tail.entries => {
                Some(hole)
            }
            _ => (self.tail.entries >= entries).then_some(self.tail),
        }
    }

    /// Up to `count` of the longest holes, and the tail.
    pub(crate) fn longest(&self, count: usize) -> impl Iterator<Item = Span> + '_ {
        let holes = self.by_length.iter().rev().take(count);
        holes
            .map(|&(entries, first)| Span { first, entries })
            .chain(self.tail())
    }

    /// The first run that starts at or after `entry`.
    pub(crate) fn next(&self, entry: Entry) -> Option<Span> {
        match self.firsts.next(entry.0) {
            Some(first) => self.hole_at(first),
            None => self.tail().filter(|tail| tail.first >= entry),
        }
    }

    /// The last run that starts before `entry`.
    pub(crate) fn previous(&self, entry: Entry) -> Option<Span> {
        let tail = self.tail().filter(|tail| tail.first < entry);
        tail.or_else(|| self.hole_at(self.firsts.previous(entry.0)?))
    }

    /// Occupies `span`, which lies within the free `run`.
    #[inline]
    pub(crate) fn take(&mut self, span: Span, run: Span) {
        self.total -= span.entries;
        let after = Span::between(span.end(), run.end());
        if run == self.tail {
            self.tail = after;
        } else {
            self.remove_hole(run);
            self.insert_hole(after);
        }
        self.insert_hole(Span::between(run.first, span.first));
    }

    /// Occupies `span`, which is free.
    pub(crate) fn take_back(&mut self, span: Span) {
        let run = self.previous(span.first.plus(1)).expect("the span is free");
        self.take(span, run);
    }

    /// Frees `span`, which is occupied and not empty.
    pub(crate) fn release(&mut self, span: Span) {
        self.total += span.entries;
        let (mut first, mut end) = (span.first, span.end());
        if first.0 > 0
            && self.lasts.contains(first.0 - 1)
            && let Some(before) = self.firsts.previous(first.0)
        {
            self.remove_hole(Span::between(Entry(before), first));
            first = Entry(before);
        }
        if end == self.tail.first {
            self.tail = Span::between(first, self.tail.end());
            return;
        }
        if self.firsts.contains(end.0)
            && let Some(after) = self.hole_at(end.0)
        {
            self.remove_hole(after);
            end = after.end();
        }
        self.insert_hole(Span::between(first, end));
    }

    /// Merges the runs within `window` into one at its end, once its values have slid to its front.
    pub(crate) fn gather(&mut self, window: Span) -> Span {
        let mut freed = 0;
        if window.entries == self.tail.end().0 {
            // Taking the holes out of the ordered set one by one would dominate a compaction.
            for (entries, first) in std::mem::take(&mut self.by_length) {
                self.firsts.remove(first.0);
                self.lasts.remove(first.0 + entries - 1);
            }
            self.tail = Span::between(Entry(window.entries - self.total), window.end());
            return self.tail;
        }
        while let Some(run) = self
            .next(window.first)
            .filter(|run| run.first < window.end())
        {
            freed += run.entries;
            self.take(run, run);
        }
        let gathered = Span::between(Entry(window.end().0 - freed), window.end());
        self.release(gathered);
        gathered
    }

    fn tail(&self) -> Option<Span> {
        (self.tail.entries > 0).then_some(self.tail)
    }

    fn hole_at(&self, first: u32) -> Option<Span> {
        Some(Span::between(
            Entry(first),
            Entry(self.lasts.next(first)? + 1),
        ))
    }

    #[inline]
    fn insert_hole(&mut self, hole: Span) {
        if hole.entries > 0 {
            self.firsts.insert(hole.first.0);
            self.lasts.insert(hole.end().0 - 1);
            self.by_length.insert((hole.entries, hole.first));
        }
    }

    fn remove_hole(&mut self, hole: Span) {
        self.firsts.remove(hole.first.0);
        self.lasts.remove(hole.end().0 - 1);
        self.by_length.remove(&(hole.entries, hole.first));
    }
}
