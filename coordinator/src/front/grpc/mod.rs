//! The gRPC front: clients, operators and instances.

mod admin;
mod call;
mod link;
mod maintenance;
mod metering;
mod scripts;
mod values;

use std::convert::Infallible;

use futures_util::stream;
use redistinto_proto::{
    Code, DESCRIPTORS, dial,
    link::{link_server::LinkServer as FormerLinkServer, v2::link_server::LinkServer},
    v1::{
        self,
        admin_server::AdminServer,
        discovery_server::{Discovery, DiscoveryServer},
        maintenance_server::MaintenanceServer,
        scripts_server::ScriptsServer,
        values_server::ValuesServer,
    },
};
use tonic::{
    Request, Response, Status, service::interceptor::InterceptedService, transport::Server,
};
use tonic_health::{ServingStatus, server::HealthReporter};
use tracing::error;

use self::{
    call::{Caller, Reply},
    metering::Metered,
};
use crate::{
    front::{
        access::Role,
        listener::{Listener, Protocol},
    },
    runtime::Node,
};

pub const PROTOCOL: Protocol = Protocol {
    option: "--listen",
    alpn: Some(b"h2"),
    refusal: None,
};

/// What a call may send ahead of being read. The budget cannot count that, so it is kept small.
const STREAM_WINDOW: u32 = 1 << 20;

/// Calls at one time on one connection, beyond those of scripts and locks.
const SPARE_STREAMS: u32 = 256;

const SERVICES: [&str; 4] = [
    "",
    "redistinto.v1.Values",
    "redistinto.v1.Scripts",
    "redistinto.v1.Admin",
];

pub async fn serve(listener: Listener, node: Node) {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let config = &node.config;
    let size = config.request_size();
    let values = ValuesServer::new(node.clone()).max_decoding_message_size(size);
    let scripts = ScriptsServer::new(node.clone()).max_decoding_message_size(size);
    let (values, scripts) = (Metered::new(values, &node), Metered::new(scripts, &node));
    let admin = Metered::new(AdminServer::new(node.clone()), &node);
    let maintenance = MaintenanceServer::new(node.clone()).max_decoding_message_size(size);
    let maintenance = Metered::new(maintenance, &node);
    let link = LinkServer::new(node.clone()).max_decoding_message_size(usize::MAX);
    // It sends no HTTP/2 pings, which an instance could not answer during a long compaction.
    let connections = stream::unfold(listener, |mut listener| async {
        Some((Ok::<_, Infallible>(listener.accept().await), listener))
    });
    let serving = Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(dial::CONNECTION_WINDOW)
        .max_frame_size(dial::FRAME_SIZE)
        .max_concurrent_streams(config.limits.max_scripts as u32 + SPARE_STREAMS)
        .http2_max_pending_accept_reset_streams(Some(config.limits.max_scripts))
        .add_service(health)
        .add_optional_service(reflection().build_v1().ok())
        .add_optional_service(reflection().build_v1alpha().ok())
        .add_service(DiscoveryServer::new(node.clone()))
        .add_service(InterceptedService::new(values, guard(&node, Role::Client)))
        .add_service(InterceptedService::new(scripts, guard(&node, Role::Client)))
        .add_service(InterceptedService::new(admin, guard(&node, Role::Operator)))
        .add_service(InterceptedService::new(
            maintenance,
            guard(&node, Role::Operator),
        ))
        .add_service(InterceptedService::new(link, guard(&node, Role::Instance)))
        .add_service(InterceptedService::new(
            FormerLinkServer::new(link::Former),
            guard(&node, Role::Instance),
        ))
        .serve_with_incoming(connections);
    tokio::select! {
        Err(error) = serving => error!(%error, "gRPC has stopped"),
        () = report_health(reporter, &node) => {}
    }
}

/// Refuses a call before its body is read.
fn guard(
    node: &Node,
    needed: Role,
) -> impl FnMut(Request<()>) -> Result<Request<()>, Status> + Clone + use<> {
    let config = node.config.clone();
    move |request| {
        let header = request
            .metadata()
            .get("authorization")
            .map(|value| value.as_bytes());
        config.access.permit_header(header, needed)?;
        let caller = request.extensions().get::<Caller>();
        match caller.and_then(|caller| caller.probation.as_ref()) {
            Some(probation) if needed == Role::Instance => probation.pass(),
            Some(_) => Err(Code::Busy.error(
                "the coordinator has too many connections; close some, or raise --max-connections",
            ))?,
            None => {}
        }
        Ok(request)
    }
}

async fn report_health(reporter: HealthReporter, node: &Node) {
    let mut leading = node.leading.clone();
    loop {
        let leads = leading.borrow_and_update().is_some();
        let status = if leads {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        for service in SERVICES {
            reporter.set_service_status(service, status).await;
        }
        if leading.changed().await.is_err() {
            return;
        }
    }
}

#[tonic::async_trait]
impl Discovery for Node {
    async fn identify(&self, _: Request<v1::IdentifyRequest>) -> Reply<v1::Identity> {
        Ok(Response::new(self.cluster()?.identity()))
    }
}
