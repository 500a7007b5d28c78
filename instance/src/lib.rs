//! A Re Distinto instance: one store, its mount point and its link to the coordinator.
//!
//! Four threads share the work. The one that calls [`run`] owns the store and the stream of
//! operations, a second owns the mount point, a third syncs the log, and a fourth sends
//! heartbeats.

mod config;
#[allow(missing_docs, reason = "public only through `internals`")]
mod disk;
#[allow(missing_docs, reason = "public only through `internals`")]
mod engine;
#[allow(missing_docs, reason = "public only through `internals`")]
mod persistence;
mod runtime;
mod settings;

use std::sync::Arc;

pub use config::{Config, DumpMode};
use redistinto_proto::{Code, Error, dial::Target, link::local::Host};
pub use redistinto_store::{Algorithm, Replace, Replacement};
pub use settings::{Persistence, Settings, SyncPolicy};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::runtime::{Coordinator, Runtime};

/// What a simulation needs to be an instance's runtime. It is not part of the public API.
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        disk::{Access, Disk, File, FileSystem, Kind, Local, Status},
        engine::{Engine, Terms},
        persistence::{Done, Host, Job, LogFolder, Mount},
    };
}

/// Serves until `shutdown` is cancelled or the coordinator retires this instance, and returns after
/// a final dump. It is meant for a current-thread runtime.
///
/// A lost link is dialled again without end. The errors are those that waiting cannot mend: a
/// mount point or shared memory that cannot be used, a refusal by the coordinator, or a final dump
/// that failed.
pub async fn run(config: Config, shutdown: CancellationToken) -> Result<(), Error> {
    let (_, target) = watch::channel(config.coordinator.clone());
    run_reloading(config, target, shutdown).await
}

/// As [`run`], but it takes [`Settings`] too, and each new connection goes by the latest `target`, in place of
/// [`Config::coordinator`]. So its token and the certificates that it trusts can change.
pub async fn run_reloading(
    settings: impl Into<Settings>,
    target: watch::Receiver<Target>,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    serve(settings.into(), Coordinator::Remote(target), shutdown).await
}

/// As [`run`], with a coordinator in this process. It is not part of the public API.
#[doc(hidden)]
pub async fn run_beside(
    settings: Settings,
    host: Arc<dyn Host>,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    serve(settings, Coordinator::Local(host), shutdown).await
}

async fn serve(
    settings: Settings,
    coordinator: Coordinator,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let runtime = Runtime::open(settings, coordinator, shutdown)?;
    // Waking a task is cheaper than waking the future that the runtime blocks on.
    let outcome = tokio::spawn(runtime.run().in_current_span()).await;
    outcome.map_err(|error| Code::Internal.error(format!("the instance failed: {error}")))?
}
