//! The RESP front, for any Redis client.
//!
//! A `connection` has the socket, and its `client` turns bytes into `commands` for the `backend`.

mod backend;
mod client;
mod clients;
mod codec;
mod commands;
mod connection;
mod gated;
mod input;
mod lua;
mod profile;
mod replies;
mod shared;
mod slow_log;
mod spare;
mod stall;
mod state;

use std::sync::Arc;

use tokio::{io::AsyncWriteExt, task::JoinSet};

use self::codec::output::{self, Output};
pub use self::{codec::parser, connection::converse, shared::Shared};
use crate::{
    front::listener::{Listener, Protocol, Socket},
    runtime::{Cluster, Node},
};

pub const PROTOCOL: Protocol = Protocol {
    option: "--resp-listen",
    alpn: None,
    bytes: 2 << 10,
    refusal: Some(|option| format!("-ERR max number of clients reached (busy: see {option})\r\n")),
    lacks_pings: false,
};

pub async fn serve(mut listener: Listener, node: Node) {
    let (mut connections, shared) = (JoinSet::new(), Shared::new(listener.address.port()));
    let mut leading = node.leading.clone();
    let mut served: Option<Arc<Cluster>> = None;
    loop {
        let socket = tokio::select! {
            socket = listener.accept(&node.budget) => Some(socket),
            Some(_) = connections.join_next() => None,
            Ok(()) = leading.changed() => None,
        };
        // A connection belongs to one term, and is cut when that ends.
        if served
            .take_if(|cluster| cluster.term.is_cancelled())
            .is_some()
        {
            connections.abort_all();
        }
        let Some(socket) = socket else { continue };
        match node.cluster() {
            Ok(cluster) => {
                served = Some(cluster.clone());
                connections.spawn(answer(socket, shared.clone(), node.clone(), cluster));
            }
            Err(error) => _ = connections.spawn(refuse(socket, output::wording(&error))),
        }
    }
}

async fn answer(socket: Socket, shared: Arc<Shared>, node: Node, cluster: Arc<Cluster>) {
    let (peer, mut socket) = (socket.peer.address, socket.unwatched());
    if converse(&mut socket, &peer, &shared, &node, &cluster)
        .await
        .is_ok()
    {
        socket.close().await;
    }
}

async fn refuse(mut socket: Socket, message: String) {
    let mut output = Output::default();
    output.error(&message);
    if socket.write_all(&output.bytes).await.is_ok() {
        socket.close().await;
    }
}
