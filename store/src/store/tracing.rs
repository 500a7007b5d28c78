//! Fills in a [`Trace`] as a write goes. With none, each step only tests a pointer.

use super::Store;
use crate::{
    Slot,
    trace::{Grounds, MOST_NAMED, Replaced, Slide, SlideKind, Trace},
};

impl Store {
    /// Has writes note their steps in `trace`, or in none. Gives the trace that it had.
    #[doc(hidden)]
    pub fn swap_trace(&mut self, trace: Option<Box<Trace>>) -> Option<Box<Trace>> {
        std::mem::replace(&mut self.trace, trace)
    }

    #[inline(always)]
    pub(super) fn note(&mut self, step: impl FnOnce(&mut Trace, &Self)) {
        if self.trace.is_some() {
            self.note_in_trace(step);
        }
    }

    #[cold]
    #[inline(never)]
    fn note_in_trace(&mut self, step: impl FnOnce(&mut Trace, &Self)) {
        if let Some(mut trace) = self.trace.take() {
            step(&mut trace, self);
            self.trace = Some(trace);
        }
    }

    /// Chooses the next victim as any write does, and notes why.
    #[cold]
    #[inline(never)]
    pub(super) fn choose_traced_victim(&mut self) -> Option<Slot> {
        let mut spared = Vec::new();
        let slot = self.choose_victim(|slot| {
            if spared.len() < MOST_NAMED && !spared.contains(&slot) {
                spared.push(slot);
            }
        })?;
        self.note(|trace, store| match trace.is_full() {
            true => trace.unlisted += 1,
            false => trace.list(store.describe_victim(slot, spared, trace.names_others)),
        });
        Some(slot)
    }

    fn describe_victim(&self, slot: Slot, spared: Vec<Slot>, names_others: bool) -> Replaced {
        let key_of = |slot| {
            let mut key = Vec::new();
            self.append_key(slot, &mut key);
            key
        };
        let victim = self.candidate(slot);
        let grounds = self.victims.grounds(&victim);
        let others = match grounds {
            _ if !names_others => Vec::new(),
            Grounds::Oldest => self.victims.newer_than(slot).take(MOST_NAMED).collect(),
            _ => spared,
        };
        Replaced {
            key: key_of(slot),
            span: victim.span,
            size: victim.size,
            deadline: victim.deadline,
            pointer: [self.pointer, self.wrapped(victim.span.end())],
            grounds,
            others: others.into_iter().map(key_of).collect(),
        }
    }

    /// Runs `slide`, and notes the free runs that called for it and what it moved.
    #[inline]
    pub(super) fn noting_slide<T>(
        &mut self,
        kind: SlideKind,
        slide: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let before = self.trace.is_some().then(|| self.usage());
        let slid = slide(self)?;
        if let Some(before) = before {
            self.note(|trace, store| {
                trace.slide = Some(Slide {
                    kind,
                    free_entries: before.free_entries,
                    free_runs: before.free_runs,
                    largest_free_run: before.largest_free_run,
                    entries_moved: store.counts.entries_moved - before.entries_moved,
                    pointer: [before.pointer, store.pointer],
                });
            });
        }
        Some(slid)
    }
}
