//! What goes to disk and when: dumps in slices, and STOREs between them.
//!
//! Batches reach the disk in the order in which their values were copied, so a file never goes back
//! to an older value. What fails is marked again, for the next dump.

mod pass;

use std::{collections::VecDeque, mem, sync::Arc};

use redistinto_proto::Error;
use redistinto_store::{Cursor, Slot, Store, Timestamp};
use tokio::sync::oneshot;
use tracing::error;

use self::pass::{Dump, Gone, copy};
pub(crate) use self::pass::{Phase, Tally};
use crate::{
    DumpMode,
    disk::{self, Committed, Disk, Urgency},
    mount::Batch,
    now,
};

const SLICES_IN_FLIGHT: usize = 2;
const QUIET_MILLIS: u64 = 100;
/// Operations wait while this much waits for the disk.
const MAX_QUEUED_BYTES: usize = 32 << 20;

/// The number of a deferred operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(pub(crate) u64);

/// The end of a deferred operation.
pub(crate) enum Finished {
    /// Whether the key had a value.
    Store(Ticket, Result<bool, Error>),
    Dump(Ticket, Result<Tally, Error>),
}

struct Flight {
    batch: Arc<Batch>,
    /// Who waits for each change of a batch of STOREs; empty for a slice.
    tickets: Vec<Option<Ticket>>,
    is_slice: bool,
    committed: oneshot::Receiver<Committed>,
}

pub(crate) struct Dumper {
    disk: Disk,
    gone: Gone,
    /// STOREs that have not been handed to the disk yet.
    stores: (Batch, Vec<Option<Ticket>>),
    flights: VecDeque<Flight>,
    queued_bytes: usize,
    last_operation: Timestamp,
    running: Option<Dump>,
    last_outcome: Result<Tally, Error>,
    finished: Vec<Finished>,
}

