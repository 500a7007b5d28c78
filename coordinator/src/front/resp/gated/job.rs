//! A gated request on its way. Its connection runs no other meanwhile.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, future::BoxFuture};
use redistinto_proto::{Code, Error};
use tokio::sync::oneshot;

use super::{
    plan::plan,
    scratch::Scratch,
    work::{Draft, Patience, Runner, Work},
};
use crate::{
    engine::Entry,
    front::resp::{
        backend::Backend,
        codec::output::{Output, wording},
        lua::Stop,
        profile::Profile,
        replies::Shape,
        shared::LUA_THREADS,
        state::{ClientState, Gated},
    },
    platform::timeout,
};

type Outcome = Result<(Work, Scratch, Draft), Error>;

enum Stage {
    Entering(Work, Scratch),
    Fetching(Work, Scratch),
    Running(BoxFuture<'static, Outcome>),
    Committing(Scratch, Draft),
    /// For the answers to so many writes.
    Awaiting(usize, Scratch, Draft),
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
    pub fn new(gated: Gated, state: &ClientState) -> Self {
        let (mut profile, is_exec) = (state.profile.clone(), gated.is_exec);
        let mut scratch = Scratch::new(state.backend.settings());
        let request_bytes = gated
            .requests
            .iter()
            .flatten()
            .map(|word| word.len() + 16)
            .sum();
        let work = Work {
            steps: plan(gated, &mut profile, &state.backend, &mut scratch),
            is_exec,
            seed: state.backend.chance(),
            rejected: Vec::new(),
        };
        Self {
            bytes: request_bytes + scratch.bytes(),
            stage: Stage::Entering(work, scratch),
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
                let patience = Patience::quick(backend.platform().clone(), backend.now.monotonic);
                match work.run(runner(backend, scratch, patience)) {
                    (runner, Ok(reply)) => self.conclude(state, Ok((work, runner.scratch, reply))),
                    (runner, Err(_)) => Stage::Running(offload(backend, work, runner.scratch)),
                }
            }
            Stage::Running(mut running) => {
                match running.poll_unpin(&mut Context::from_waker(waker)) {
                    Poll::Ready(outcome) => self.conclude(state, outcome),
                    Poll::Pending => return Err(Stage::Running(running)),
                }
            }
            Stage::Committing(scratch, reply) => {
                let writes = scratch.writes();
                match backend.turn(replies, waker, |router, id| router.commit(id, &writes)) {
                    true => Stage::Awaiting(writes.len(), scratch, reply),
                    false => return Err(Stage::Committing(scratch, reply)),
                }
            }
            Stage::Awaiting(count, scratch, reply) => match replies.take_answers(count) {
                Some(answers) => Stage::Done(Shape::Fixed(reply.finish(&scratch, answers).into())),
                None => return Err(Stage::Awaiting(count, scratch, reply)),
            },
            done @ Stage::Done(_) => done,
        })
    }

    fn conclude(&mut self, state: &mut ClientState, outcome: Outcome) -> Stage {
        match outcome {
            Ok((work, scratch, reply)) => {
                let scripts = &state.backend.shared.scripts;
                work.rejected
                    .iter()
                    .for_each(|it| scripts.lock().remove(&it.digest));
                self.bytes = scratch.bytes() + reply.bytes.len();
                if self.is_exec {
                    state.adopt(mem::take(&mut self.profile));
                }
                Stage::Committing(scratch, reply)
            }
            Err(error) => give_up(&state.backend, Shape::error(&wording(&error))),
        }
    }
}

fn give_up(backend: &Backend, reply: Shape) -> Stage {
    backend.leave_gates();
    Stage::Done(reply)
}

fn runner(backend: &Backend, scratch: Scratch, patience: Patience) -> Runner {
    Runner {
        scratch,
        patience,
        batch: backend.batch(0, &Profile::default()),
        read_only: false,
    }
}

/// Tells a thread to stop, however the wait for it ends.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs the work from its start on a thread. At the time limit that is left to end by itself, since
/// it may be inside a function that cannot be interrupted.
fn offload(backend: &Backend, mut work: Work, mut scratch: Scratch) -> BoxFuture<'static, Outcome> {
    scratch.reset();
    let (stop, platform) = (StopOnDrop(Arc::default()), backend.platform().clone());
    let runner = runner(backend, scratch, Patience::Until(stop.0.clone()));
    let (threads, config) = (backend.shared.lua_threads.clone(), backend.settings());
    let (time, memory) = (config.lua_time_limit, config.lua_memory_limit);
    let stopped = |why: String| Code::Busy.error(format!("{why}, and nothing was written"));
    Box::pin(async move {
        let _stop = stop;
        let place = timeout(&*platform, time, threads.acquire_owned()).await;
        let place = place
            .ok_or_else(|| stopped(format!("{LUA_THREADS} slow scripts are running already")))?;
        let (sender, receiver) = oneshot::channel();
        platform.offload(Box::new(move || {
            let (runner, reply) = work.run(runner);
            drop(place);
            let _ = sender.send(reply.map(|reply| (work, runner.scratch, reply)));
        }));
        match timeout(&*platform, time, receiver).await {
            Some(Ok(Ok(done))) => Ok(done),
            Some(Ok(Err(Stop::Memory))) => Err(stopped(format!(
                "the script needed over {memory} bytes (--lua-memory-limit), so it was stopped"
            ))),
            Some(Err(_)) => Err(stopped("there is no thread for the script".into())),
            _ => Err(stopped(format!(
                "the script ran for over {time:?} (--lua-time-limit), so it was stopped"
            ))),
        }
    })
}
