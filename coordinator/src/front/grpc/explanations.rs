//! The `Explanations` service.

use futures_util::FutureExt;
use redistinto_proto::v1::explanations_server::SERVICE_NAME;
use tonic::{body::Body, codegen::http::Request};

use super::{
    framing::{Call, Inbox, Methods},
    scripts::{Reasons, run},
};
use crate::runtime::Node;

pub struct Explanations;

impl Methods for Explanations {
    const NAME: &'static str = SERVICE_NAME;

    fn call(method: &str, node: Node, request: Request<Body>) -> Option<Call> {
        let inbox = Inbox::of_client(request, &node);
        (method == "Run").then(|| run(node, inbox, Reasons::Given).boxed())
    }
}
