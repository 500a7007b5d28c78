//! One pass over what the disk lacks, in slices: the changed values, and then the keys that are gone.

use std::ops::Bound;

use redistinto_proto::{Error, wire::Position};
use redistinto_store::{Cursor, Slot, Store};

use super::{
    batch::{Batch, Change},
    flights::{Flight, Flights, Purpose},
    gone::Gone,
    job::{Job, Tally, Ticket},
};
use crate::disk::lacks_room;

/// A slice is small enough for operations not to notice its copying, and large enough to share a sync.
const SLICE_FILES: usize = 512;
const SLICE_BYTES: usize = 1 << 20;
const SLICES_IN_FLIGHT: usize = 2;

/// Copies values out of a store.
pub(super) struct Copier<'a> {
    pub(super) store: &'a mut Store,
    pub(super) gone: &'a mut Gone,
    pub(super) version: u64,
}

impl Copier<'_> {
    /// Adds what the file of `key` should be to `batch`, as its last change.
    ///
    /// The files must fit in the store at every moment, or a reload after a crash would set one
    /// aside that was synced. So files that are gone first make as much room as this one may take.
    pub(super) fn copy(&mut self, key: &[u8], slot: Option<Slot>, batch: &mut Batch) {
        let entries = |store: &Store, slot: Option<Slot>| {
            slot.map_or(0, |slot| u64::from(store.span(slot).entries))
        };
        let clears = self.gone.remove(key) || slot.is_none();
        let mut needed = entries(self.store, slot);
        while needed > 0
            && let Some(other) = self.gone.pop_first()
        {
            let present = self.store.locate(self.store.key(&other));
            // Its old file has one entry at least.
            needed = needed - 1 + entries(self.store, present);
            self.push(&other, present, true, batch);
        }
        self.push(key, slot, clears, batch);
    }

    fn push(&mut self, key: &[u8], slot: Option<Slot>, clears: bool, batch: &mut Batch) {
        batch.push(Change {
            key,
            value: slot.map(|slot| self.store.value(slot)),
            version: self.version,
            clears,
        });
        slot.into_iter()
            .for_each(|slot| self.store.mark_dumped(slot));
    }
}

/// How far a pass has got in copying. Removals come last: a key that is deleted and written again
/// behind the cursor is then still met, so a dump leaves no file from before its start.
enum Phase {
    Changed(Cursor),
    /// With the last key that was taken.
    Gone(Bound<Box<[u8]>>),
    /// It ends once this many jobs have come back.
    Copied(u64),
}

/// A dump, or a settling, which takes only the keys that are gone.
pub(super) struct Pass {
    purpose: Purpose,
    phase: Phase,
    pub(super) tickets: Vec<Ticket>,
    tally: Tally,
    failure: Option<Error>,
    is_second_round: bool,
    /// Whether someone waits for this dump, and no commit has yet looked at the mount point for it.
    must_reclaim: bool,
    /// The position at its start, if the mount point is still to be told that once it succeeds.
    pub(super) mark: Option<Position>,
}

impl Pass {
    pub(super) fn new(purpose: Purpose, tickets: Vec<Ticket>) -> Self {
        Self {
            purpose,
            phase: match purpose {
                Purpose::Settle => Phase::Gone(Bound::Unbounded),
                _ => Phase::Changed(Cursor::default()),
            },
            must_reclaim: purpose == Purpose::Dump && !tickets.is_empty(),
            tickets,
            tally: Tally::default(),
            failure: None,
            is_second_round: false,
            mark: None,
        }
    }

    pub(super) fn start_over(&mut self) {
        self.phase = Phase::Changed(Cursor::default());
    }

    /// Keeps the disk supplied with slices. True once the pass has ended.
    ///
    /// Whatever else was sent before its last slice may hold a change that it answers for, such as
    /// a STORE that overtook it. So it waits for that too.
    pub(super) fn advance(
        &mut self,
        copier: &mut Copier<'_>,
        flights: &mut Flights,
        background: bool,
    ) -> bool {
        loop {
            if let Phase::Copied(end) = self.phase
                && (flights.returned() < end || !self.goes_round_again())
            {
                let succeeded = flights.returned() >= end && self.failure.is_none();
                let Some(position) = self.mark.take_if(|_| succeeded) else {
                    return flights.returned() >= end;
                };
                flights.send_unawaited(Job::Mark(position));
                self.phase = Phase::Copied(flights.end_of(|_| true));
                return false;
            }
            if flights.count(self.purpose) >= SLICES_IN_FLIGHT {
                return false;
            }
            let mut slice = Batch::default();
            let more = self.fill(&mut slice, copier);
            if std::mem::take(&mut self.must_reclaim) && slice.len() == 0 {
                flights.send_unawaited(Job::Reclaim);
            }
            flights.send_slice(self.purpose, slice, background);
            if !more {
                self.phase = Phase::Copied(flights.end_of(|batch| {
                    self.purpose == Purpose::Dump || batch.changes().any(|change| change.clears)
                }));
            }
        }
    }

    /// The files that a dump removed or shrank may have made room for those that it met earlier.
    fn goes_round_again(&mut self) -> bool {
        let lacked_room = self.failure.as_ref().is_some_and(lacks_room);
        let again = lacked_room && self.purpose == Purpose::Dump && !self.is_second_round;
        if again {
            (self.failure, self.is_second_round) = (None, true);
            self.start_over();
        }
        again
    }

    pub(super) fn fail(&mut self, failure: Error) {
        self.failure.get_or_insert(failure);
    }

    pub(super) fn outcome(&self) -> Result<Tally, Error> {
        self.failure.clone().map_or(Ok(self.tally), Err)
    }

    /// Copies the next changes. False if they are the last.
    fn fill(&mut self, slice: &mut Batch, copier: &mut Copier<'_>) -> bool {
        let mut key = Vec::new();
        while slice.len() < SLICE_FILES && slice.weight() < SLICE_BYTES {
            match &mut self.phase {
                Phase::Changed(cursor) => match copier.store.next_changed(cursor) {
                    Some(slot) => {
                        key.clear();
                        copier.store.append_key(slot, &mut key);
                        copier.copy(&key, Some(slot), slice);
                    }
                    None => self.phase = Phase::Gone(Bound::Unbounded),
                },
                Phase::Gone(last) => {
                    let rest = (last.as_ref(), Bound::Unbounded);
                    let Some(key) = copier.gone.range::<Box<[u8]>, _>(rest).next().cloned() else {
                        return false;
                    };
                    copier.copy(&key, copier.store.locate(copier.store.key(&key)), slice);
                    *last = Bound::Excluded(key);
                }
                Phase::Copied(_) => return false,
            }
        }
        true
    }

    /// Takes note of the commit that was the `number`th job to come back.
    pub(super) fn count(&mut self, number: u64, flight: &Flight, outcomes: &[Result<(), Error>]) {
        if matches!(self.phase, Phase::Copied(end) if number > end) {
            return;
        }
        for (change, outcome) in flight.batch.changes().zip(outcomes) {
            match outcome {
                Ok(()) if flight.purpose == self.purpose => match change.value {
                    Some(_) => self.tally.written += 1,
                    None => self.tally.removed += 1,
                },
                Err(failure) if self.purpose == Purpose::Dump || change.clears => {
                    self.failure.get_or_insert_with(|| failure.clone());
                }
                _ => {}
            }
        }
    }
}
