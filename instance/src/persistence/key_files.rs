//! What goes to disk and when: dumps in slices, and requests for single keys between them.
//! What fails is marked again, for the next dump.

use std::{mem, time::Duration};

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::{
        memory::MemoryBound,
        v2::{Storage, call},
    },
    wire::{Position, UNDUMPED},
};
use redistinto_store::{Cursor, LARGE_STORE_ENTRIES, Slot, Store};
use tracing::{debug, error, info, warn};

use super::{
    batch::Batch,
    changes::clear,
    flights::{Flight, Flights, Purpose},
    gone::Gone,
    job::{Done, Job, Outcome, Tally, Ticket},
    pass::{Copier, Pass},
    persister::{DiskState, Persister, Request, stuck},
    tickets::Tickets,
};
use crate::{config::DumpMode, settings::Persistence};

/// With no operation for this long, a dump need not let other programs starve it.
const QUIET: Duration = Duration::from_millis(100);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
/// Operations wait while this much waits for the disk.
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct KeyFiles {
    pauses: bool,
    is_replica: bool,
    interval: Option<Duration>,
    bound: MemoryBound,
    /// Whether files failed to go since the last dump, so that trying again early would not help.
    cannot_settle: bool,
    disk: DiskState,
    /// What a file gets whose value is copied now.
    version: u64,
    gone: Gone,
    flights: Flights,
    dump: Option<Pass>,
    settling: Option<Pass>,
    /// Requests that came too late for the running pass of their kind.
    next_dump: Vec<Ticket>,
    next_settling: Vec<Ticket>,
    /// Whether a dump is awaited with no operation to give way to.
    hurried: bool,
    setting_aside: bool,
    last_failure: Option<Error>,
    last_dump: Duration,
    last_report: Duration,
    last_operation: Duration,
    tickets: Tickets,
    /// The store's position, and the one that the mount point is known to have for its last dump.
    position: Position,
    marked: Option<Position>,
    dump_began: Duration,
    has_warned: bool,
}

impl KeyFiles {
    pub(crate) fn new(
        mode: DumpMode,
        interval: Option<Duration>,
        bound: MemoryBound,
        position: Position,
        now: Duration,
    ) -> Self {
        Self {
            pauses: mode == DumpMode::Pause,
            interval: interval.filter(|interval| !interval.is_zero()),
            bound,
            position,
            marked: Some(position),
            last_dump: now,
            ..Self::default()
        }
    }

    /// Counts a request as waiting, unless the disk is worse off than it `bears`.
    fn admit(&mut self, bears: DiskState) -> Result<(), Error> {
        if self.disk > bears {
            return Err(stuck());
        }
        self.tickets.admit()
    }

    fn is_queue_full(&self) -> bool {
        // A dump's slices alone must not fill it.
        self.flights.weight() > self.bound.buffer(MAX_QUEUED_BYTES, 32).max(4 << 20)
    }

    /// Whether the keys that are gone take over a `share`th of the bound on memory.
    fn has_too_many_gone(&self, share: u64) -> bool {
        !self.cannot_settle && self.gone.weight() > self.bound.buffer(usize::MAX, share)
    }

    fn may_be_stale(&self, key: &[u8]) -> bool {
        self.gone.contains(key) || self.flights.has(key)
    }

    fn request(
        &mut self,
        store: &mut Store,
        key: &[u8],
        slot: Option<Slot>,
        (ticket, is_store): (Ticket, bool),
    ) -> Request {
        let (gone, version) = (&mut self.gone, self.version);
        let mut copier = Copier {
            store,
            gone,
            version,
        };
        (self.flights).request(ticket, is_store, |batch| copier.copy(key, slot, batch));
        Ok(None)
    }

