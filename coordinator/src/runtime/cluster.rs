//! The handle by which the fronts share the engine, for one term of leadership.

use std::{
    future::poll_fn,
    ops::{Deref, DerefMut},
    pin::pin,
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use redistinto_proto::{Code, Error, v1};
use tokio::task::yield_now;
use tokio_util::sync::CancellationToken;

use super::{
    budget::{Budget, Charge},
    epoch::EpochCheck,
    operations_log::OperationsLog,
    wakers::Wakers,
};
use crate::{
    engine::{Ending, Engine, Router},
    metadata::Metadata,
    model::{Delivery, Fingerprinter, SMALL, Saved, ScriptId, SessionId, TICK},
    platform::{Platform, timeout},
    settings::Settings,
};

const SAVE_RETRY: Duration = Duration::from_millis(250);

/// How often the directory is swept between two ticks, with clients served in between.
const SWEEPS: usize = 16;

pub struct Cluster {
    pub config: Arc<Settings>,
    pub platform: Arc<dyn Platform>,
    pub budget: Budget,
    pub fingerprinter: Fingerprinter,
    pub log: Option<Arc<OperationsLog>>,
    /// Cancelled when this coordinator stops or is deposed.
    pub term: CancellationToken,
    pub id: u64,
    pub epoch: u64,
    pub(super) epoch_check: EpochCheck,
    state: Mutex<State>,
}

pub(super) struct State {
    pub engine: Engine,
    pub wakers: Wakers,
    /// For what the engine holds.
    charge: Charge,
}

/// The error of a call that was under way when the term ended.
pub fn stopped() -> Error {
    Code::Unreachable.error("the coordinator has stopped serving, and its locks are gone")
}

impl Cluster {
    pub(super) fn new(
        config: Arc<Settings>,
        platform: Arc<dyn Platform>,
        budget: Budget,
        log: Option<Arc<OperationsLog>>,
        saved: Saved,
    ) -> Arc<Self> {
        Arc::new(Self {
            fingerprinter: Fingerprinter::new(saved.roster.hash_key),
            term: CancellationToken::new(),
            id: saved.roster.cluster,
            epoch: saved.roster.epoch,
            epoch_check: EpochCheck::new(&saved),
            state: Mutex::new(State {
                engine: Engine::new(config.clone(), saved),
                wakers: Wakers::default(),
                charge: budget.charge(),
            }),
            budget,
            config,
            platform,
            log,
        })
    }

    /// Takes the engine for a batch of decisions, never across I/O.
    ///
    /// The clocks are read here, under the mutex. So times follow the order, and the lease is
    /// checked after the input that it covers was read.
    #[inline]
    pub fn turn(&self) -> Turn<'_> {
        let mut turn = self.untimed_turn();
        let in_fronts = self.budget.used() - turn.state.charge.bytes();
        turn.begin_turn(self.platform.now(), in_fronts);
        turn
    }

    /// A turn that only passes on what is queued, and so needs no time.
    #[inline]
    pub(super) fn untimed_turn(&self) -> Turn<'_> {
        Turn {
            state: self.state.lock(),
            budget: &self.budget,
        }
    }

    pub fn identity(&self) -> v1::Identity {
        v1::Identity {
            version: env!("CARGO_PKG_VERSION").into(),
            epoch: self.epoch,
            failure_timeout_ms: self.config.failure_timeout.as_millis() as u64,
            max_key_length: self.config.max_key_length as u32,
            max_value_size: self.config.max_value_size,
            max_request_size: self.config.request_size() as u64,
        }
    }

    /// Runs `work`, unless the term ends first.
    pub async fn during_term<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let done = self.term.run_until_cancelled(work).await;
        done.unwrap_or_else(|| Err(stopped()))
    }

    /// Gives the engine its ticks, dispatches its operations and saves its changes, for as long as
    /// it is polled.
    pub(super) async fn drive(self: &Arc<Self>, metadata: &mut impl Metadata) {
        // As a task of its own it runs on the thread that wakes it, behind that thread's clients.
        let cluster = self.clone();
        self.platform.spawn(Box::pin(async move {
            cluster.term.run_until_cancelled(cluster.dispatch()).await;
        }));
        tokio::join!(self.tick(), self.save(metadata));
    }

    async fn dispatch(&self) {
        loop {
            poll_fn(|cx| {
                let State { engine, wakers, .. } = &mut *self.untimed_turn().state;
                if !wakers.needs_dispatch {
                    wakers.dispatcher.set(cx.waker());
                    return Poll::Pending;
                }
                wakers.needs_dispatch = engine.dispatch();
                Poll::Ready(())
            })
            .await;
            yield_now().await;
        }
    }

    async fn tick(&self) {
        let mut due = self.platform.now().monotonic;
        loop {
            let now = self.platform.now().monotonic;
            // Ticks that a freeze has missed are not made up for.
            due = (due + TICK).max(now + TICK / 2);
            self.platform.sleep(due - now).await;
            self.turn().state.engine.tick();
            self.tidy().await;
        }
    }

    async fn tidy(&self) {
        let litter = self.untimed_turn().take_litter();
        if !litter.is_empty() {
            self.platform.discard(litter);
        }
        let until = self.platform.now().monotonic + TICK / 4;
        for _ in 0..SWEEPS {
            if !self.untimed_turn().sweep() || self.platform.now().monotonic >= until {
                break;
            }
            yield_now().await;
        }
    }

    async fn save(&self, metadata: &mut impl Metadata) {
        loop {
            let change = poll_fn(|cx| {
                let State { engine, wakers, .. } = &mut *self.untimed_turn().state;
                wakers.saver.set(cx.waker());
                engine.next_change().map_or(Poll::Pending, Poll::Ready)
            });
            let mut saving = pin!(metadata.save(change.await));
            let patience = self.config.failure_timeout;
            let outcome = match timeout(&*self.platform, patience, &mut saving).await {
                Some(outcome) => outcome,
                // It counts as failed while it goes on, so that no answer waits for a hung disk.
                None => {
                    let cause =
                        format!("the data folder or etcd has not answered for {patience:?}");
                    (self.turn().state.engine).note_saving(Err(Code::DiskError.error(cause)));
                    saving.await
                }
            };
            let failed = outcome.is_err();
            self.turn().state.engine.note_saving(outcome);
            if failed {
                self.platform.sleep(SAVE_RETRY).await;
            }
        }
    }
}

