//! A Re Distinto instance: one store, its mount point and its link to the coordinator.
//!
//! Three threads share the work. The one that calls [`run`] owns the store and the stream of
//! operations, a second owns the mount point, and a third sends heartbeats.

mod config;
mod disk;
mod dump;
mod instance;
mod link;
mod mount;
mod operations;
mod shard;
mod shared_memory;

use std::hash::{BuildHasher, RandomState};

pub use config::{Config, DumpMode};
use redistinto_proto::{Code, Error};
use redistinto_store::Timestamp;
pub use redistinto_store::{Replace, Replacement};
use tokio_util::sync::CancellationToken;

/// Serves until `shutdown` is cancelled or the coordinator retires this instance, and returns after
/// a final dump. It is meant for a current-thread runtime.
///
/// A lost link is dialled again without end. The errors are those that waiting cannot mend: a
/// mount point or shared memory that cannot be used, a refusal by the coordinator, or a final dump
/// that failed.
pub async fn run(config: Config, shutdown: CancellationToken) -> Result<(), Error> {
    let instance = instance::Instance::open(config, shutdown)?;
    // Waking a task is cheaper than waking the future that the runtime blocks on.
    let outcome = tokio::spawn(instance.run()).await;
    outcome.map_err(|error| Code::Internal.error(format!("the instance failed: {error}")))?
}

fn now() -> Timestamp {
    Timestamp(redistinto_proto::unix_millis())
}

/// A number that nobody outside the process can predict.
fn random() -> u64 {
    RandomState::new().hash_one(())
}
