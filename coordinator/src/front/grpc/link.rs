//! The instances' streams.

use std::future::ready;

use futures_util::{FutureExt, StreamExt, stream::BoxStream};
use redistinto_proto::{
    Code,
    link::{
        self as v1,
        v2::{self, FromInstance, ToInstance, Versions, from_instance::Kind},
    },
};
use tonic::{Request, Status, Streaming, body::Body, codegen::http};
use tracing::warn;

use super::{
    call::Reply,
    framing::{Call, Inbox, Message, Methods, Response, decode, encode, respond},
};
use crate::runtime::{Budget, Node};

pub struct Link;

impl Methods for Link {
    const NAME: &'static str = v2::link_server::SERVICE_NAME;

    fn call(method: &str, node: Node, request: http::Request<Body>) -> Option<Call> {
        // What an instance answers was charged when it was asked for.
        let inbox = Inbox::new(request, Budget::unlimited(), usize::MAX);
        match method {
            "Attach" => Some(attach(node, inbox).boxed()),
            "Heartbeat" => Some(ready(heartbeat(&node, inbox)).boxed()),
            _ => None,
        }
    }
}

fn read<M: prost::Message + Default>(message: Result<Message, Status>) -> Result<M, Status> {
    Ok(decode(message?.bytes)?)
}

async fn attach(node: Node, mut inbox: Inbox) -> Result<Response, Status> {
    let (cluster, address) = (node.cluster()?, Some(inbox.peer.address.to_string()));
    let Some(Kind::Hello(hello)) = read::<FromInstance>(inbox.first(&node).await)?.kind else {
        return Err(Code::Syntax.error("an instance opens with hello").into());
    };
    let messages = cluster.attach(hello, address, inbox.map(read)).await?;
    Ok(respond(
        messages.map(|kind| Ok(encode(ToInstance { kind: Some(kind) }))),
    ))
}

fn heartbeat(node: &Node, inbox: Inbox) -> Result<Response, Status> {
    let beats = inbox.scan((), |(), beat| ready(read(beat).ok()));
    Ok(respond(node.cluster()?.echo(beats).map(encode).map(Ok)))
}

type Replies<T> = BoxStream<'static, Result<T, Status>>;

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
