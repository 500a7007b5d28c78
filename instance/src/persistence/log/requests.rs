//! What the engine's requests mean for the log.

use std::{mem, time::Duration};

use bytes::Bytes;
use redistinto_proto::{
    Error,
    link::v2::{Storage, call},
    wire::{Position, UNDUMPED},
};
use redistinto_store::{Cursor, Slot, Store};

use super::state::{Check, Log, Shelving, UNSEALED, Waiter};
use crate::{
    persistence::{
        changes::scan,
        job::{Done, Job, Outcome, Shelve, Tally, Ticket},
        persister::{DiskState, Doubt, Persister, Request, stuck},
        tickets::Tickets,
        versions::Age,
    },
    settings::{Persistence, SyncPolicy},
};

const SHELVED_SLICE: usize = 1 << 20;

impl Log {
    /// Answers `number` once the log is synced up to `offset`.
    fn after_sync(
        &mut self,
        offset: u64,
        number: i64,
        ticket: Ticket,
        bears: DiskState,
    ) -> Request {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None if offset <= self.writer.synced => Ok(Some(number)),
            None => self.wait(Waiter {
                ticket,
                offset,
                outcome: Outcome::Number(number),
                bears,
                attests: false,
                check: Check::Done,
            }),
        }
    }

    fn wait(&mut self, waiter: Waiter) -> Request {
        if self.disk > waiter.bears {
            return Err(stuck());
        }
        self.tickets.admit()?;
        self.waiters.push(waiter);
        Ok(None)
    }

    fn feed_shelf(&mut self, store: &Store) {
        if let (Some(shelving), (job, is_out @ false)) = (&mut self.shelving, &mut self.shelf_job) {
            let (is_first, mut puts) = (shelving.cursor == Cursor::default(), Vec::new());
            let count = scan(store, &mut shelving.cursor, SHELVED_SLICE, &mut puts);
            *is_out = true;
            *job = Some(Job::Shelve(Shelve {
                is_first,
                puts,
                reason: (count == 0).then(|| shelving.reason.clone()),
            }));
        }
    }

    fn end_shelving(&mut self, outcome: Result<(), Error>) {
        let ticket = self.shelving.take().map(|_| Ticket::OWN);
        self.tickets
            .finish(ticket, outcome.map(|()| Outcome::Number(0)));
    }
}

impl Persister for Log {
    fn storage(&self) -> Storage {
        let failure = self.failure.clone();
        let failure = failure.or_else(|| (self.disk > DiskState::Moving).then(stuck));
        Storage {
            persistence: Persistence::Log.to_string(),
            sync_ms: match self.policy {
                SyncPolicy::Always => 0,
                SyncPolicy::Every(interval) => interval.as_millis().max(1) as u64,
            },
            log_bytes: self.writer.end - self.first,
            synced_at_ms: (self.failure.is_some() || self.writer.synced < self.changed)
                .then_some(self.synced_at),
            failure: failure.map(|failure| failure.message),
            ..Storage::default()
        }
    }

    fn note_time(&mut self, version: u64, unix_millis: u64) {
        self.versions.note(version);
        self.unix_millis = unix_millis;
        if self.synced_at == 0 || self.failure.is_none() && self.writer.synced >= self.changed {
            self.synced_at = unix_millis;
        }
    }

    fn attach(&mut self, store: &mut Store) {
        self.versions.attach(store);
    }

    fn note_operation(&mut self, now: Duration) {
        self.last_operation = now;
    }

    fn note_gone(&mut self, _: &[u8]) {
        self.deleted = UNSEALED;
    }

    fn logs_changes(&self) -> bool {
        true
    }

    fn append(&mut self, changes: &Bytes, position: Position) {
        self.push(changes, position);
        if self.deleted == UNSEALED {
            self.deleted = self.changed;
        }
    }

    fn mark(&self) -> u64 {
        match self.failure {
            None => self.changed,
            Some(_) if self.is_always() => u64::MAX,
            Some(_) => 0,
        }
    }

    fn released(&self) -> u64 {
        match self.policy {
            SyncPolicy::Always => self.writer.synced,
            _ if self.failure.is_some() || self.disk > DiskState::Moving => u64::MAX,
            SyncPolicy::Every(_) => self.writer.written,
        }
    }

