//! Runs work that has outgrown its first try on a thread of its own, within the clients' budget.
//!
//! Lua cannot ask for memory as it goes, so a script is charged for all that it may take. It starts
//! with a small share of the budget, and starts again with more whenever that runs out.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::future::BoxFuture;
use redistinto_proto::{Code, Error};
use tokio::sync::oneshot;

use super::{
    draft::Draft,
    work::{Runner, Work},
};
use crate::{
    front::resp::{backend::Backend, lua::Stop, shared::LUA_THREADS},
    platform::timeout,
};

/// The least memory that a script starts with, and how many times more each new start has.
const LEAST_MEMORY: usize = 256 << 10;
const GROWTH: usize = 4;

pub type Outcome = Result<(Work, Runner, Draft), Error>;

/// Tells a thread to stop, however the wait for it ends.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs the work from its start. At the time limit the thread is left to end by itself, since it
/// may be inside a function that cannot be interrupted.
pub fn offload(
    backend: &Backend,
    mut work: Work,
    mut runner: Runner,
) -> BoxFuture<'static, Outcome> {
    let (stop, platform) = (StopOnDrop(Arc::default()), backend.platform().clone());
    let (threads, config) = (backend.shared.lua_threads.clone(), backend.settings());
    let (time, limit) = (config.lua_time_limit, config.lua_memory_limit as usize);
    let (budget, bytes) = (backend.budget().clone(), config.allowance().limit);
    // All threads together start with a quarter of the budget.
    let least = (bytes / 4 / LUA_THREADS).max(LEAST_MEMORY);
    // One gets half at most, since the allocator adds up to as much again to small objects.
    let most = limit.min(least.max(bytes / 2));
    let stopped = |why: String| Code::Busy.error(format!("{why}, and nothing was written"));
    Box::pin(async move {
        let place = timeout(&*platform, time, threads.acquire_owned()).await;
        let place = place
            .ok_or_else(|| stopped(format!("{LUA_THREADS} slow scripts are running already")))?;
        let ((sender, receiver), is_over) = (oneshot::channel(), stop.0.clone());
        platform.offload(Box::new(move || {
            let mut memory = least.min(most);
            let reply = loop {
                runner.restart(is_over.clone(), (memory, most), budget.charge());
                let reply;
                (runner, reply) = work.run(runner);
                match reply {
                    Err(Stop::Memory) if memory < most => memory = most.min(GROWTH * memory),
                    reply => break reply,
                }
            };
            drop(place);
            let _ = sender.send(reply.map(|reply| (work, runner, reply)));
        }));
        let outcome = timeout(&*platform, time, receiver).await;
        drop(stop);
        Err(stopped(match outcome {
            Some(Ok(Ok(done))) => return Ok(done),
            Some(Ok(Err(Stop::Memory))) if most < limit => format!(
                "the script needed over {most} bytes (half of --max-queued-bytes), so it \
                 was stopped"
            ),
            Some(Ok(Err(Stop::Memory | Stop::Size))) => {
                format!(
                    "the script needed over {limit} bytes (--lua-memory-limit), so it was stopped"
                )
            }
            Some(Ok(Err(Stop::Budget))) => format!(
                "clients would have taken over {bytes} bytes (--max-queued-bytes), so the request was \
                 stopped"
            ),
            Some(Err(_)) => "there is no thread for the script".into(),
            Some(Ok(Err(Stop::Time))) | None => {
                format!("the script ran for over {time:?} (--lua-time-limit), so it was stopped")
            }
        }))
    })
}
