//! One attachment to a coordinator, from `hello` to its end.

mod heartbeat;
mod outbox;
mod session;

use std::time::Duration;

use redistinto_proto::{
    Code, Error,
    dial::{Leader, Target},
    link::{
        FromInstance, Hello, ToInstance, Welcome, from_instance, link_client::LinkClient,
        to_instance,
    },
};
use redistinto_store::Geometry;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

pub(crate) use self::outbox::Outbox;
use self::{heartbeat::Heartbeat, session::Session};
use crate::shard::Shard;

/// The messages that may wait for the connection. Beyond that, operations wait.
const OUTBOUND_MESSAGES: usize = 8;
/// Above any batch, which is bounded by the coordinator's largest request.
const MAX_MESSAGE_BYTES: usize = 2 << 30;
/// How long a stopping instance lets its last answers travel.
const FAREWELL: Duration = Duration::from_millis(250);

/// What the coordinator decides.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) geometry: Geometry,
    pub(crate) max_value_size: u64,
}

struct Stream {
    inbound: Streaming<ToInstance>,
    outbound: mpsc::Sender<FromInstance>,
}

pub(crate) struct Link {
    address: String,
    terms: Terms,
    stream: Stream,
    heartbeat: Heartbeat,
}

fn lost(cause: &str) -> Error {
    Code::Unreachable.error(format!("the link to the coordinator is lost: {cause}"))
}

fn out_of_turn() -> Error {
    Code::Internal.error("the coordinator sent an unexpected message; run one version everywhere")
}

impl Stream {
    async fn open(leader: &Leader, hello: Hello) -> Result<(Self, Welcome), Error> {
        let (outbound, messages) = mpsc::channel(OUTBOUND_MESSAGES);
        let hello = FromInstance {
            kind: Some(from_instance::Kind::Hello(hello)),
        };
        outbound.send(hello).await.map_err(|_| lost("it closed"))?;
        let mut client =
            LinkClient::new(leader.connection.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let inbound = client
            .attach(ReceiverStream::new(messages))
            .await?
            .into_inner();
        let mut stream = Self { inbound, outbound };
        match stream.receive().await? {
            to_instance::Kind::Welcome(welcome) => Ok((stream, welcome)),
            _ => Err(out_of_turn()),
        }
    }

    /// Dropping the future loses nothing.
    async fn receive(&mut self) -> Result<to_instance::Kind, Error> {
        let message = self
            .inbound
            .message()
            .await?
            .ok_or_else(|| lost("it closed the stream"))?;
        message.kind.ok_or_else(out_of_turn)
    }

    async fn send(&mut self, kind: from_instance::Kind) -> Result<(), Error> {
        if self
            .outbound
            .send(FromInstance { kind: Some(kind) })
            .await
            .is_ok()
        {
            return Ok(());
        }
        // The other direction ends with the reason.
        loop {
            self.receive().await?;
        }
    }

    async fn close(self) {
        let Self {
            mut inbound,
            outbound,
        } = self;
        drop(outbound);
        let _ = timeout(FAREWELL, async {
            while let Ok(Some(_)) = inbound.message().await {}
        })
        .await;
    }
}

impl Link {
    /// Finds the coordinator that serves and joins it, noting its epoch in `hello` for next time.
    pub(crate) async fn dial(target: &Target, hello: &mut Hello) -> Result<Self, Error> {
        let leader = target.find_leader(None).await?;
        // The coordinator may first wait out an earlier process of this name.
        let patience = Duration::from_millis(leader.identity.failure_timeout_ms).saturating_mul(2)
            + Duration::from_secs(1);
        let opened = timeout(patience, Stream::open(&leader, hello.clone())).await;
        let (stream, welcome) = opened.map_err(|_| lost("it does not answer"))??;

        let identity = welcome.identity.clone().ok_or_else(out_of_turn)?;
        if welcome.cluster == hello.cluster && identity.epoch < hello.epoch {
            return Err(Code::Unreachable.error(format!(
                "the coordinator at {} has epoch {}, and was succeeded by one with epoch {}",
                leader.address, identity.epoch, hello.epoch
            )));
        }
        (hello.cluster, hello.epoch) = (welcome.cluster, identity.epoch);

        let too_large = |_| {
            Code::Syntax
                .error("the coordinator's --entries or --entry-size is too large for an instance")
        };
        let geometry = Geometry {
            entries: welcome.entries.try_into().map_err(too_large)?,
            entry_size: welcome.entry_size.try_into().map_err(too_large)?,
            max_key_length: identity.max_key_length,
        };
        let heartbeat = Heartbeat::start(
            target,
            &leader.address,
            &welcome,
            Duration::from_millis(identity.failure_timeout_ms),
        )?;
        let terms = Terms {
            geometry,
            max_value_size: identity.max_value_size,
        };
        Ok(Self {
            address: leader.address,
            terms,
            stream,
            heartbeat,
        })
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    pub(crate) fn terms(&self) -> Terms {
        self.terms
    }

    /// Runs operations until the link is lost or, with `Ok`, the instance is to stop.
    pub(crate) async fn serve(
        mut self,
        shard: &mut Shard,
        shutdown: &CancellationToken,
    ) -> Result<(), Error> {
        let mut session = Session::new(&mut self.stream, shard, self.heartbeat.lease());
        tokio::select! {
            biased;
            () = shutdown.cancelled() => {}
            retired = session.run() => retired?,
            failure = self.heartbeat.failure() => return Err(failure),
        }
        self.stream.close().await;
        Ok(())
    }
}
