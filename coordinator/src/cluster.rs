//! The core as the fronts share it, for one term of leadership.

use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::{Poll, ready},
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};
use redistinto_proto::{
    Code, Error, unix_millis, v1,
    wire::{Action, Answer, Op},
};
use tokio::{
    task::{JoinSet, yield_now},
    time::{MissedTickBehavior, interval, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Config,
    budget::Budget,
    core::{Command, Core, Delivery, Fingerprinter, MemberId, Now, SessionId, TICK},
    operations_log::OperationsLog,
    state::{Backend, Saved},
};

const SAVE_RETRY: Duration = Duration::from_millis(250);

pub struct Cluster {
    pub config: Arc<Config>,
    pub budget: Budget,
    pub fingerprinter: Fingerprinter,
    pub log: Option<Arc<OperationsLog>>,
    /// Cancelled when this coordinator stops or is deposed.
    pub term: CancellationToken,
    /// Held by a drain, since there is one at a time.
    pub draining: tokio::sync::Mutex<()>,
    pub id: u64,
    pub epoch: u64,
    core: Mutex<Core>,
}

pub fn now() -> Now {
    Now {
        instant: Instant::now(),
        unix_millis: unix_millis(),
    }
}

/// The error of a call that was under way when the term ended.
pub fn stopped() -> Error {
    Code::Unreachable.error("the coordinator has stopped serving, and its locks are gone")
}

impl Cluster {
    pub fn new(config: Arc<Config>, log: Option<Arc<OperationsLog>>, saved: Saved) -> Arc<Self> {
        let budget = Budget::new(config.limits.max_queued_bytes);
        Arc::new(Self {
            fingerprinter: Fingerprinter::new(saved.roster.hash_key),
            term: CancellationToken::new(),
            draining: tokio::sync::Mutex::new(()),
            id: saved.roster.cluster,
            epoch: saved.roster.epoch,
            core: Mutex::new(Core::new(config.clone(), budget.clone(), saved)),
            config,
            budget,
            log,
        })
    }

    /// The core. It is held for a batch of decisions, never across I/O.
    #[inline]
    pub fn core(&self) -> MutexGuard<'_, Core> {
        self.core.lock()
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

    /// Gives the core its ticks, dispatches its operations and saves its changes, for as long as it
    /// is polled.
    pub async fn drive(self: &Arc<Self>, backend: &mut Backend) {
        // As a task of its own it runs on the thread that wakes it, behind that thread's clients.
        let (mut dispatching, cluster) = (JoinSet::<()>::new(), self.clone());
        dispatching.spawn(async move {
            loop {
                poll_fn(|cx| cluster.core().poll_dispatch(cx.waker())).await;
                yield_now().await;
            }
        });
        let tick = async {
            let mut ticks = interval(TICK);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                self.core().tick();
            }
        };
        let save = async {
            loop {
                let changes = poll_fn(|cx| {
                    self.core()
                        .next_changes(cx.waker())
                        .map_or(Poll::Pending, Poll::Ready)
                })
                .await;
                while let Err(error) = backend.save(&changes).await {
                    self.core().changes_saved(Err(error));
                    sleep(SAVE_RETRY).await;
                }
                self.core().changes_saved(Ok(()));
            }
        };
        tokio::join!(tick, save);
    }

    pub fn session(self: &Arc<Self>) -> Session {
        Session {
            id: self.core().open_session(),
            cluster: self.clone(),
            received: VecDeque::new(),
        }
    }

    /// Runs `work`, unless the term ends first.
    pub async fn during_term<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.term
            .run_until_cancelled(work)
            .await
            .unwrap_or_else(|| Err(stopped()))
    }
}

/// A client's place in the core. It is closed when dropped.
pub struct Session {
    pub id: SessionId,
    pub cluster: Arc<Cluster>,
    received: VecDeque<Answer>,
}

impl Session {
    /// Submits commands if they are admitted now.
    pub fn try_submit(&self, core: &mut Core, commands: &[Command]) -> bool {
        core.submit_each(self.id, commands, [commands.len()], now()) == 1
    }

    /// Submits commands once they are admitted.
    pub async fn submit(&mut self, commands: &[Command<'_>]) {
        poll_fn(|cx| {
            let mut core = self.cluster.core();
            core.take(self.id, cx.waker(), |delivery| {
                keep(&mut self.received, delivery)
            });
            if self.try_submit(&mut core, commands) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// The answer to the oldest command whose answer has not been given yet.
    pub async fn answer(&mut self) -> Result<Answer, Error> {
        poll_fn(|cx| {
            if self.received.is_empty() {
                let keep = |delivery| keep(&mut self.received, delivery);
                self.cluster.core().take(self.id, cx.waker(), keep);
            }
            let answer = ready!(self.received.pop_front().map_or(Poll::Pending, Poll::Ready));
            Poll::Ready(answer.into_result())
        })
        .await
    }

    /// Runs one plain command.
    pub async fn call(&mut self, key: &[u8], action: Action<'_>) -> Result<Answer, Error> {
        self.submit(&[self.cluster.fingerprinter.command(key, action)])
            .await;
        self.answer().await
    }

    /// Puts an operation to one instance. Its answer is the next after those that are due.
    pub fn ask(&self, member: MemberId, key: &[u8], action: Action) {
        self.cluster
            .core()
            .ask(self.id, member, &Op::new(key, action));
    }
}

fn keep(received: &mut VecDeque<Answer>, delivery: Delivery) {
    if let Delivery::Answer(answer) = delivery {
        received.push_back(answer);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.cluster.core().close_session(self.id);
    }
}
