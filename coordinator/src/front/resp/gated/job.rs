//! A gated request on its way. Its connection runs no other meanwhile.

use std::{
    mem,
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, future::BoxFuture};

use super::{
    commit::Commit,
    offload::{Outcome, offload},
    plan::plan,
    scratch::Scratch,
    work::{Runner, Work},
};
use crate::{
    engine::Entry,
    front::resp::{
        backend::Backend,
        codec::output::{Output, wording},
        commands,
        profile::Profile,
        replies::Shape,
        state::{ClientState, Gated},
    },
    model::TINY,
};

enum Stage {
    Entering(Work, Scratch),
    Fetching(Work, Scratch),
    Running(BoxFuture<'static, Outcome>),
    Committing(Commit),
    Done(Shape),
}

pub struct Job {
    stage: Stage,
    /// The client's, once the request has run.
    profile: Profile,
    is_exec: bool,
    /// About the memory that its requests take, and that all of it takes.
    request_bytes: usize,
    pub bytes: usize,
}

impl Job {
    pub fn new(gated: Gated, state: &mut ClientState) -> Self {
        let (mut profile, is_exec) = (state.profile.clone(), gated.is_exec);
        let mut scratch = Scratch::new(state.backend.settings());
        let mut request_bytes = gated
            .requests
            .iter()
            .flatten()
            .map(|word| word.len() + 16)
            .sum();
        let (bytes, stage) = match plan(gated, &mut profile, &state.backend, &mut scratch) {
            Ok((steps, reply_bytes)) => {
                let work = Work {
                    steps,
                    is_exec,
                    seed: state.backend.chance(),
                    rejected: Vec::new(),
                    log: Default::default(),
                };
                request_bytes += reply_bytes;
                (
                    request_bytes + scratch.bytes(),
                    Stage::Entering(work, scratch),
                )
            }
            Err(error) => {
                is_exec.then(|| commands::end_transaction(state));
                (0, Stage::Done(Shape::error(&wording(&error))))
            }
        };
        Self {
            bytes,
            stage,
            profile,
            is_exec,
            request_bytes,
        }
    }

    /// Goes on as far as it can. Gives the reply at its end.
    pub fn advance(&mut self, state: &mut ClientState, waker: &Waker) -> Option<Shape> {
        loop {
            let stage = mem::replace(&mut self.stage, Stage::Done(Shape::OK));
            match self.step(stage, state, waker) {
                Ok(Stage::Done(reply)) => return Some(reply),
                Ok(next) => self.stage = next,
                Err(same) => {
                    self.stage = same;
                    return None;
                }
            }
        }
    }

    /// Gives the next stage, or else this one back.
    #[expect(clippy::result_large_err, reason = "both are a stage")]
    fn step(
        &mut self,
        stage: Stage,
        state: &mut ClientState,
        waker: &Waker,
    ) -> Result<Stage, Stage> {
        let (backend, replies) = (&mut state.backend, &mut state.replies);
        Ok(match stage {
            Stage::Entering(work, mut scratch) => {
                let (reads, ends_watch) = (
                    scratch.reads(self.profile.tracking),
                    self.is_exec && state.watching,
                );
                let entry = backend.turn(replies, waker, |router, id| {
                    router.enter(id, &reads, ends_watch)
                });
                state.watching &= !self.is_exec || matches!(entry, Entry::Waits);
                match entry {
                    Entry::Waits => return Err(Stage::Entering(work, scratch)),
                    Entry::WatchedKeyChanged => give_up(
                        backend,
                        Shape::fixed(state.profile.resp3, Output::nil_array),
                    ),
                    Entry::Refused(error) => {
                        ends_watch.then(|| backend.unwatch());
                        give_up(backend, Shape::error(&wording(&error)))
                    }
                    Entry::Entered(locked) => {
                        locked
                            .into_iter()
                            .for_each(|(place, error)| scratch.set_locked(place, error));
                        scratch.now = backend.now.unix_millis;
                        Stage::Fetching(work, scratch)
                    }
                }
            }
            Stage::Fetching(mut work, mut scratch) => {
                match replies.take_answers(scratch.len()) {
                    Some(answers) => scratch.fill(answers),
                    None => return Err(Stage::Fetching(work, scratch)),
                }
                self.bytes = self.request_bytes + scratch.bytes();
                match work.run(Runner::quick(backend, scratch)) {
                    (runner, Ok(reply)) => self.conclude(state, Ok((work, runner, reply))),
                    (runner, Err(_)) => Stage::Running(offload(backend, work, runner)),
                }
            }
            Stage::Running(mut running) => {
                match running.poll_unpin(&mut Context::from_waker(waker)) {
                    Poll::Ready(outcome) => self.conclude(state, outcome),
                    Poll::Pending => return Err(Stage::Running(running)),
                }
            }
            Stage::Committing(mut commit) => match commit.advance(backend, replies, waker) {
                Some(reply) => Stage::Done(Shape::Fixed(reply.into())),
                None => return Err(Stage::Committing(commit)),
            },
            done @ Stage::Done(_) => done,
        })
    }

    fn conclude(&mut self, state: &mut ClientState, outcome: Outcome) -> Stage {
        // Nothing is written yet, so a request that there is no room for can still be refused whole.
        let outcome = outcome.and_then(|(work, runner, reply)| {
            let scratch = runner.into_scratch();
            let made = scratch.written_bytes() + reply.bytes.len();
            if made > TINY {
                state.backend.in_transit.grow(made)?;
            }
            Ok((work, scratch, reply))
        });
        match outcome {
            Ok((work, scratch, reply)) => {
                let scripts = &state.backend.shared.scripts;
                work.rejected
                    .iter()
                    .for_each(|it| scripts.lock().remove(&it.digest));
                work.log.write();
                self.bytes = scratch.bytes() + reply.bytes.len();
                if self.is_exec {
                    state.adopt(mem::take(&mut self.profile));
                }
                Stage::Committing(Commit::new(scratch, reply))
            }
            Err(error) => give_up(&state.backend, Shape::error(&wording(&error))),
        }
    }
}

fn give_up(backend: &Backend, reply: Shape) -> Stage {
    backend.leave_gates();
    Stage::Done(reply)
}
