//! The HTTP front: health checks, metrics, and the dashboard with its API.

mod api;
mod guard;
mod metrics;
mod overview;
mod page;
mod refusal;
mod script;

use axum::{
    Router,
    extract::State,
    http::StatusCode,
    middleware::from_fn_with_state,
    routing::{get, post},
};
use futures_util::TryFutureExt;
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use redistinto_proto::Code;
use tokio::task::JoinSet;
use tracing::debug;

use crate::{
    front::{
        access::Role,
        listener::{Listener, Protocol},
        outflow::Outflow,
    },
    runtime::Node,
};

pub const PROTOCOL: Protocol = Protocol {
    option: "--http-listen",
    alpn: Some(b"http/1.1"),
    bytes: MAX_HEAD_BYTES + (4 << 10),
    refusal: Some(|option| {
        let body = format!("busy: there are too many connections; see {option}\n");
        let head = "HTTP/1.1 503 Service Unavailable\r\nconnection: close";
        format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    }),
    lacks_pings: true,
};

const MAX_HEAD_BYTES: usize = 32 << 10;

pub async fn serve(mut listener: Listener, node: Node) {
    let service = TowerToHyperService::new(routes(node.clone()));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(guard::PATIENCE)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_HEAD_BYTES);
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            socket = listener.accept(&node.budget) => {
                let (service, budget, peer) = (service.clone(), node.budget.clone(), socket.peer.clone());
                let metered = service_fn(move |request| {
                    let (budget, peer) = (budget.clone(), peer.clone());
                    let meter = |body| Outflow::new(body, budget, peer, None);
                    service.call(request).map_ok(|response| response.map(meter))
                });
                connections.spawn(http.serve_connection(TokioIo::new(socket), metered));
            }
            Some(ended) = connections.join_next() => if let Ok(Err(error)) = ended {
                debug!(%error, "an HTTP connection failed");
            },
        }
    }
}

fn routes(node: Node) -> Router {
    let needs = |role| from_fn_with_state((node.clone(), role), guard::role);
    let for_clients = Router::new()
        .route("/metrics", get(metrics::scrape))
        .route("/api/overview", get(overview::overview))
        .route("/api/map", get(api::map))
        .route("/api/key", get(api::key))
        .route("/api/run", post(script::run));
    let for_operators = Router::new()
        .route("/api/compact", post(api::compact))
        .route("/api/dump", post(api::dump))
        .route("/api/pause", post(api::pause))
        .route("/api/resume", post(api::resume))
        .route("/api/step", post(api::step))
        .route("/api/block", post(api::block))
        .route("/api/unblock", post(api::unblock))
        .route("/api/kill", post(api::kill));
    page::routes()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .merge(for_clients.route_layer(needs(Role::Client)))
        .merge(for_operators.route_layer(needs(Role::Operator)))
        .fallback(async || refusal::Refusal::no_route())
        .layer(from_fn_with_state(node.clone(), guard::site))
        .with_state(node)
}

/// Ready means that a write would be taken now.
async fn readiness(State(node): State<Node>) -> (StatusCode, String) {
    let Ok(cluster) = node.cluster() else {
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            "standing by
"
            .into(),
        );
    };
    let mut turn = cluster.turn();
    let cause = match turn.check_ready().map_err(|error| error.code) {
        _ if !turn.is_serving() => "waiting for instances",
        Ok(()) => "ready",
        Err(Code::TooFewCopies) => "too few copies are in sync",
        Err(Code::NoInstances) => "no instance is up",
        Err(_) => "a disk fails",
    };
    let replicas = Vec::from_iter(turn.members().into_iter().filter(|it| !it.is_primary()));
    let mut text = format!(
        "{cause}
"
    );
    if !replicas.is_empty() {
        let in_sync = replicas
            .iter()
            .filter(|it| it.in_sync && it.is_up())
            .count();
        text += &format!(
            "replicas in sync: {in_sync} of {}
",
            replicas.len()
        );
    }
    match cause {
        "ready" => (StatusCode::OK, text),
        _ => (StatusCode::SERVICE_UNAVAILABLE, text),
    }
}
