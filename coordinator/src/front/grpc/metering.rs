//! Charges for a call while it is open, and for what it sends until the client has read that.

use std::{
    future::ready,
    task::{Context, Poll},
};

use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use tonic::{
    Status,
    body::Body,
    codegen::{
        Service,
        http::{Request, Response},
    },
    server::NamedService,
};

use super::call::peer;
use crate::{
    front::outflow::Outflow,
    runtime::{Budget, Rank},
};

#[derive(Clone)]
pub struct Metered<S> {
    pub service: S,
    pub budget: Budget,
    /// What one of its calls takes while it is idle.
    pub bytes: usize,
    pub rank: Rank,
}

impl<S: NamedService> NamedService for Metered<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Metered<S>
where
    S: Service<
            Request<Body>,
            Response = Response<Body>,
            Error: Send + 'static,
            Future: Send + 'static,
        >,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let seat = match self.budget.seat(self.bytes, self.rank) {
            Ok(seat) => Some(seat),
            Err(error) => return ready(Ok(Status::from(error).into_http())).boxed(),
        };
        let (budget, peer) = (self.budget.clone(), peer(request.extensions()));
        let meter = |body| Body::new(Outflow::new(body, budget, peer, seat));
        let response = self.service.call(request);
        response.map_ok(|response| response.map(meter)).boxed()
    }
}