    fn dismiss(&mut self, all: bool) -> Vec<Ticket> {
        let mut tickets = self.flights.dismiss(all);
        tickets.extend(
            self.settling
                .take()
                .into_iter()
                .flat_map(|pass| pass.tickets),
        );
        tickets.append(&mut self.next_settling);
        if all {
            (self.dump.iter_mut()).for_each(|dump| tickets.append(&mut dump.tickets));
            tickets.append(&mut self.next_dump);
            self.hurried = false;
        }
        tickets
    }

    fn committed(&mut self, store: &mut Store, flight: Flight, outcomes: &[Result<(), Error>]) {
        for pass in [&mut self.dump, &mut self.settling].into_iter().flatten() {
            pass.count(self.flights.returned(), &flight, outcomes);
        }
        let mut waiters = flight.waiters.iter().peekable();
        for (index, (change, outcome)) in flight.batch.changes().zip(outcomes).enumerate() {
            if outcome.is_err() {
                // A value that left the store after it was copied has been noted as gone.
                let present = store.locate(store.key(change.key));
                present
                    .into_iter()
                    .for_each(|slot| store.mark_changed(slot));
                if change.clears {
                    self.note_gone(change.key);
                }
            }
            if let Some(waiter) = waiters.next_if(|waiter| waiter.change == index) {
                // Only a STORE is patient. An unlink always answers 0.
                let had_value = Outcome::Number((waiter.patient && change.value.is_some()).into());
                self.tickets
                    .finish([waiter.ticket], outcome.clone().map(|()| had_value));
            }
        }
        let failure = outcomes.iter().find_map(|outcome| outcome.as_ref().err());
        if let Some(failure) = failure.filter(|_| flight.purpose == Purpose::Requests) {
            error!("a STORE failed: {}", failure.message);
        }
    }

    /// No file can be counted on.
    fn start_over(&mut self, store: &mut Store) {
        let mut cursor = Cursor::default();
        while let Some(slot) = store.next_value(&mut cursor) {
            store.mark_changed(slot);
        }
        self.dump.iter_mut().for_each(Pass::start_over);
    }

    /// True if a settling has ended.
    fn advance_settling(&mut self, store: &mut Store) -> bool {
        let is_due = self.disk == DiskState::Moving && self.has_too_many_gone(64);
        if self.settling.is_none() && (is_due || !self.next_settling.is_empty()) {
            self.settling = Some(Pass::new(
                Purpose::Settle,
                mem::take(&mut self.next_settling),
            ));
        }
        let (gone, flights, version) = (&mut self.gone, &mut self.flights, self.version);
        let mut copier = Copier {
            store,
            gone,
            version,
        };
        let Some(ended) = (self.settling).take_if(|pass| pass.advance(&mut copier, flights, false))
        else {
            return false;
        };
        let outcome = ended.outcome().map(|_| Outcome::Number(0));
        self.cannot_settle = outcome.is_err();
        self.tickets.finish(ended.tickets, outcome);
        true
    }

