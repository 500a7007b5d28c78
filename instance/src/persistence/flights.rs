//! The jobs that the disk has not finished, and who waits for each.
//!
//! Batches reach the disk in the order in which their values were copied, so a file never goes back
//! to an older value.

use std::{collections::VecDeque, mem, sync::Arc};

use super::{
    batch::Batch,
    job::{Job, Ticket},
};

/// About what a job takes beside its batch.
const JOB_BYTES: usize = 512;

/// What a job was sent for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Requests,
    Dump,
    Settle,
}

/// A request that waits for one change of a batch, or for a job that has none.
pub(super) struct Waiter {
    pub(super) ticket: Ticket,
    pub(super) change: usize,
    /// Whether it waits out a disk that is stuck for a short while.
    pub(super) patient: bool,
}

pub(super) struct Flight {
    pub(super) purpose: Purpose,
    /// Empty unless the job is a commit.
    pub(super) batch: Arc<Batch>,
    pub(super) waiters: Vec<Waiter>,
}

#[derive(Default)]
pub(super) struct Flights {
    /// Requests that will share a sync, and have not been sent yet.
    open: (Batch, Vec<Waiter>),
    sent: VecDeque<Flight>,
    /// The jobs of the last of those, until the runtime takes them.
    jobs: VecDeque<Job>,
    sent_bytes: usize,
    /// How many have ever come back.
    returned: u64,
}

impl Flights {
    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// The memory that waits for the disk.
    #[inline]
    pub(super) fn weight(&self) -> usize {
        self.sent_bytes + self.open.0.weight()
    }

    pub(super) fn returned(&self) -> u64 {
        self.returned
    }

    /// What `returned` will be once the last job that is `wanted` has come back.
    pub(super) fn end_of(&self, wanted: impl Fn(&Batch) -> bool) -> u64 {
        let last = self.sent.iter().rposition(|flight| wanted(&flight.batch));
        self.returned + last.map_or(0, |index| index as u64 + 1)
    }

    pub(super) fn count(&self, purpose: Purpose) -> usize {
        (self.sent.iter().filter(|it| it.purpose == purpose)).count()
    }

    pub(super) fn batches(&self) -> impl Iterator<Item = &Batch> {
        (self.sent.iter().map(|flight| &*flight.batch)).chain([&self.open.0])
    }

    pub(super) fn has(&self, key: &[u8]) -> bool {
        (self.batches().flat_map(Batch::changes)).any(|change| change.key == key)
    }

    /// Adds changes to the open batch, and has `ticket` wait for the last of them.
    pub(super) fn request(&mut self, ticket: Ticket, patient: bool, add: impl FnOnce(&mut Batch)) {
        let (batch, waiters) = &mut self.open;
        add(batch);
        waiters.push(Waiter {
            ticket,
            change: batch.len() - 1,
            patient,
        });
    }

    #[inline]
    pub(super) fn send_requests(&mut self) {
        if self.open.0.len() > 0 {
            let (batch, waiters) = mem::take(&mut self.open);
            self.commit(Purpose::Requests, batch, waiters, false);
        }
    }

    /// The open batch must have been sent before the slice was copied.
    pub(super) fn send_slice(&mut self, purpose: Purpose, slice: Batch, background: bool) {
        if slice.len() > 0 {
            self.commit(purpose, slice, Vec::new(), background);
        }
    }

    /// Sends a job that is not a commit, after all earlier changes.
    pub(super) fn send(&mut self, job: Job, ticket: Ticket, patient: bool) {
        self.send_requests();
        let waiter = Waiter {
            ticket,
            change: 0,
            patient,
        };
        self.push(job, Purpose::Requests, Arc::default(), vec![waiter]);
    }

    pub(super) fn send_unawaited(&mut self, job: Job) {
        self.push(job, Purpose::Requests, Arc::default(), Vec::new());
    }

    fn commit(&mut self, purpose: Purpose, batch: Batch, waiters: Vec<Waiter>, background: bool) {
        let batch = Arc::new(batch);
        let job = Job::Commit {
            batch: Arc::clone(&batch),
            background,
        };
        self.push(job, purpose, batch, waiters);
    }

    fn push(&mut self, job: Job, purpose: Purpose, batch: Arc<Batch>, waiters: Vec<Waiter>) {
        self.sent_bytes += JOB_BYTES + batch.weight();
        self.jobs.push_back(job);
        self.sent.push_back(Flight {
            purpose,
            batch,
            waiters,
        });
    }

    /// Takes the oldest job, which has come back.
    pub(super) fn pop(&mut self) -> Option<Flight> {
        let flight = self.sent.pop_front()?;
        self.sent_bytes -= JOB_BYTES + flight.batch.weight();
        self.returned += 1;
        Some(flight)
    }

    /// Takes the tickets of those who wait, the patient ones only if `all`. The jobs go on.
    pub(super) fn dismiss(&mut self, all: bool) -> Vec<Ticket> {
        let lists = self.sent.iter_mut().map(|flight| &mut flight.waiters);
        (lists.chain([&mut self.open.1]))
            .flat_map(|waiters| waiters.extract_if(.., move |waiter| all || !waiter.patient))
            .map(|waiter| waiter.ticket)
            .collect()
    }
}
