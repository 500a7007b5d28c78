//! One dump: a pass over the changed values and then over the keys that are gone, in slices.

use std::{
    collections::BTreeSet,
    ops::Bound,
    time::{Duration, Instant},
};

use redistinto_proto::Error;
use redistinto_store::{Cursor, Slot, Store};
use tracing::{debug, error, info};

use super::Ticket;
use crate::{DumpMode, mount::Batch};

/// A slice is small enough for operations not to notice its copying, and large enough to share a sync.
const SLICE_FILES: usize = 512;
const SLICE_BYTES: usize = 1 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// The files that a dump wrote and removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) written: u64,
    pub(crate) removed: u64,
}

/// How far a dump has got in copying. Removals come last: a key that is deleted and written again
/// behind the cursor is then still met, so the dump leaves no file from before its start.
pub(crate) enum Phase {
    Changed(Cursor),
    /// With the last key that was taken.
    Gone(Bound<Box<[u8]>>),
    Copied,
}

impl Phase {
    pub(crate) const EVERYTHING: Self = Self::Changed(Cursor(0));
    pub(crate) const ONLY_GONE: Self = Self::Gone(Bound::Unbounded);
}

pub(super) struct Dump {
    pub(super) phase: Phase,
    pub(super) mode: DumpMode,
    pub(super) tickets: Vec<Ticket>,
    /// How many batches, from the oldest in flight, it still waits for.
    pub(super) outstanding: usize,
    pub(super) outcome: Result<Tally, Error>,
    reported: Instant,
}

/// Keys that left the store or shrank, and whose files may still take entries that they gave up.
pub(super) type Gone = BTreeSet<Box<[u8]>>;

/// Adds what the file of `key` should be to `batch`, as its last change.
///
/// The files must fit in the store at every moment, or a reload after a crash would set one aside
/// that was synced. So files that are `gone` first make as much room as this one may take.
pub(super) fn copy(
    store: &mut Store,
    gone: &mut Gone,
    key: &[u8],
    slot: Option<Slot>,
    batch: &mut Batch,
) {
    let entries = |store: &Store, slot: Option<Slot>| {
        slot.map_or(0, |slot| u64::from(store.span(slot).entries))
    };
    let (mut needed, mut rewritten) = (entries(store, slot), Vec::new());
    while needed > 0
        && let Some(other) = gone.pop_first()
    {
        let present = store.locate(store.key(&other));
        // Its old file has one entry at least.
        needed = needed - 1 + entries(store, present);
        match present {
            Some(_) => rewritten.push((other, present)),
            None => batch.push(&other, None),
        }
    }
    let rewritten = rewritten.iter().map(|(key, slot)| (&**key, *slot));
    for (key, slot) in rewritten.chain([(key, slot)]) {
        batch.push(key, slot.map(|slot| store.value(slot)));
        slot.into_iter().for_each(|slot| store.mark_dumped(slot));
    }
}

impl Dump {
    pub(super) fn new(
        phase: Phase,
        mode: DumpMode,
        tickets: Vec<Ticket>,
        outstanding: usize,
    ) -> Self {
        Self {
            phase,
            mode,
            tickets,
            outstanding,
            outcome: Ok(Tally::default()),
            reported: Instant::now(),
        }
    }

    /// Copies the next changes.
    pub(super) fn slice(&mut self, store: &mut Store, gone: &mut Gone) -> Batch {
        let phase = &mut self.phase;
        let (mut slice, mut key) = (Batch::default(), Vec::new());
        while slice.len() < SLICE_FILES && slice.weight() < SLICE_BYTES {
            match phase {
                Phase::Changed(cursor) => match store.next_changed(cursor) {
                    Some(slot) => {
                        key.clear();
                        store.append_key(slot, &mut key);
                        gone.remove(key.as_slice());
                        copy(store, gone, &key, Some(slot), &mut slice);
                    }
                    None => *phase = Phase::ONLY_GONE,
                },
                Phase::Gone(last) => match gone
                    .range::<Box<[u8]>, _>((last.as_ref(), Bound::Unbounded))
                    .next()
                    .cloned()
                {
                    Some(key) => {
                        gone.remove(&key);
                        let slot = store.locate(store.key(&key));
                        copy(store, gone, &key, slot, &mut slice);
                        *last = Bound::Excluded(key);
                    }
                    None => *phase = Phase::Copied,
                },
                Phase::Copied => break,
            }
        }
        slice
    }

    pub(super) fn report_end(&self) {
        match &self.outcome {
            Ok(Tally {
                written: 0,
                removed: 0,
            }) => {}
            Ok(Tally { written, removed }) => {
                debug!("dumped: {written} files written, {removed} removed")
            }
            Err(failure) => error!(
                "the dump failed, and the next will try again: {}",
                failure.message
            ),
        }
    }

    pub(super) fn count(&mut self, batch: Tally, failure: Option<Error>) {
        self.outstanding -= 1;
        match (&mut self.outcome, failure) {
            (Ok(tally), None) => {
                tally.written += batch.written;
                tally.removed += batch.removed;
            }
            (Ok(_), Some(failure)) => self.outcome = Err(failure),
            (Err(_), _) => {}
        }
    }

    pub(super) fn report_progress(&mut self, left: usize) {
        if let Ok(Tally { written, removed }) = self.outcome
            && self.reported.elapsed() >= PROGRESS_INTERVAL
        {
            self.reported = Instant::now();
            info!("dumping: {written} files written, {removed} removed, about {left} to go");
        }
    }
}
