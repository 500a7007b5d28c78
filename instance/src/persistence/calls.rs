//! Calls that the mount point has yet to answer, in order.

use std::collections::VecDeque;

use redistinto_proto::Error;

use super::{
    job::{Job, Outcome, Ticket},
    persister::{Request, stuck},
    tickets::Tickets,
};

/// Only operators make calls, so more than this means that the disk hangs.
const MAX_CALLS: usize = 64;

#[derive(Default)]
pub(super) struct Calls {
    jobs: VecDeque<Job>,
    /// `None` for one that nobody waits for any more.
    waiters: VecDeque<Option<Ticket>>,
}

impl Calls {
    pub(super) fn send(&mut self, job: Job, ticket: Ticket, tickets: &mut Tickets) -> Request {
        if self.waiters.len() == MAX_CALLS {
            return Err(stuck());
        }
        tickets.admit()?;
        self.jobs.push_back(job);
        self.waiters.push_back(Some(ticket));
        Ok(None)
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub(super) fn answered(&mut self, answer: Result<Vec<u8>, Error>, tickets: &mut Tickets) {
        let outcome = answer.map(|message| Outcome::Message(message.into()));
        tickets.finish(self.waiters.pop_front().flatten(), outcome);
    }

    pub(super) fn fail_all(&mut self, tickets: &mut Tickets) {
        tickets.finish(self.waiters.iter_mut().flat_map(Option::take), Err(stuck()));
    }
}
