//! Moves keys between members while clients go on: all of one's, or enough to even them out.
//!
//! Keys move a slice at a time. An interruption at any point leaves each whole in at least one
//! place, and running the job again finishes it.

mod outflow;
mod rebalance;
mod retirement;
mod slice;

use std::collections::VecDeque;

use redistinto_proto::{Code, Error, wire::Answer};

use self::{
    rebalance::Rebalance,
    retirement::{Phase, Retirement},
};
use crate::{
    engine::{links::Step, membership::Subject, router::Router},
    model::{MemberId, SessionId, Ticket},
};

/// The most jobs that wait for their turn.
const MAX_WAITING: usize = 256;

pub enum Job {
    /// Of the instance with this name. It goes on if its session is closed.
    Drain(String),
    Rebalance(SessionId),
}

enum Running {
    Drain(Retirement),
    Rebalance(Rebalance),
}

/// One job runs at a time. Its operator's answer is how many keys moved.
#[derive(Default)]
pub struct Drains {
    running: Option<(Running, Ticket)>,
    waiting: VecDeque<(Job, Ticket)>,
}

impl Drains {
    pub fn request(
        &mut self,
        router: &mut Router,
        session: SessionId,
        job: Job,
    ) -> Result<(), Error> {
        if self.waiting.len() == MAX_WAITING {
            return Err(Code::Busy.error("too many drains wait for their turn; try again"));
        }
        let ticket = router.sessions.reserve(session, 1, 0);
        self.waiting.push_back((job, ticket));
        Ok(())
    }

    /// How many keys the session's rebalancing has moved, and how many it will in all.
    pub fn rebalanced(&self, session: SessionId) -> Option<(u64, u64)> {
        match &self.running {
            Some((Running::Rebalance(it), _)) if it.session == session => Some(it.progress()),
            _ => None,
        }
    }

    #[inline]
    pub fn advance(&mut self, router: &mut Router) {
        loop {
            if let Some((Running::Rebalance(done @ Rebalance { outflow: None, .. }), operator)) =
                &self.running
            {
                let moved = Answer::Number(done.progress().0 as i64);
                router.complete(*operator, moved, Subject::Nothing);
                self.running = None;
            }
            if self.running.is_some() || !router.is_serving() {
                return;
            }
            let Some((job, operator)) = self.waiting.pop_front() else {
                return;
            };
            let begun = match job {
                Job::Drain(name) => Retirement::begin(router, &name).map(Running::Drain),
                Job::Rebalance(session) => {
                    Rebalance::begin(router, session).map(Running::Rebalance)
                }
            };
            match begun {
                Ok(running) => self.running = Some((running, operator)),
                // The drain that this one waited for has retired it.
                Err(error) if error.code == Code::NoSuchInstance => {
                    router.complete(operator, Answer::Number(0), Subject::Roster);
                }
                Err(error) => router.complete(operator, error.into(), Subject::Nothing),
            }
        }
    }

    pub fn answered(&mut self, router: &mut Router, step: Step, answer: Answer) {
        let (outcome, outflow, operator) = match &mut self.running {
            Some((Running::Drain(it), operator)) => (
                it.answered(router, step, answer),
                Some(&it.outflow),
                *operator,
            ),
            Some((Running::Rebalance(it), operator)) => (
                it.answered(router, step, answer),
                it.outflow.as_ref(),
                *operator,
            ),
            None => return,
        };
        if let Err(error) = outcome {
            outflow.inspect(|outflow| outflow.end(router));
            router.complete(operator, error.into(), Subject::Nothing);
            self.running = None;
        }
    }

    /// Gives the drained member, if it has been told to stop and has taken too long.
    pub fn tick(&mut self) -> Option<MemberId> {
        let Some((
            Running::Drain(Retirement {
                outflow,
                phase: Phase::Stopping { ticks_left, .. },
            }),
            _,
        )) = &mut self.running
        else {
            return None;
        };
        *ticks_left = ticks_left.saturating_sub(1);
        (*ticks_left == 0).then_some(outflow.source)
    }

    /// A member's link has ended, and all that it left unanswered has failed.
    pub fn departed(&mut self, router: &mut Router, member: MemberId) {
        if let Some((Running::Drain(Retirement { outflow, phase }), operator)) = &self.running
            && let Phase::Stopping { is_clean, .. } = *phase
            && outflow.source == member
        {
            router.retire(member, !is_clean);
            router.complete(
                *operator,
                Answer::Number(outflow.moved as i64),
                Subject::Roster,
            );
            self.running = None;
        }
    }
}
