//! What the services share about one call.

use std::{net::SocketAddr, pin::Pin, time::Duration};

use futures_util::Stream;
use redistinto_proto::Code;
use tonic::{Response, Status, transport::server::Connected};

use crate::{
    front::listener::{Probation, Socket},
    runtime::Cluster,
};

pub type Reply<T> = Result<Response<T>, Status>;
pub type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

/// What a call knows of its connection.
#[derive(Clone)]
pub struct Caller {
    pub address: SocketAddr,
    pub probation: Option<Probation>,
}

impl Connected for Socket {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        Caller {
            address: self.peer,
            probation: self.probation(),
        }
    }
}

/// A stream's first message, which says what the stream is for.
pub async fn first<T>(stream: &mut tonic::Streaming<T>, cluster: &Cluster) -> Result<T, Status> {
    let patience = cluster.config.failure_timeout.max(Duration::from_secs(10));
    let message = tokio::time::timeout(patience, stream.message())
        .await
        .unwrap_or(Ok(None))?;
    Ok(message.ok_or_else(|| Code::Syntax.error("the stream has no first message"))?)
}
