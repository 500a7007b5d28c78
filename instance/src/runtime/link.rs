//! What carries an attachment's messages: a gRPC stream, or calls to a coordinator in this process.

use std::{mem, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::BoxStream};
use redistinto_proto::{
    Error,
    dial::{Leader, Target},
    link::{
        local::Host,
        v2::{
            FromInstance, Hello, ToInstance, Versions, from_instance, link_client::LinkClient,
            mismatch, to_instance,
        },
    },
};
use tokio::{
    sync::{mpsc, watch},
    task::{coop, yield_now},
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::engine::lost;

/// The messages that may wait for the connection. Beyond that, operations wait.
const OUTBOUND_MESSAGES: usize = 8;
/// Above any batch, which is bounded by the coordinator's largest request.
const MAX_MESSAGE_BYTES: usize = 2 << 30;
/// In failure time-outs. It leaves room for a long compaction, during which no ping is read.
const SILENT_TIMEOUTS: u32 = 4;
/// How long a stream that is ending gets for its last messages.
const FAREWELL: Duration = Duration::from_millis(250);

/// Where an instance finds its coordinator.
#[derive(Clone)]
pub(crate) enum Coordinator {
    /// Each new connection goes by the latest target.
    Remote(watch::Receiver<Target>),
    Local(Arc<dyn Host>),
}

pub(super) enum Inbound {
    Remote(Box<Streaming<ToInstance>>),
    Local(BoxStream<'static, to_instance::Kind>),
}

impl Inbound {
    /// Dropping the future loses nothing.
    pub(super) async fn receive(&mut self) -> Result<ToInstance, Error> {
        let message = match self {
            Self::Remote(stream) => stream.message().await?,
            Self::Local(messages) => {
                let kind = coop::cooperative(messages.next()).await;
                kind.map(|kind| ToInstance { kind: Some(kind) })
            }
        };
        message.ok_or_else(|| lost("it closed the stream"))
    }

    /// The reason that the stream ends with, once the other direction has closed.
    pub(super) async fn failure(&mut self) -> Error {
        let end = async {
            loop {
                if let Err(failure) = self.receive().await {
                    return failure;
                }
            }
        };
        (timeout(FAREWELL, end).await).unwrap_or_else(|_| lost("it stopped reading"))
    }
}

pub(super) enum Outbound {
    Remote(mpsc::Sender<FromInstance>),
    Local(Box<dyn FnMut(FromInstance) + Send>),
}

impl Outbound {
    /// Sends as many messages as there is room for.
    pub(super) fn send_from(&mut self, next: impl FnMut() -> Option<FromInstance>) {
        let messages = std::iter::from_fn(next);
        match self {
            // If the stream has closed, its other direction tells.
            Self::Remote(stream) => {
                (messages.take(stream.capacity())).for_each(|it| _ = stream.try_send(it))
            }
            Self::Local(deliver) => messages.take(OUTBOUND_MESSAGES).for_each(deliver),
        }
    }

    /// Waits for room, or lets the thread's other tasks run. False if the stream has closed.
    pub(super) async fn has_room(&mut self) -> bool {
        match self {
            Self::Remote(stream) => stream.reserve().await.is_ok(),
            Self::Local(_) => {
                yield_now().await;
                true
            }
        }
    }
}

pub(super) struct Link {
    pub(super) address: String,
    pub(super) inbound: Inbound,
    pub(super) outbound: Outbound,
    welcome: ToInstance,
}

impl Link {
    /// Finds the coordinator that serves, and has its first message.
    pub(super) async fn dial(coordinator: &Coordinator, hello: Hello) -> Result<Self, Error> {
        match coordinator {
            Coordinator::Remote(target) => {
                let target = target.borrow().clone();
                Self::dial_remote(&target, hello).await
            }
            Coordinator::Local(host) => {
                let attached = host.attach(hello).await?;
                let (inbound, outbound) = (
                    Inbound::Local(attached.messages),
                    Outbound::Local(attached.deliver),
                );
                Self::greeted("this process".into(), inbound, outbound).await
            }
        }
    }

    async fn dial_remote(target: &Target, hello: Hello) -> Result<Self, Error> {
        let leader = target.find_leader(None).await?;
        let failure_timeout = Duration::from_millis(leader.identity.failure_timeout_ms);
        // Heartbeats have another connection, so only pings find that this one has stalled.
        let silence = failure_timeout.saturating_mul(SILENT_TIMEOUTS);
        let leader = target.connect(&leader.address, Some(silence)).await?;
        // The coordinator may first wait out an earlier process of this name.
        let patience = failure_timeout.saturating_mul(2) + Duration::from_secs(1);
        let opened = timeout(patience, Self::open(leader, hello)).await;
        opened.map_err(|_| lost("it does not answer"))?
    }

    async fn open(leader: Leader, hello: Hello) -> Result<Self, Error> {
        let (outbound, messages) = mpsc::channel(OUTBOUND_MESSAGES);
        let kind = Some(from_instance::Kind::Hello(hello));
        (outbound.try_send(FromInstance { kind })).map_err(|_| lost("it closed"))?;
        let refusal = |status: Status| match status.code() {
            // Only a coordinator of link version 1 lacks this service.
            tonic::Code::Unimplemented => {
                let release = &leader.identity.version;
                mismatch(Versions { release, link: 1 }, Versions::OURS)
            }
            _ => status.into(),
        };
        let mut client =
            LinkClient::new(leader.connection).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let response = client.attach(ReceiverStream::new(messages)).await;
        let inbound = Inbound::Remote(response.map_err(refusal)?.into_inner().into());
        Self::greeted(leader.address, inbound, Outbound::Remote(outbound)).await
    }

    async fn greeted(
        address: String,
        mut inbound: Inbound,
        outbound: Outbound,
    ) -> Result<Self, Error> {
        Ok(Self {
            address,
            welcome: inbound.receive().await?,
            inbound,
            outbound,
        })
    }

    /// Takes the first message.
    pub(super) fn welcome(&mut self) -> ToInstance {
        mem::take(&mut self.welcome)
    }

    pub(super) async fn close(mut self) {
        drop(self.outbound);
        self.inbound.failure().await;
    }
}