    fn syncs_always(&self) -> bool {
        self.is_always()
    }

    fn doubt(&self) -> Option<&Doubt> {
        self.doubt.as_ref()
    }

    fn holds_operations(&self) -> bool {
        let is_behind = self.writer.pending_bytes() > self.max_pending;
        self.shelving.is_some() || is_behind && self.disk == DiskState::Moving
    }

    fn store(&mut self, _: &mut Store, _: &[u8], slot: Option<Slot>, ticket: Ticket) -> Request {
        self.after_sync(UNSEALED, slot.is_some().into(), ticket, DiskState::Stuck)
    }

    fn unlink(&mut self, _: &mut Store, _: &[u8], _: Option<Slot>, ticket: Ticket) -> Request {
        self.settle(ticket)
    }

    fn version_of(&mut self, store: &Store, _: &[u8], slot: Slot, ticket: Ticket) -> Request {
        match self.versions.age(store, slot) {
            Age::Current => Ok(Some(UNDUMPED)),
            // The loser's copy may be the only one on a disk.
            Age::Earlier(version) => self.after_sync(UNSEALED, version, ticket, DiskState::Moving),
            Age::Loaded(version) => Ok(Some(version)),
        }
    }

    fn settle(&mut self, ticket: Ticket) -> Request {
        self.after_sync(self.deleted, 0, ticket, DiskState::Moving)
    }

    /// After a failure it waits for the scan, which is tried at once.
    fn dump(&mut self, ticket: Ticket) -> Request {
        self.retry_at = self.retry_at.map(|_| Duration::ZERO);
        self.wait(Waiter {
            ticket,
            offset: UNSEALED,
            outcome: Outcome::Dumped(Tally::default()),
            bears: DiskState::Stuck,
            attests: true,
            check: Check::Due,
        })
    }

    fn set_aside(&mut self, reason: String) -> Request {
        if self.shelf_job.1 || self.disk > DiskState::Moving {
            return Err(stuck());
        }
        self.tickets.admit()?;
        let cursor = Cursor::default();
        self.shelving = Some(Shelving { reason, cursor });
        Ok(None)
    }

    fn call(&mut self, call: call::Kind, ticket: Ticket) -> Request {
        self.calls.send(Job::Call(call), ticket, &mut self.tickets)
    }

    fn tickets(&mut self) -> &mut Tickets {
        &mut self.tickets
    }

    fn is_awaited(&self) -> bool {
        self.tickets.are_waiting()
    }

    fn forget_tickets(&mut self) {
        self.calls.fail_all(&mut self.tickets);
        self.waiters.clear();
        (self.shelving, self.tickets) = (None, Tickets::default());
    }

    fn set_disk_state(&mut self, state: DiskState) {
        if mem::replace(&mut self.disk, state) >= state {
            return;
        }
        self.calls.fail_all(&mut self.tickets);
        self.end_shelving(Err(stuck()));
        let hasty = self.waiters.extract_if(.., |waiter| waiter.bears < state);
        self.tickets.finish(hasty.map(|it| it.ticket), Err(stuck()));
        if self.is_always() || state == DiskState::GivenUp {
            self.fail(stuck());
        }
    }

    fn advance(&mut self, store: &mut Store, mid_unit: bool, now: Duration) {
        self.step(store, mid_unit, now);
        self.feed_shelf(store);
    }

    fn poll_job(&mut self) -> Option<Job> {
        (self.writer.poll_job())
            .or_else(|| self.shelf_job.0.take())
            .or_else(|| self.calls.poll_job())
    }

    fn absorb(&mut self, _: &mut Store, done: Done) {
        match done {
            Done::Appended(outcome) => self.wrote(outcome),
            Done::Synced(outcome) => self.did_sync(outcome),
            Done::Called(answer, _) => self.calls.answered(answer, &mut self.tickets),
            Done::Shelved => self.shelf_job.1 = false,
            Done::SetAside(outcome, _) => {
                self.shelf_job.1 = false;
                self.end_shelving(outcome);
            }
            _ => unreachable!("the log gives no such job"),
        }
    }
}