impl Dumper {
    pub(crate) fn new(disk: Disk) -> Self {
        Self {
            disk,
            gone: Gone::new(),
            stores: Default::default(),
            flights: VecDeque::new(),
            queued_bytes: 0,
            last_operation: Timestamp(0),
            running: None,
            last_outcome: Ok(Tally::default()),
            finished: Vec::new(),
        }
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    pub(crate) fn note_operation(&mut self, time: Timestamp) {
        self.last_operation = time;
    }

    /// With no operations to give way to, a dump need not let other programs starve it.
    fn is_quiet(&self) -> bool {
        now().0.abs_diff(self.last_operation.0) >= QUIET_MILLIS
    }

    pub(crate) fn note_gone(&mut self, key: &[u8]) {
        self.gone.insert(key.into());
    }

    pub(crate) fn gone(&self) -> usize {
        self.gone.len()
    }

    pub(crate) fn is_dumping(&self) -> bool {
        self.running.is_some()
    }

    /// How the last dump ended.
    pub(crate) fn last_outcome(&self) -> Result<Tally, Error> {
        self.last_outcome.clone()
    }

    #[inline]
    pub(crate) fn holds_operations(&self) -> bool {
        self.queued_bytes > MAX_QUEUED_BYTES
            || self
                .running
                .as_ref()
                .is_some_and(|dump| dump.mode == DumpMode::Pause)
    }

    /// The changes that were copied and are not known to be on disk.
    pub(crate) fn in_flight(&self) -> usize {
        self.batches().map(Batch::len).sum()
    }

    pub(crate) fn is_in_flight(&self, key: &[u8]) -> bool {
        self.batches()
            .flat_map(Batch::changes)
            .any(|(changed, _)| changed == key)
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.flights
            .iter()
            .map(|flight| &*flight.batch)
            .chain([&self.stores.0])
    }

    pub(crate) fn take_finished(&mut self) -> Vec<Finished> {
        mem::take(&mut self.finished)
    }

    /// Forgets who waits, whose numbers mean nothing on the next attachment. The work goes on.
    pub(crate) fn forget_tickets(&mut self) {
        self.send_stores();
        self.finished.clear();
        self.flights
            .iter_mut()
            .for_each(|flight| flight.tickets.clear());
        self.running
            .iter_mut()
            .for_each(|dump| dump.tickets.clear());
    }

    /// Queues the STORE of `key`, whose value is in `slot`. False if the disk agrees already.
    pub(crate) fn store(
        &mut self,
        store: &mut Store,
        key: &[u8],
        slot: Option<Slot>,
        ticket: Ticket,
    ) -> bool {
        let had_file = self.gone.remove(key);
        if slot.is_none() && !had_file && !self.is_in_flight(key) {
            return false;
        }
        let (batch, tickets) = &mut self.stores;
        self.queued_bytes -= batch.weight();
        copy(store, &mut self.gone, key, slot, batch);
        self.queued_bytes += batch.weight();
        tickets.resize(batch.len() - 1, None);
        tickets.push(Some(ticket));
        true
    }

    /// Hands the queued STOREs to the disk, where they share a sync.
    #[inline]
    pub(crate) fn send_stores(&mut self) {
        if !self.stores.1.is_empty() {
            let (batch, tickets) = mem::take(&mut self.stores);
            self.send(batch, tickets, Urgency::Awaited);
        }
    }

    fn send(&mut self, batch: Batch, tickets: Vec<Option<Ticket>>, urgency: Urgency) {
        let batch = Arc::new(batch);
        let committed = self.disk.commit(Arc::clone(&batch), urgency);
        self.flights.push_back(Flight {
            batch,
            is_slice: tickets.is_empty(),
            tickets,
            committed,
        });
    }

    /// Starts a dump. None may be running.
    pub(crate) fn start(
        &mut self,
        store: &mut Store,
        phase: Phase,
        mode: DumpMode,
        tickets: Vec<Ticket>,
    ) {
        debug_assert!(self.running.is_none(), "dumps never overlap");
        self.send_stores();
        self.running = Some(Dump::new(phase, mode, tickets, self.flights.len()));
        self.advance(store);
    }

    /// Operations will wait for the running dump, so it need not give way to them.
    pub(crate) fn hurry(&mut self) {
        self.running
            .iter_mut()
            .for_each(|dump| dump.mode = DumpMode::Pause);
    }

    /// Waits for the oldest batch in flight, for ever if there is none. The result must be passed
    /// to [`Self::absorb`]. Dropping the future loses nothing.
    pub(crate) async fn committed(&mut self) -> Committed {
        self.send_stores();
        let Some(flight) = self.flights.front_mut() else {
            return std::future::pending().await;
        };
        (&mut flight.committed).await.unwrap_or_else(|_| Committed {
            outcomes: vec![Err(disk::stopped()); flight.batch.len()],
            started_over: false,
        })
    }

    pub(crate) fn absorb(&mut self, store: &mut Store, committed: Committed) {
        let Some(flight) = self.flights.pop_front() else {
            return;
        };
        self.queued_bytes -= flight.batch.weight();
        let (mut tally, mut tickets) = (Tally::default(), flight.tickets.into_iter());
        for ((key, value), outcome) in flight.batch.changes().zip(&committed.outcomes) {
            match (outcome, value) {
                (Err(_), _) => match store.locate(store.key(key)) {
                    Some(slot) if value.is_some() => store.mark_changed(slot),
                    _ => self.note_gone(key),
                },
                (Ok(()), Some(_)) => tally.written += 1,
                (Ok(()), None) => tally.removed += 1,
            }
            let stored = tickets
                .next()
                .flatten()
                .map(|ticket| Finished::Store(ticket, outcome.clone().map(|()| value.is_some())));
            self.finished.extend(stored);
        }
        let failure = committed.outcomes.into_iter().find_map(Result::err);
        if let Some(failure) = failure.as_ref().filter(|_| !flight.is_slice) {
            error!("a STORE failed: {}", failure.message);
        }
        if let Some(dump) = self.running.as_mut().filter(|dump| dump.outstanding > 0) {
            dump.count(
                if flight.is_slice {
                    tally
                } else {
                    Tally::default()
                },
                failure,
            );
        }
        if committed.started_over {
            self.start_over(store);
        }
        self.advance(store);
    }

    fn start_over(&mut self, store: &mut Store) {
        let mut cursor = Cursor::default();
        while let Some(slot) = store.next_value(&mut cursor) {
            store.mark_changed(slot);
        }
        self.running
            .iter_mut()
            .for_each(|dump| dump.phase = Phase::EVERYTHING);
    }

    /// Keeps the disk supplied with slices, and ends the dump once all of them are back.
    fn advance(&mut self, store: &mut Store) {
        let Some(mut dump) = self.running.take() else {
            return;
        };
        self.send_stores();
        while !matches!(dump.phase, Phase::Copied)
            && self.flights.iter().filter(|flight| flight.is_slice).count() < SLICES_IN_FLIGHT
        {
            let slice = dump.slice(store, &mut self.gone);
            if slice.len() > 0 {
                self.queued_bytes += slice.weight();
                let urgency = if dump.mode == DumpMode::Pause || self.is_quiet() {
                    Urgency::Awaited
                } else {
                    Urgency::Background
                };
                self.send(slice, Vec::new(), urgency);
            }
            // A STORE that overtook the dump holds a write that the dump answers for.
            dump.outstanding = self.flights.len();
        }
        if dump.outstanding > 0 {
            dump.report_progress(store.usage().changed as usize + self.gone.len());
            self.running = Some(dump);
            return;
        }
        dump.report_end();
        self.finished.extend(
            dump.tickets
                .iter()
                .map(|&ticket| Finished::Dump(ticket, dump.outcome.clone())),
        );
        self.last_outcome = dump.outcome;
    }
}
