//! Heartbeats, on a thread and a connection of their own so that they queue behind nothing.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use redistinto_proto::{
    Code, Error,
    dial::Target,
    link::{Beat, Welcome, link_client::LinkClient},
};
use redistinto_store::Timestamp;
use tokio::{
    sync::oneshot,
    time::{MissedTickBehavior, interval, timeout},
};
use tokio_stream::{StreamExt, wrappers::IntervalStream};

use super::lost;
use crate::now;

/// Until when the instance counts as attached: the last echo plus the failure time-out.
#[derive(Clone, Default)]
pub(super) struct Lease(Arc<AtomicU64>);

impl Lease {
    pub(super) fn end(&self) -> Timestamp {
        Timestamp(self.0.load(Relaxed))
    }

    fn renew(&self, term: Duration) {
        self.0
            .store(now().0.saturating_add(term.as_millis() as u64), Relaxed);
    }
}

/// Beats until it is dropped.
pub(super) struct Heartbeat {
    lease: Lease,
    failure: oneshot::Receiver<Error>,
}

struct Beater {
    target: Target,
    address: String,
    beat: Beat,
    period: Duration,
    failure_timeout: Duration,
    lease: Lease,
}

impl Heartbeat {
    pub(super) fn start(
        target: &Target,
        address: &str,
        welcome: &Welcome,
        failure_timeout: Duration,
    ) -> Result<Self, Error> {
        let lease = Lease::default();
        lease.renew(failure_timeout);
        let beater = Beater {
            target: target.clone(),
            address: address.into(),
            beat: Beat {
                attachment: welcome.attachment,
            },
            period: Duration::from_millis(welcome.beat_interval_ms.max(1)),
            failure_timeout,
            lease: lease.clone(),
        };
        let (report, failure) = oneshot::channel();
        match thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || beater.run(report))
        {
            Ok(_) => Ok(Self { lease, failure }),
            Err(cause) => {
                Err(Code::Unreachable.error(format!("cannot start the heartbeat thread: {cause}")))
            }
        }
    }

    pub(super) fn lease(&self) -> Lease {
        self.lease.clone()
    }

    /// Resolves when the echoes stop. It is always worth dialling again then.
    pub(super) async fn failure(&mut self) -> Error {
        match (&mut self.failure).await {
            Ok(failure) => Code::Unreachable.error(failure.message),
            Err(_) => lost("the heartbeat thread stopped"),
        }
    }
}

impl Beater {
    fn run(self, mut report: oneshot::Sender<Error>) {
        let failure = match tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
        {
            Ok(runtime) => runtime.block_on(async {
                tokio::select! {
                    Err(failure) = self.beat() => Some(failure),
                    () = report.closed() => None,
                }
            }),
            Err(cause) => Some(lost(&format!("cannot start heartbeats: {cause}"))),
        };
        if let Some(failure) = failure {
            let _ = report.send(failure);
        }
    }

    async fn beat(&self) -> Result<Infallible, Error> {
        let silent = |_| {
            lost(&format!(
                "it has been silent for {:?}",
                self.failure_timeout
            ))
        };
        let connection = self.target.connect(&self.address, None).await?.connection;
        let (mut ticks, beat) = (interval(self.period), self.beat);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut client = LinkClient::new(connection);
        let opening = client.heartbeat(IntervalStream::new(ticks).map(move |_| beat));
        let mut echoes = timeout(self.failure_timeout, opening)
            .await
            .map_err(silent)??
            .into_inner();
        loop {
            let echo = timeout(self.failure_timeout, echoes.message())
                .await
                .map_err(silent)??;
            echo.ok_or_else(|| lost("it ended the heartbeats"))?;
            self.lease.renew(self.failure_timeout);
        }
    }
}
