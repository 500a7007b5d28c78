//! The clocks, timers, chance and tasks of the machine, behind a trait that a simulation can fake.

use std::{pin::pin, thread, time::Duration};

use futures_util::future::{BoxFuture, Either, select};
use redistinto_proto::{Code, Error, unix_millis, uptime};

use crate::model::{Litter, Now};

/// Far more than the deepest recursion that a Lua script is allowed.
const STACK_BYTES: usize = 32 << 20;

pub trait Platform: Send + Sync {
    fn now(&self) -> Now;
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
    fn random(&self) -> Result<u64, Error>;
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Runs work that may take long, or never end, where it holds up nothing else. It may drop
    /// the work instead.
    fn offload(&self, work: Box<dyn FnOnce() + Send>);

    fn discard(&self, litter: Litter) {
        drop(litter);
    }
}

/// Gives `None` if `work` takes longer than `limit`. Work that is done at once costs no timer.
pub async fn timeout<F: Future>(
    platform: &dyn Platform,
    limit: Duration,
    work: F,
) -> Option<F::Output> {
    match select(pin!(work), pin!(async { platform.sleep(limit).await })).await {
        Either::Left((done, _)) => Some(done),
        Either::Right(_) => None,
    }
}

pub struct ThisMachine;

impl Platform for ThisMachine {
    fn now(&self) -> Now {
        Now {
            monotonic: uptime(),
            unix_millis: unix_millis(),
        }
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn random(&self) -> Result<u64, Error> {
        getrandom::u64()
            .map_err(|error| Code::Internal.error(format!("no random numbers: {error}")))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    /// No runtime owns the thread, so none waits for it at its end.
    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        let _ = thread::Builder::new()
            .name("lua".into())
            .stack_size(STACK_BYTES)
            .spawn(work);
    }

    fn discard(&self, litter: Litter) {
        tokio::task::spawn_blocking(|| drop(litter));
    }
}
