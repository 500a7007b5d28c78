//! The HTTP front.

use std::{io, net::SocketAddr, time::Instant};

use axum::{Router, extract::State, http::StatusCode, routing::get};
use tracing::error;

use crate::{
    listener::{Listener, Protocol, Socket},
    server::Node,
};

pub const PROTOCOL: Protocol = Protocol {
    option: "--http-listen",
    alpn: Some(b"http/1.1"),
    refusal: b"HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\nconnection: close\r\n\r\n",
};

impl axum::serve::Listener for Listener {
    type Io = Socket;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Socket, SocketAddr) {
        let socket = Listener::accept(self).await;
        let peer = socket.peer;
        (socket, peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

pub async fn serve(listener: Listener, node: Node) {
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness));
    if let Err(error) = axum::serve(listener, routes.with_state(node)).await {
        error!(%error, "HTTP has stopped");
    }
}

/// Ready means that a write would be taken now.
async fn readiness(State(node): State<Node>) -> (StatusCode, &'static str) {
    let cause = match node.cluster() {
        Err(_) => "standing by\n",
        Ok(cluster) if !cluster.core().is_serving(Instant::now()) => "waiting for instances\n",
        Ok(cluster)
            if cluster
                .instances()
                .instances
                .iter()
                .all(|i| i.state != "up") =>
        {
            "no instance is up\n"
        }
        Ok(_) => return (StatusCode::OK, "ready\n"),
    };
    (StatusCode::SERVICE_UNAVAILABLE, cause)
}
