//! The stream that carries an attachment's messages.

use std::{mem, time::Duration};

use redistinto_proto::{
    Error,
    dial::{Leader, Target},
    link::v2::{
        FromInstance, Hello, ToInstance, Versions, from_instance, link_client::LinkClient, mismatch,
    },
};
use tokio::{sync::mpsc, time::timeout};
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

pub(super) struct Inbound(Streaming<ToInstance>);

impl Inbound {
    /// Dropping the future loses nothing.
    pub(super) async fn receive(&mut self) -> Result<ToInstance, Error> {
        let message = self.0.message().await?;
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

pub(super) struct Outbound(mpsc::Sender<FromInstance>);

impl Outbound {
    /// Sends as many messages as there is room for.
    pub(super) fn send_from(&self, mut next: impl FnMut() -> Option<FromInstance>) {
        while self.0.capacity() > 0
            && let Some(message) = next()
        {
            // If the stream has closed, its other direction tells.
            let _ = self.0.try_send(message);
        }
    }

    /// Waits for room. False if the stream has closed.
    pub(super) async fn has_room(&self) -> bool {
        self.0.reserve().await.is_ok()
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
    pub(super) async fn dial(target: &Target, hello: Hello) -> Result<Self, Error> {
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
        let mut inbound = Inbound(response.map_err(refusal)?.into_inner());
        Ok(Self {
            address: leader.address,
            welcome: inbound.receive().await?,
            inbound,
            outbound: Outbound(outbound),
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