    /// True if a dump has ended.
    fn advance_dump(&mut self, store: &mut Store, now: Duration) -> bool {
        if self.dump.is_none() && self.is_dump_due(store, now) {
            self.dump = Some(Pass::new(Purpose::Dump, mem::take(&mut self.next_dump)));
            (self.last_report, self.dump_began) = (now, now);
            if self.marked != Some(self.position) {
                self.marked = Some(self.position);
                (self.dump.iter_mut()).for_each(|dump| dump.mark = self.marked);
            }
        }
        let background = !self.pauses && !self.hurried && now < self.last_operation + QUIET;
        let (gone, flights, version) = (&mut self.gone, &mut self.flights, self.version);
        let mut copier = Copier {
            store,
            gone,
            version,
        };
        let Some(ended) =
            (self.dump).take_if(|pass| pass.advance(&mut copier, flights, background))
        else {
            self.report_progress(store, now);
            return false;
        };
        let outcome = ended.outcome();
        self.marked = self.marked.filter(|_| ended.mark.is_none());
        match &outcome {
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
        (self.last_dump, self.last_failure) = (now, outcome.clone().err());
        self.cannot_settle &= outcome.is_err();
        self.warn_if_slow(now);
        self.hurried &= !self.next_dump.is_empty();
        self.tickets
            .finish(ended.tickets, outcome.map(Outcome::Dumped));
        true
    }

    fn warn_if_slow(&mut self, now: Duration) {
        let took = now.saturating_sub(self.dump_began);
        if let Some(interval) = self.interval.filter(|it| took > *it && !self.has_warned) {
            self.has_warned = true;
            warn!(
                "a dump took {took:.1?}, which is longer than its interval of {interval:?}; \
                 --persistence log keeps up with far more changes"
            );
        }
    }

    fn is_dump_due(&self, store: &Store, now: Duration) -> bool {
        // Without an interval, only this keeps the list of files to remove from growing for ever.
        let most_gone = 2 * store.geometry().entries.max(LARGE_STORE_ENTRIES) as usize;
        !self.next_dump.is_empty()
            || (self.interval)
                .is_some_and(|interval| now.saturating_sub(self.last_dump) >= interval)
            || self.gone.len() > most_gone && self.last_failure.is_none()
    }

    fn report_progress(&mut self, store: &Store, now: Duration) {
        if let Some(Ok(Tally { written, removed })) = self.dump.as_ref().map(Pass::outcome)
            && now >= self.last_report + PROGRESS_INTERVAL
            && self.disk == DiskState::Moving
        {
            self.last_report = now;
            let left = store.usage().changed as usize + self.gone.len();
            info!("dumping: {written} files written, {removed} removed, about {left} to go");
        }
    }
}

impl Persister for KeyFiles {
    fn storage(&self) -> Storage {
        Storage {
            persistence: Persistence::Files.to_string(),
            failure: (self.last_failure.as_ref()).map(|failure| failure.message.clone()),
            ..Storage::default()
        }
    }

    fn note_time(&mut self, version: u64, _: u64) {
        self.version = self.version.max(version);
    }

    fn has_key_files(&self) -> bool {
        true
    }

    fn undumped(&self, store: &Store) -> u64 {
        let sent = self.flights.batches().map(Batch::len).sum::<usize>();
        u64::from(store.usage().changed) + (self.gone.len() + sent) as u64
    }

    fn append(&mut self, _: &Bytes, position: Position) {
        self.position = position;
    }

    fn note_operation(&mut self, now: Duration) {
        self.last_operation = now;
    }

    fn note_gone(&mut self, key: &[u8]) {
        self.gone.insert(key);
    }

    fn set_replica(&mut self, is_replica: bool) {
        self.is_replica = is_replica;
    }

    fn holds_operations(&self) -> bool {
        let is_paused = self.pauses && !self.is_replica && self.dump.is_some();
        let behind = is_paused || self.is_queue_full() || self.has_too_many_gone(32);
        (behind || self.setting_aside) && self.disk == DiskState::Moving
    }

    fn refusal(&self) -> Option<Error> {
        self.setting_aside.then(stuck)
    }

    fn store(
        &mut self,
        store: &mut Store,
        key: &[u8],
        slot: Option<Slot>,
        ticket: Ticket,
    ) -> Request {
        if slot.is_none() && !self.may_be_stale(key) {
            return Ok(Some(0));
        }
        // Operations do not wait for a disk that is stuck, so only this bounds its queue.
        self.admit(match self.is_queue_full() {
            true => DiskState::Moving,
            false => DiskState::Stuck,
        })?;
        self.request(store, key, slot, (ticket, true))
    }

    fn unlink(
        &mut self,
        store: &mut Store,
        key: &[u8],
        slot: Option<Slot>,
        ticket: Ticket,
    ) -> Request {
        if !self.may_be_stale(key) {
            return Ok(Some(0));
        }
        self.admit(DiskState::Moving)?;
        self.request(store, key, slot, (ticket, false))
    }