/// One turn at the engine. When it is dropped, it wakes whoever can now go on.
pub struct Turn<'a> {
    pub(super) state: MutexGuard<'a, State>,
    budget: &'a Budget,
}

impl Turn<'_> {
    /// Hands over what is ready for a session. `waker` is woken when there is more.
    #[inline]
    pub fn take(&mut self, session: SessionId, waker: &Waker, deliver: impl FnMut(Delivery)) {
        self.state.wakers.session(session).set(waker);
        self.state.engine.router.take(session, deliver);
    }

    /// How a script has ended. Until it has, `waker` is woken at each change to it.
    pub fn poll_ending(&mut self, script: ScriptId, waker: &Waker) -> Poll<Ending> {
        let ending = self.scripts.ending(script);
        if ending.is_none() {
            (self.state.wakers.scripts.entry(script).or_default()).set(waker);
        }
        ending.map_or(Poll::Pending, Poll::Ready)
    }
}

impl Deref for Turn<'_> {
    type Target = Router;

    #[inline]
    fn deref(&self) -> &Router {
        &self.state.engine.router
    }
}

impl DerefMut for Turn<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Router {
        &mut self.state.engine.router
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        let State {
            engine,
            wakers,
            charge,
        } = &mut *self.state;
        engine.router.end_turn(|wake| wakers.wake(wake));
        // In steps, so that ordinary traffic leaves the shared counter alone.
        charge.set(engine.router.held_bytes() / SMALL * SMALL);
        if engine.router.take_over_budget() {
            self.budget.refuse();
        }
    }
}
