//! The instances' streams.

use std::future::ready;

use futures_util::StreamExt;
use redistinto_proto::{
    Code,
    link::{
        self as v1,
        v2::{self, Beat, FromInstance, ToInstance, Versions, from_instance::Kind},
    },
};
use tonic::{Request, Response, Status, Streaming};
use tracing::warn;

use super::call::{Caller, Replies, Reply, first};
use crate::runtime::Node;

#[tonic::async_trait]
impl v2::link_server::Link for Node {
    type AttachStream = Replies<ToInstance>;
    type HeartbeatStream = Replies<Beat>;

    async fn attach(&self, request: Request<Streaming<FromInstance>>) -> Reply<Self::AttachStream> {
        let (cluster, caller) = (self.cluster()?, request.extensions().get::<Caller>());
        let address = caller.map(|caller| caller.address.to_string());
        let mut incoming = request.into_inner();
        let Some(Kind::Hello(hello)) = first(&mut incoming, &cluster).await?.kind else {
            return Err(Code::Syntax.error("an instance opens with hello").into());
        };
        let messages = cluster.attach(hello, address, incoming).await?;
        let messages = messages.map(|kind| Ok(ToInstance { kind: Some(kind) }));
        Ok(Response::new(Box::pin(messages)))
    }

    async fn heartbeat(&self, request: Request<Streaming<Beat>>) -> Reply<Self::HeartbeatStream> {
        let beats = request.into_inner().scan((), |(), beat| ready(beat.ok()));
        Ok(Response::new(Box::pin(self.cluster()?.echo(beats).map(Ok))))
    }
}

/// Version 1 of the link, which is served only to say why it is refused.
pub struct Former;

#[tonic::async_trait]
impl v1::link_server::Link for Former {
    type AttachStream = Replies<v1::ToInstance>;
    type HeartbeatStream = Replies<v1::Beat>;

    async fn attach(&self, _: Request<Streaming<v1::FromInstance>>) -> Reply<Self::AttachStream> {
        Err(refusal())
    }

    async fn heartbeat(&self, _: Request<Streaming<v1::Beat>>) -> Reply<Self::HeartbeatStream> {
        Err(refusal())
    }
}

fn refusal() -> Status {
    let (release, link) = ("0.1.0", 1);
    let error = v2::mismatch(Versions::OURS, Versions { release, link });
    warn!("an instance is refused: {}", error.message);
    error.into()
}
