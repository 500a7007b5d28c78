//! The count of requests that wait for the disk, and what has come of those that no longer do.

use redistinto_proto::{Code, Error};

use super::job::{Outcome, Ticket};

const MAX_WAITING: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Tickets {
    /// Those that are not in `finished` yet.
    waiting: usize,
    finished: Vec<(Ticket, Result<Outcome, Error>)>,
}

impl Tickets {
    pub(super) fn admit(&mut self) -> Result<(), Error> {
        if self.waiting >= MAX_WAITING {
            return Err(Code::Busy.error("too many requests wait for the instance's disk"));
        }
        self.waiting += 1;
        Ok(())
    }

    pub(super) fn finish(
        &mut self,
        tickets: impl IntoIterator<Item = Ticket>,
        outcome: Result<Outcome, Error>,
    ) {
        for ticket in tickets {
            self.waiting -= 1;
            self.finished.push((ticket, outcome.clone()));
        }
    }

    /// Finishes [`Ticket::OWN`], unless its request was admitted to wait.
    pub(crate) fn finish_own(&mut self, request: Result<Option<i64>, Error>) {
        let outcome = request.transpose().map(|it| it.map(Outcome::Number));
        self.finished.extend(outcome.map(|it| (Ticket::OWN, it)));
    }

    pub(crate) fn are_waiting(&self) -> bool {
        self.waiting > 0
    }

    pub(crate) fn take_finished(&mut self) -> Vec<(Ticket, Result<Outcome, Error>)> {
        std::mem::take(&mut self.finished)
    }
}