    fn version_of(&mut self, store: &Store, key: &[u8], slot: Slot, ticket: Ticket) -> Request {
        if store.is_changed(slot) || self.flights.has(key) {
            return Ok(Some(UNDUMPED));
        }
        self.admit(DiskState::Moving)?;
        self.flights.send(Job::Version(key.into()), ticket, false);
        Ok(None)
    }

    fn call(&mut self, call: call::Kind, ticket: Ticket) -> Request {
        self.admit(DiskState::Moving)?;
        self.flights.send(Job::Call(call), ticket, false);
        Ok(None)
    }

    fn settle(&mut self, ticket: Ticket) -> Request {
        let clears = |batch: &Batch| batch.changes().any(|change| change.clears);
        if self.gone.is_empty() && !self.flights.batches().any(clears) {
            return Ok(Some(0));
        }
        self.admit(DiskState::Moving)?;
        self.next_settling.push(ticket);
        Ok(None)
    }

    fn set_disk_state(&mut self, state: DiskState) {
        if mem::replace(&mut self.disk, state) < state {
            let tickets = self.dismiss(state == DiskState::GivenUp);
            self.tickets.finish(tickets, Err(stuck()));
        }
    }

    fn poll_job(&mut self) -> Option<Job> {
        self.flights.poll_job()
    }

    fn absorb(&mut self, store: &mut Store, done: Done) {
        let Some(flight) = self.flights.pop() else {
            return;
        };
        let number = match done {
            Done::Committed {
                outcomes,
                started_over,
            } => {
                self.committed(store, flight, &outcomes);
                if started_over {
                    self.start_over(store);
                }
                return;
            }
            Done::Version(found) => found.map(|version| {
                version.map_or(UNDUMPED, |micros| micros.min(UNDUMPED as u64 - 1) as i64)
            }),
            Done::Called(answer, _) => {
                let tickets = flight.waiters.iter().map(|waiter| waiter.ticket);
                return self
                    .tickets
                    .finish(tickets, answer.map(|it| Outcome::Message(it.into())));
            }
            Done::SetAside(outcome, _) => {
                self.setting_aside = false;
                match outcome {
                    Ok(()) => clear(store),
                    Err(_) => self.start_over(store),
                }
                outcome.map(|()| 0)
            }
            Done::Reclaimed(Ok(false)) => return,
            Done::Reclaimed(Ok(true)) => return self.start_over(store),
            Done::Reclaimed(Err(failure)) => {
                if let Some(dump) = &mut self.dump {
                    dump.fail(failure);
                }
                return;
            }
            Done::Marked(outcome) => {
                self.marked = self.marked.filter(|_| outcome.is_ok());
                return;
            }
            _ => unreachable!("key files give no such job"),
        };
        let tickets = flight.waiters.iter().map(|waiter| waiter.ticket);
        self.tickets.finish(tickets, number.map(Outcome::Number));
    }

    fn dump(&mut self, ticket: Ticket) -> Request {
        self.admit(DiskState::Stuck)?;
        self.next_dump.push(ticket);
        self.hurried |= ticket == Ticket::OWN;
        Ok(None)
    }

    fn set_aside(&mut self, reason: String) -> Request {
        self.admit(DiskState::Stuck)?;
        self.setting_aside = true;
        self.flights.send(Job::SetAside(reason), Ticket::OWN, true);
        Ok(None)
    }

    fn tickets(&mut self) -> &mut Tickets {
        &mut self.tickets
    }

    fn is_awaited(&self) -> bool {
        self.tickets.are_waiting()
    }

    fn forget_tickets(&mut self) {
        self.dismiss(true);
        self.tickets = Tickets::default();
    }

    fn advance(&mut self, store: &mut Store, _: bool, now: Duration) {
        self.flights.send_requests();
        while self.advance_settling(store) {}
        while self.advance_dump(store, now) && !self.next_dump.is_empty() {}
    }
}
