//! `--persistence none`: no value is ever written, so every request for that succeeds at once.

use std::time::Duration;

use redistinto_proto::{
    link::v2::{Storage, call},
    wire::UNDUMPED,
};
use redistinto_store::{Slot, Store};

use super::{
    calls::Calls,
    job::{Done, Job, Outcome, Tally, Ticket},
    persister::{DiskState, Persister, Request},
    tickets::Tickets,
    versions::{Age, Versions},
};
use crate::settings::Persistence;

#[derive(Default)]
pub(crate) struct Volatile {
    /// What was set aside before can still be recovered.
    calls: Calls,
    tickets: Tickets,
    versions: Versions,
}

impl Persister for Volatile {
    fn storage(&self) -> Storage {
        Storage {
            persistence: Persistence::None.to_string(),
            ..Storage::default()
        }
    }

    fn note_time(&mut self, version: u64, _: u64) {
        self.versions.note(version);
    }

    fn attach(&mut self, store: &mut Store) {
        self.versions.attach(store);
    }

    fn store(&mut self, _: &mut Store, _: &[u8], slot: Option<Slot>, _: Ticket) -> Request {
        Ok(Some(slot.is_some().into()))
    }

    fn unlink(&mut self, _: &mut Store, _: &[u8], _: Option<Slot>, _: Ticket) -> Request {
        Ok(Some(0))
    }

    fn version_of(&mut self, store: &Store, _: &[u8], slot: Slot, _: Ticket) -> Request {
        Ok(Some(match self.versions.age(store, slot) {
            Age::Current => UNDUMPED,
            Age::Earlier(version) | Age::Loaded(version) => version,
        }))
    }

    fn settle(&mut self, _: Ticket) -> Request {
        Ok(Some(0))
    }

    fn dump(&mut self, ticket: Ticket) -> Request {
        self.tickets.admit()?;
        let nothing = Outcome::Dumped(Tally::default());
        self.tickets.finish([ticket], Ok(nothing));
        Ok(None)
    }

    fn set_aside(&mut self, reason: String) -> Request {
        tracing::warn!("all values are dropped: {reason}");
        Ok(Some(0))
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
        self.tickets = Tickets::default();
    }

    fn set_disk_state(&mut self, state: DiskState) {
        if state > DiskState::Moving {
            self.calls.fail_all(&mut self.tickets);
        }
    }

    fn advance(&mut self, _: &mut Store, _: bool, _: Duration) {}

    fn poll_job(&mut self) -> Option<Job> {
        self.calls.poll_job()
    }

    fn absorb(&mut self, _: &mut Store, done: Done) {
        if let Done::Called(answer, _) = done {
            self.calls.answered(answer, &mut self.tickets);
        }
    }
}
