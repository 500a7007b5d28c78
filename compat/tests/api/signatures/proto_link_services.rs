//! `redistinto_proto::link`: the generated clients and servers.

use std::{fmt::Debug, sync::Arc};

use redistinto_proto::{
    link::Beat, link::FromInstance, link::ToInstance, link::link_client, link::link_server,
};
use tonic::{Streaming, codec::CompressionEncoding, server::NamedService, transport::Uri};

use crate::signatures::{Refuser, sendable, some};

fn link_client() {
    implements!(link_client::LinkClient<tonic::transport::Channel>: Debug + Clone);
    let _ = link_client::LinkClient::connect::<&'static str>;
    let _: fn(tonic::transport::Channel) -> link_client::LinkClient<tonic::transport::Channel> =
        link_client::LinkClient::new;
    let _: fn(
        tonic::transport::Channel,
        Uri,
    ) -> link_client::LinkClient<tonic::transport::Channel> = link_client::LinkClient::with_origin;
    let _ = link_client::LinkClient::with_interceptor(some::<tonic::transport::Channel>(), Ok);
    let _: fn(
        link_client::LinkClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> link_client::LinkClient<tonic::transport::Channel> =
        link_client::LinkClient::send_compressed;
    let _: fn(
        link_client::LinkClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> link_client::LinkClient<tonic::transport::Channel> =
        link_client::LinkClient::accept_compressed;
    let _: fn(
        link_client::LinkClient<tonic::transport::Channel>,
        usize,
    ) -> link_client::LinkClient<tonic::transport::Channel> =
        link_client::LinkClient::max_decoding_message_size;
    let _: fn(
        link_client::LinkClient<tonic::transport::Channel>,
        usize,
    ) -> link_client::LinkClient<tonic::transport::Channel> =
        link_client::LinkClient::max_encoding_message_size;
}

async fn link_client_attach(
    this: &mut link_client::LinkClient<tonic::transport::Channel>,
    request: futures_util::stream::Empty<FromInstance>,
) -> Result<tonic::Response<Streaming<ToInstance>>, tonic::Status> {
    sendable(this.attach(request)).await
}

async fn link_client_heartbeat(
    this: &mut link_client::LinkClient<tonic::transport::Channel>,
    request: futures_util::stream::Empty<Beat>,
) -> Result<tonic::Response<Streaming<Beat>>, tonic::Status> {
    sendable(this.heartbeat(request)).await
}

#[tonic::async_trait]
impl link_server::Link for Refuser {
    type AttachStream = futures_util::stream::Empty<Result<ToInstance, tonic::Status>>;

    async fn attach(
        &self,
        _: tonic::Request<Streaming<FromInstance>>,
    ) -> Result<tonic::Response<Self::AttachStream>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    type HeartbeatStream = futures_util::stream::Empty<Result<Beat, tonic::Status>>;

    async fn heartbeat(
        &self,
        _: tonic::Request<Streaming<Beat>>,
    ) -> Result<tonic::Response<Self::HeartbeatStream>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }
}

fn link_server() {
    implements!(link_server::LinkServer<Refuser>: Debug + Clone + NamedService);
    let _: fn(Refuser) -> link_server::LinkServer<Refuser> = link_server::LinkServer::new;
    let _: fn(Arc<Refuser>) -> link_server::LinkServer<Refuser> = link_server::LinkServer::from_arc;
    let _ = link_server::LinkServer::with_interceptor(some::<Refuser>(), Ok);
    let _: fn(
        link_server::LinkServer<Refuser>,
        CompressionEncoding,
    ) -> link_server::LinkServer<Refuser> = link_server::LinkServer::accept_compressed;
    let _: fn(
        link_server::LinkServer<Refuser>,
        CompressionEncoding,
    ) -> link_server::LinkServer<Refuser> = link_server::LinkServer::send_compressed;
    let _: fn(link_server::LinkServer<Refuser>, usize) -> link_server::LinkServer<Refuser> =
        link_server::LinkServer::max_decoding_message_size;
    let _: fn(link_server::LinkServer<Refuser>, usize) -> link_server::LinkServer<Refuser> =
        link_server::LinkServer::max_encoding_message_size;
}

const _: &str = link_server::SERVICE_NAME;
