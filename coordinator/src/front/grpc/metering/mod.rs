//! Counts what gRPC holds for a client against the budget: large messages that have partly
//! arrived, and those that the client has yet to read.

mod inflow;
mod outflow;

use std::task::{Context, Poll};

use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use tonic::{
    body::Body,
    codegen::{
        Service,
        http::{Request, Response},
    },
    server::NamedService,
};

use self::{inflow::Inflow, outflow::Outflow};
use crate::runtime::Node;

#[derive(Clone)]
pub struct Metered<S> {
    service: S,
    node: Node,
}

impl<S> Metered<S> {
    pub fn new(service: S, node: &Node) -> Self {
        Self {
            service,
            node: node.clone(),
        }
    }
}

impl<S: NamedService> NamedService for Metered<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Metered<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Some(budget) = self
            .node
            .leading
            .borrow()
            .as_ref()
            .map(|cluster| cluster.budget.clone())
        else {
            return self.service.call(request).boxed();
        };
        let longest = self.node.config.request_size();
        let request = request.map(|body| Body::new(Inflow::new(body, budget.charge(), longest)));
        let meter = move |body| Outflow::wrap(body, budget.charge());
        let response = self.service.call(request);
        response.map_ok(|response| response.map(meter)).boxed()
    }
}
