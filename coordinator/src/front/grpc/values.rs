//! The `Values` service.

use std::sync::Arc;

use futures_util::{FutureExt, stream};
use redistinto_proto::{
    Code, Error, TIME_METADATA,
    v1::{self, values_server::SERVICE_NAME},
    wire::Answer,
};
use tonic::{Status, body::Body, codegen::http::Request};

use super::{
    framing::{Call, Inbox, Message, Methods, Response, channel, encode, respond},
    operations::{read_request, to_outcome, translate},
    pipeline::Pipeline,
};
use crate::{
    model::footprint,
    runtime::{Cluster, Node, Session},
};

pub struct Values;

impl Methods for Values {
    const NAME: &'static str = SERVICE_NAME;

    fn call(method: &str, node: Node, request: Request<Body>) -> Option<Call> {
        let inbox = Inbox::of_client(request, &node);
        match method {
            "Execute" => Some(execute(node, inbox).boxed()),
            "Pipeline" => Some(pipeline(node, inbox).boxed()),
            _ => None,
        }
    }
}

async fn execute(node: Node, inbox: Inbox) -> Result<Response, Status> {
    let (message, cluster) = (inbox.only().await?, node.cluster()?);
    let (mut session, count) = submit(&cluster, message).await?;
    let (mut outcomes, mut charge) = (Vec::new(), cluster.budget.charge());
    for _ in 0..count {
        let answer = cluster.term.run_until_cancelled(session.answer()).await;
        let answer = answer.ok_or_else(cut_off)?.unwrap_or_else(Answer::from);
        charge.set(charge.bytes() + footprint(&answer));
        outcomes.push(to_outcome(answer));
    }
    let message = encode(v1::Response { outcomes });
    Ok(timed(&cluster, respond(stream::iter([Ok(message)]))))
}

/// Gives the session that has the answers, and how many they are.
async fn submit(cluster: &Arc<Cluster>, mut message: Message) -> Result<(Session, usize), Error> {
    let request = read_request(message.bytes, &mut message.charge)?;
    let mut commands = Vec::with_capacity(request.operations.len());
    let count = translate(&request, &cluster.fingerprinter, &mut commands)?;
    (commands.iter_mut()).for_each(|command| command.track = false);
    let mut session = Session::open(cluster);
    cluster
        .during_term(session.submit(&commands).map(Ok))
        .await?;
    Ok((session, count))
}

async fn pipeline(node: Node, inbox: Inbox) -> Result<Response, Status> {
    let (cluster, (outgoing, response)) = (node.cluster()?, channel());
    tokio::spawn(Pipeline::new(&cluster, inbox).run(outgoing));
    Ok(timed(&cluster, response))
}

/// Tells the cluster's time, by which a client's cache judges deadlines.
fn timed(cluster: &Cluster, mut response: Response) -> Response {
    let time = cluster.platform.now().unix_millis;
    response.headers_mut().insert(TIME_METADATA, time.into());
    response
}

fn cut_off() -> Error {
    Code::OutcomeUnknown.error("the coordinator stopped serving before this was answered")
}
