//! Heartbeats, on a thread and a connection of their own so that they queue behind nothing.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use redistinto_proto::{
    Code, Error,
    link::v2::{Beat, link_client::LinkClient},
    uptime,
};
use tokio::{
    sync::oneshot,
    time::{MissedTickBehavior, interval, timeout},
};
use tokio_stream::wrappers::IntervalStream;

use super::link::Coordinator;
use crate::engine::{Terms, lost};

/// What the two threads tell each other.
#[derive(Default)]
struct Shared {
    stuck: AtomicBool,
    /// When the last beat that has been echoed was sent.
    echoed_us: AtomicU64,
}

/// Beats until it is dropped.
pub(super) struct Heartbeat {
    attachment: u64,
    shared: Arc<Shared>,
    failure: oneshot::Receiver<Error>,
}

struct Beater {
    coordinator: Coordinator,
    address: String,
    terms: Terms,
    shared: Arc<Shared>,
}

impl Heartbeat {
    pub(super) fn start(
        coordinator: &Coordinator,
        address: &str,
        terms: Terms,
    ) -> Result<Self, Error> {
        let (attachment, shared) = (terms.attachment, Arc::default());
        let beater = Beater {
            coordinator: coordinator.clone(),
            address: address.into(),
            terms,
            shared: Arc::clone(&shared),
        };
        let (report, failure) = oneshot::channel();
        match thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || beater.run(report))
        {
            Ok(_) => Ok(Self {
                attachment,
                shared,
                failure,
            }),
            Err(cause) => {
                Err(Code::Unreachable.error(format!("cannot start the heartbeat thread: {cause}")))
            }
        }
    }

    pub(super) fn set_stuck(&self, stuck: bool) {
        self.shared.stuck.store(stuck, Relaxed);
    }

    pub(super) fn last_echo(&self) -> Beat {
        Beat {
            attachment: self.attachment,
            sent_us: self.shared.echoed_us.load(Relaxed),
            stuck: false,
        }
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
        let Terms {
            attachment,
            failure_timeout,
            ..
        } = self.terms;
        let silent = |_| lost(&format!("it has been silent for {failure_timeout:?}"));
        let (mut ticks, shared) = (interval(self.terms.beat_interval), Arc::clone(&self.shared));
        let beat = move |_| Beat {
            attachment,
            sent_us: uptime().as_micros() as u64,
            stuck: shared.stuck.load(Relaxed),
        };
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let opening = self.open(IntervalStream::new(ticks).map(beat).boxed());
        let mut echoes = timeout(failure_timeout, opening).await.map_err(silent)??;
        loop {
            let echo = timeout(failure_timeout, echoes.try_next())
                .await
                .map_err(silent)??;
            let echo = echo.ok_or_else(|| lost("it ended the heartbeats"))?;
            self.shared.echoed_us.fetch_max(echo.sent_us, Relaxed);
        }
    }

    /// Sends the beats, and gives their echoes.
    async fn open(
        &self,
        beats: BoxStream<'static, Beat>,
    ) -> Result<BoxStream<'static, Result<Beat, Error>>, Error> {
        Ok(match &self.coordinator {
            Coordinator::Remote(target) => {
                let target = target.borrow().clone();
                let connection = target.connect(&self.address, None).await?.connection;
                let echoes = LinkClient::new(connection).heartbeat(beats).await?;
                echoes.into_inner().err_into().boxed()
            }
            Coordinator::Local(host) => host.echo(beats)?.map(Ok).boxed(),
        })
    }
}
