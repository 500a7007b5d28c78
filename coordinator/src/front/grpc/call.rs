//! What the services share about one call.

use std::sync::Arc;

use tonic::{Extensions, Response, Status, transport::server::Connected};

use crate::front::listener::{Peer, Socket};

pub type Reply<T> = Result<Response<T>, Status>;

impl Connected for Socket {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        self.peer.clone()
    }
}

pub fn peer(request: &Extensions) -> Arc<Peer> {
    (request.get().cloned()).expect("every call comes on a socket")
}
