//! `redistinto_proto::v1`: the generated clients and servers.

use std::{fmt::Debug, sync::Arc};

use redistinto_proto::{
    v1::ClusterMap, v1::CompactReport, v1::DeadlockList, v1::DumpReport, v1::Empty, v1::Grant,
    v1::IdentifyRequest, v1::Identity, v1::InstanceList, v1::InstanceName, v1::Key, v1::KeyStatus,
    v1::LockRequest, v1::LockStatus, v1::MapRequest, v1::Paused, v1::Request, v1::RequestBatch,
    v1::Response, v1::ResponseBatch, v1::Retired, v1::RunRequest, v1::RunResponse, v1::ScriptId,
    v1::ScriptInfo, v1::ScriptList, v1::admin_client, v1::admin_server, v1::discovery_client,
    v1::discovery_server, v1::scripts_client, v1::scripts_server, v1::values_client,
    v1::values_server,
};
use tonic::{Streaming, codec::CompressionEncoding, server::NamedService, transport::Uri};

use crate::signatures::{Refuser, sendable, some};

fn discovery_client() {
    implements!(discovery_client::DiscoveryClient<tonic::transport::Channel>: Debug + Clone);
    let _ = discovery_client::DiscoveryClient::connect::<&'static str>;
    let _: fn(
        tonic::transport::Channel,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::new;
    let _: fn(
        tonic::transport::Channel,
        Uri,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::with_origin;
    let _ = discovery_client::DiscoveryClient::with_interceptor(
        some::<tonic::transport::Channel>(),
        Ok,
    );
    let _: fn(
        discovery_client::DiscoveryClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::send_compressed;
    let _: fn(
        discovery_client::DiscoveryClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::accept_compressed;
    let _: fn(
        discovery_client::DiscoveryClient<tonic::transport::Channel>,
        usize,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::max_decoding_message_size;
    let _: fn(
        discovery_client::DiscoveryClient<tonic::transport::Channel>,
        usize,
    ) -> discovery_client::DiscoveryClient<tonic::transport::Channel> =
        discovery_client::DiscoveryClient::max_encoding_message_size;
}

async fn discovery_client_identify(
    this: &mut discovery_client::DiscoveryClient<tonic::transport::Channel>,
    request: IdentifyRequest,
) -> Result<tonic::Response<Identity>, tonic::Status> {
    sendable(this.identify(request)).await
}

#[tonic::async_trait]
impl discovery_server::Discovery for Refuser {
    async fn identify(
        &self,
        _: tonic::Request<IdentifyRequest>,
    ) -> Result<tonic::Response<Identity>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }
}

fn discovery_server() {
    implements!(discovery_server::DiscoveryServer<Refuser>: Debug + Clone + NamedService);
    let _: fn(Refuser) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::new;
    let _: fn(Arc<Refuser>) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::from_arc;
    let _ = discovery_server::DiscoveryServer::with_interceptor(some::<Refuser>(), Ok);
    let _: fn(
        discovery_server::DiscoveryServer<Refuser>,
        CompressionEncoding,
    ) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::accept_compressed;
    let _: fn(
        discovery_server::DiscoveryServer<Refuser>,
        CompressionEncoding,
    ) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::send_compressed;
    let _: fn(
        discovery_server::DiscoveryServer<Refuser>,
        usize,
    ) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::max_decoding_message_size;
    let _: fn(
        discovery_server::DiscoveryServer<Refuser>,
        usize,
    ) -> discovery_server::DiscoveryServer<Refuser> =
        discovery_server::DiscoveryServer::max_encoding_message_size;
}

const _: &str = discovery_server::SERVICE_NAME;

fn values_client() {
    implements!(values_client::ValuesClient<tonic::transport::Channel>: Debug + Clone);
    let _ = values_client::ValuesClient::connect::<&'static str>;
    let _: fn(tonic::transport::Channel) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::new;
    let _: fn(
        tonic::transport::Channel,
        Uri,
    ) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::with_origin;
    let _ = values_client::ValuesClient::with_interceptor(some::<tonic::transport::Channel>(), Ok);
    let _: fn(
        values_client::ValuesClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::send_compressed;
    let _: fn(
        values_client::ValuesClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::accept_compressed;
    let _: fn(
        values_client::ValuesClient<tonic::transport::Channel>,
        usize,
    ) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::max_decoding_message_size;
    let _: fn(
        values_client::ValuesClient<tonic::transport::Channel>,
        usize,
    ) -> values_client::ValuesClient<tonic::transport::Channel> =
        values_client::ValuesClient::max_encoding_message_size;
}

async fn values_client_execute(
    this: &mut values_client::ValuesClient<tonic::transport::Channel>,
    request: Request,
) -> Result<tonic::Response<Response>, tonic::Status> {
    sendable(this.execute(request)).await
}

async fn values_client_pipeline(
    this: &mut values_client::ValuesClient<tonic::transport::Channel>,
    request: futures_util::stream::Empty<RequestBatch>,
) -> Result<tonic::Response<Streaming<ResponseBatch>>, tonic::Status> {
    sendable(this.pipeline(request)).await
}

#[tonic::async_trait]
impl values_server::Values for Refuser {
    async fn execute(
        &self,
        _: tonic::Request<Request>,
    ) -> Result<tonic::Response<Response>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    type PipelineStream = futures_util::stream::Empty<Result<ResponseBatch, tonic::Status>>;

    async fn pipeline(
        &self,
        _: tonic::Request<Streaming<RequestBatch>>,
    ) -> Result<tonic::Response<Self::PipelineStream>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }
}

fn values_server() {
    implements!(values_server::ValuesServer<Refuser>: Debug + Clone + NamedService);
    let _: fn(Refuser) -> values_server::ValuesServer<Refuser> = values_server::ValuesServer::new;
    let _: fn(Arc<Refuser>) -> values_server::ValuesServer<Refuser> =
        values_server::ValuesServer::from_arc;
    let _ = values_server::ValuesServer::with_interceptor(some::<Refuser>(), Ok);
    let _: fn(
        values_server::ValuesServer<Refuser>,
        CompressionEncoding,
    ) -> values_server::ValuesServer<Refuser> = values_server::ValuesServer::accept_compressed;
    let _: fn(
        values_server::ValuesServer<Refuser>,
        CompressionEncoding,
    ) -> values_server::ValuesServer<Refuser> = values_server::ValuesServer::send_compressed;
    let _: fn(values_server::ValuesServer<Refuser>, usize) -> values_server::ValuesServer<Refuser> =
        values_server::ValuesServer::max_decoding_message_size;
    let _: fn(values_server::ValuesServer<Refuser>, usize) -> values_server::ValuesServer<Refuser> =
        values_server::ValuesServer::max_encoding_message_size;
}

const _: &str = values_server::SERVICE_NAME;

fn scripts_client() {
    implements!(scripts_client::ScriptsClient<tonic::transport::Channel>: Debug + Clone);
    let _ = scripts_client::ScriptsClient::connect::<&'static str>;
    let _: fn(
        tonic::transport::Channel,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::new;
    let _: fn(
        tonic::transport::Channel,
        Uri,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::with_origin;
    let _ =
        scripts_client::ScriptsClient::with_interceptor(some::<tonic::transport::Channel>(), Ok);
    let _: fn(
        scripts_client::ScriptsClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::send_compressed;
    let _: fn(
        scripts_client::ScriptsClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::accept_compressed;
    let _: fn(
        scripts_client::ScriptsClient<tonic::transport::Channel>,
        usize,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::max_decoding_message_size;
    let _: fn(
        scripts_client::ScriptsClient<tonic::transport::Channel>,
        usize,
    ) -> scripts_client::ScriptsClient<tonic::transport::Channel> =
        scripts_client::ScriptsClient::max_encoding_message_size;
}

async fn scripts_client_run(
    this: &mut scripts_client::ScriptsClient<tonic::transport::Channel>,
    request: futures_util::stream::Empty<RunRequest>,
) -> Result<tonic::Response<Streaming<RunResponse>>, tonic::Status> {
    sendable(this.run(request)).await
}

async fn scripts_client_lock(
    this: &mut scripts_client::ScriptsClient<tonic::transport::Channel>,
    request: futures_util::stream::Empty<LockRequest>,
) -> Result<tonic::Response<Streaming<Grant>>, tonic::Status> {
    sendable(this.lock(request)).await
}

#[tonic::async_trait]
impl scripts_server::Scripts for Refuser {
    type RunStream = futures_util::stream::Empty<Result<RunResponse, tonic::Status>>;

    async fn run(
        &self,
        _: tonic::Request<Streaming<RunRequest>>,
    ) -> Result<tonic::Response<Self::RunStream>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    type LockStream = futures_util::stream::Empty<Result<Grant, tonic::Status>>;

    async fn lock(
        &self,
        _: tonic::Request<Streaming<LockRequest>>,
    ) -> Result<tonic::Response<Self::LockStream>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }
}

fn scripts_server() {
    implements!(scripts_server::ScriptsServer<Refuser>: Debug + Clone + NamedService);
    let _: fn(Refuser) -> scripts_server::ScriptsServer<Refuser> =
        scripts_server::ScriptsServer::new;
    let _: fn(Arc<Refuser>) -> scripts_server::ScriptsServer<Refuser> =
        scripts_server::ScriptsServer::from_arc;
    let _ = scripts_server::ScriptsServer::with_interceptor(some::<Refuser>(), Ok);
    let _: fn(
        scripts_server::ScriptsServer<Refuser>,
        CompressionEncoding,
    ) -> scripts_server::ScriptsServer<Refuser> = scripts_server::ScriptsServer::accept_compressed;
    let _: fn(
        scripts_server::ScriptsServer<Refuser>,
        CompressionEncoding,
    ) -> scripts_server::ScriptsServer<Refuser> = scripts_server::ScriptsServer::send_compressed;
    let _: fn(
        scripts_server::ScriptsServer<Refuser>,
        usize,
    ) -> scripts_server::ScriptsServer<Refuser> =
        scripts_server::ScriptsServer::max_decoding_message_size;
    let _: fn(
        scripts_server::ScriptsServer<Refuser>,
        usize,
    ) -> scripts_server::ScriptsServer<Refuser> =
        scripts_server::ScriptsServer::max_encoding_message_size;
}

const _: &str = scripts_server::SERVICE_NAME;

fn admin_client() {
    implements!(admin_client::AdminClient<tonic::transport::Channel>: Debug + Clone);
    let _ = admin_client::AdminClient::connect::<&'static str>;
    let _: fn(tonic::transport::Channel) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::new;
    let _: fn(
        tonic::transport::Channel,
        Uri,
    ) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::with_origin;
    let _ = admin_client::AdminClient::with_interceptor(some::<tonic::transport::Channel>(), Ok);
    let _: fn(
        admin_client::AdminClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::send_compressed;
    let _: fn(
        admin_client::AdminClient<tonic::transport::Channel>,
        CompressionEncoding,
    ) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::accept_compressed;
    let _: fn(
        admin_client::AdminClient<tonic::transport::Channel>,
        usize,
    ) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::max_decoding_message_size;
    let _: fn(
        admin_client::AdminClient<tonic::transport::Channel>,
        usize,
    ) -> admin_client::AdminClient<tonic::transport::Channel> =
        admin_client::AdminClient::max_encoding_message_size;
}

async fn admin_client_compact(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<CompactReport>, tonic::Status> {
    sendable(this.compact(request)).await
}

async fn admin_client_dump(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<DumpReport>, tonic::Status> {
    sendable(this.dump(request)).await
}

async fn admin_client_map(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: MapRequest,
) -> Result<tonic::Response<ClusterMap>, tonic::Status> {
    sendable(this.map(request)).await
}

async fn admin_client_instances(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<InstanceList>, tonic::Status> {
    sendable(this.instances(request)).await
}

async fn admin_client_forget(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: InstanceName,
) -> Result<tonic::Response<Retired>, tonic::Status> {
    sendable(this.forget(request)).await
}

async fn admin_client_drain(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: InstanceName,
) -> Result<tonic::Response<Retired>, tonic::Status> {
    sendable(this.drain(request)).await
}

async fn admin_client_status(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Key,
) -> Result<tonic::Response<KeyStatus>, tonic::Status> {
    sendable(this.status(request)).await
}

async fn admin_client_scripts(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<ScriptList>, tonic::Status> {
    sendable(this.scripts(request)).await
}

async fn admin_client_pause(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<Paused>, tonic::Status> {
    sendable(this.pause(request)).await
}

async fn admin_client_resume(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<Paused>, tonic::Status> {
    sendable(this.resume(request)).await
}

async fn admin_client_block(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Key,
) -> Result<tonic::Response<LockStatus>, tonic::Status> {
    sendable(this.block(request)).await
}

async fn admin_client_unblock(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Key,
) -> Result<tonic::Response<LockStatus>, tonic::Status> {
    sendable(this.unblock(request)).await
}

async fn admin_client_waiters(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Key,
) -> Result<tonic::Response<LockStatus>, tonic::Status> {
    sendable(this.waiters(request)).await
}

async fn admin_client_kill(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: ScriptId,
) -> Result<tonic::Response<ScriptInfo>, tonic::Status> {
    sendable(this.kill(request)).await
}

async fn admin_client_deadlocks(
    this: &mut admin_client::AdminClient<tonic::transport::Channel>,
    request: Empty,
) -> Result<tonic::Response<DeadlockList>, tonic::Status> {
    sendable(this.deadlocks(request)).await
}

#[tonic::async_trait]
impl admin_server::Admin for Refuser {
    async fn compact(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<CompactReport>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn dump(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<DumpReport>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn map(
        &self,
        _: tonic::Request<MapRequest>,
    ) -> Result<tonic::Response<ClusterMap>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn instances(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<InstanceList>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn forget(
        &self,
        _: tonic::Request<InstanceName>,
    ) -> Result<tonic::Response<Retired>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn drain(
        &self,
        _: tonic::Request<InstanceName>,
    ) -> Result<tonic::Response<Retired>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn status(
        &self,
        _: tonic::Request<Key>,
    ) -> Result<tonic::Response<KeyStatus>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn scripts(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<ScriptList>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn pause(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<Paused>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn resume(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<Paused>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn block(
        &self,
        _: tonic::Request<Key>,
    ) -> Result<tonic::Response<LockStatus>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn unblock(
        &self,
        _: tonic::Request<Key>,
    ) -> Result<tonic::Response<LockStatus>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn waiters(
        &self,
        _: tonic::Request<Key>,
    ) -> Result<tonic::Response<LockStatus>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn kill(
        &self,
        _: tonic::Request<ScriptId>,
    ) -> Result<tonic::Response<ScriptInfo>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }

    async fn deadlocks(
        &self,
        _: tonic::Request<Empty>,
    ) -> Result<tonic::Response<DeadlockList>, tonic::Status> {
        Err(tonic::Status::permission_denied("refused"))
    }
}

fn admin_server() {
    implements!(admin_server::AdminServer<Refuser>: Debug + Clone + NamedService);
    let _: fn(Refuser) -> admin_server::AdminServer<Refuser> = admin_server::AdminServer::new;
    let _: fn(Arc<Refuser>) -> admin_server::AdminServer<Refuser> =
        admin_server::AdminServer::from_arc;
    let _ = admin_server::AdminServer::with_interceptor(some::<Refuser>(), Ok);
    let _: fn(
        admin_server::AdminServer<Refuser>,
        CompressionEncoding,
    ) -> admin_server::AdminServer<Refuser> = admin_server::AdminServer::accept_compressed;
    let _: fn(
        admin_server::AdminServer<Refuser>,
        CompressionEncoding,
    ) -> admin_server::AdminServer<Refuser> = admin_server::AdminServer::send_compressed;
    let _: fn(admin_server::AdminServer<Refuser>, usize) -> admin_server::AdminServer<Refuser> =
        admin_server::AdminServer::max_decoding_message_size;
    let _: fn(admin_server::AdminServer<Refuser>, usize) -> admin_server::AdminServer<Refuser> =
        admin_server::AdminServer::max_encoding_message_size;
}

const _: &str = admin_server::SERVICE_NAME;
