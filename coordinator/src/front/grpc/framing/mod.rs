//! gRPC's framing, for the services that carry values.
//!
//! A generated service decodes a message before anything can be charged for it, and each of its
//! streams keeps a buffer as large as its largest message. These take and give bytes instead.

mod fields;
mod inbox;
mod outbox;

use std::{
    convert::Infallible,
    marker::PhantomData,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tonic::{
    Status,
    body::Body,
    codegen::{Service, http::Request},
    server::NamedService,
};

pub use self::{
    fields::{count_fields, decode, next_field},
    inbox::{Inbox, Message, STREAM_WINDOW},
    outbox::{Outgoing, Response, channel, encode, respond},
};
use crate::runtime::Node;

/// A service's methods.
pub trait Methods: 'static {
    const NAME: &'static str;

    /// `None` if there is no such method.
    fn call(method: &str, node: Node, request: Request<Body>) -> Option<Call>;
}

pub type Call = BoxFuture<'static, Result<Response, Status>>;

pub struct Framed<M>(Node, PhantomData<fn() -> M>);

impl<M> Framed<M> {
    pub fn new(node: &Node) -> Self {
        Self(node.clone(), PhantomData)
    }
}

impl<M> Clone for Framed<M> {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl<M: Methods> NamedService for Framed<M> {
    const NAME: &'static str = M::NAME;
}

impl<M: Methods> Service<Request<Body>> for Framed<M> {
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let uri = request.uri().clone();
        let method = uri.path().splitn(3, '/').last().unwrap_or_default();
        let call = M::call(method, self.0.clone(), request);
        async move {
            let called = match call {
                Some(call) => call.await,
                None => Err(Status::unimplemented("")),
            };
            Ok(called.unwrap_or_else(Status::into_http))
        }
        .boxed()
    }
}
