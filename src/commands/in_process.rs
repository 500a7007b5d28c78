//! The servers of `up --in-process`, as tasks on threads of their own.

use std::{future::pending, sync::Arc, thread};

use redistinto_coordinator::{Server, Settings};
use redistinto_proto::{Code, link::local::Host};
use tokio::{runtime::Handle, sync::oneshot};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    process::{self, cannot_start},
    servers::{self, Listening},
};
use crate::{cli::CoordinatorOptions, failure::Failure};

/// One running server.
pub struct Task {
    shutdown: CancellationToken,
    ending: oneshot::Receiver<Result<(), Failure>>,
    outcome: Option<Result<(), Failure>>,
}

/// A coordinator that listens, and that instances can be started beside.
pub struct Bound {
    pub listening: Listening,
    host: Arc<dyn Host>,
    runtime: Handle,
}

impl Task {
    /// The second half is for the server itself: what asks it to stop, and where it reports.
    fn new() -> (
        Self,
        (CancellationToken, oneshot::Sender<Result<(), Failure>>),
    ) {
        let (shutdown, (report, ending)) = (CancellationToken::new(), oneshot::channel());
        let task = Self {
            shutdown: shutdown.clone(),
            ending,
            outcome: None,
        };
        (task, (shutdown, report))
    }

    /// Starts a coordinator. If it cannot listen, the receiver closes and the task ends.
    pub fn coordinator(
        options: CoordinatorOptions,
        settings: Settings,
    ) -> Result<(Self, oneshot::Receiver<Bound>), Failure> {
        let runtime = process::server_runtime(options.threads.map_or(1, usize::from))?;
        let ((task, (shutdown, report)), (tell, bound)) = (Self::new(), oneshot::channel());
        let announce = |server: &Server, listening| {
            let _ = tell.send(Bound {
                listening,
                host: server.host(),
                runtime: Handle::current(),
            });
            Ok(())
        };
        let run = move || {
            runtime.block_on(async {
                let _ =
                    report.send(servers::coordinate(options, settings, shutdown, announce).await);
                // Instances that outlive it still have their last dumps to make.
                pending::<()>().await;
            });
        };
        let thread = thread::Builder::new().name("servers".into());
        // As much as a program's first thread has, on which a coordinator runs otherwise.
        thread
            .stack_size(8 << 20)
            .spawn(run)
            .map_err(cannot_start)?;
        Ok((task, bound))
    }

    pub fn instance(settings: redistinto_instance::Settings, beside: &Bound) -> Self {
        let (task, (shutdown, report)) = Self::new();
        let span = tracing::error_span!("instance", name = settings.name);
        let running = redistinto_instance::run_beside(settings, beside.host.clone(), shutdown);
        let reporting = async { _ = report.send(running.await.map_err(Failure::from)) };
        beside.runtime.spawn(reporting.instrument(span));
        task
    }

    pub fn ask_to_stop(&self) {
        self.shutdown.cancel();
    }

    /// It is safe to cancel, and to call again.
    pub async fn ended(&mut self) -> Result<(), Failure> {
        if let Some(outcome) = &self.outcome {
            return outcome.clone();
        }
        let vanished = |_| Err(Code::Internal.error("it ended without a report").into());
        let outcome = (&mut self.ending).await.unwrap_or_else(vanished);
        self.outcome.insert(outcome).clone()
    }
}
