//! The gRPC front: clients, operators and instances.

mod admin;
mod call;
mod explanations;
mod framing;
mod link;
mod maintenance;
mod metering;
mod operations;
mod pipeline;
mod scripts;
mod transfer;
mod values;

use std::{convert::Infallible, time::Duration};

use futures_util::stream;
use redistinto_proto::{
    Code, DESCRIPTORS, dial,
    link::link_server::LinkServer as FormerLinkServer,
    v1::{
        self,
        admin_server::AdminServer,
        discovery_server::{Discovery, DiscoveryServer},
        maintenance_server::MaintenanceServer,
    },
};
use tonic::{
    Request, Response, Status, service::interceptor::InterceptedService, transport::Server,
};
use tonic_health::{ServingStatus, server::HealthReporter};
use tracing::error;

use self::{
    call::{Reply, peer},
    framing::{Framed, STREAM_WINDOW},
    metering::Metered,
};
use crate::{
    front::{
        access::{Role, bearer_token},
        listener::{Listener, Protocol},
    },
    runtime::{Node, Rank, ping_interval},
};

pub const PROTOCOL: Protocol = Protocol {
    option: "--listen",
    alpn: Some(b"h2"),
    bytes: 32 << 10,
    refusal: None,
    lacks_pings: false,
};

/// What an open call takes beside its messages.
const CALL_BYTES: usize = 16 << 10;

/// The longest message for the generated services, none of which takes more than a key.
const SHORT_MESSAGE: usize = 16 << 10;

/// No connection ends for an unanswered ping, since an instance answers none while it compacts.
/// The pings are there to make a live client heard.
const PING_PATIENCE: Duration = Duration::from_secs(365 * 86_400);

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
    let values = metered(
        Framed::<values::Values>::new(&node),
        &node,
        Rank::ClientCall,
    );
    let scripts = metered(
        Framed::<scripts::Scripts>::new(&node),
        &node,
        Rank::ClientCall,
    );
    let explanations = metered(
        Framed::<explanations::Explanations>::new(&node),
        &node,
        Rank::ClientCall,
    );
    let link = Framed::<link::Link>::new(&node);
    /// A generated service, each of whose calls can hold so many more bytes unseen.
    macro_rules! bounded {
        ($service:expr, $unseen:expr) => {
            Metered {
                bytes: 2 * CALL_BYTES + $unseen,
                ..metered(
                    $service.max_decoding_message_size(SHORT_MESSAGE),
                    &node,
                    Rank::OperatorCall,
                )
            }
        };
    }
    let admin = bounded!(AdminServer::new(node.clone()), 0);
    let maintenance = bounded!(MaintenanceServer::new(node.clone()), 0);
    let window = STREAM_WINDOW as usize;
    let transfer = Metered {
        bytes: CALL_BYTES + window,
        ..metered(
            Framed::<transfer::Transfer>::new(&node),
            &node,
            Rank::OperatorCall,
        )
    };
    let connections = stream::unfold(listener, |mut listener| async {
        let socket = listener.accept(&node.budget).await.paced();
        Some((Ok::<_, Infallible>(socket), listener))
    });
    let serving = Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(dial::CONNECTION_WINDOW)
        .max_concurrent_streams(config.limits.max_scripts as u32 + SPARE_STREAMS)
        .http2_max_pending_accept_reset_streams(Some(config.limits.max_scripts))
        .http2_keepalive_interval(config.client_timeout.map(ping_interval))
        .http2_keepalive_timeout(Some(PING_PATIENCE))
        .add_service(bounded!(health, 0))
        .add_optional_service(reflection().build_v1().ok().map(|it| bounded!(it, window)))
        .add_optional_service(
            reflection()
                .build_v1alpha()
                .ok()
                .map(|it| bounded!(it, window)),
        )
        .add_service(bounded!(DiscoveryServer::new(node.clone()), 0))
        .add_service(InterceptedService::new(values, guard(&node, Role::Client)))
        .add_service(InterceptedService::new(scripts, guard(&node, Role::Client)))
        .add_service(InterceptedService::new(
            explanations,
            guard(&node, Role::Client),
        ))
        .add_service(InterceptedService::new(admin, guard(&node, Role::Operator)))
        .add_service(InterceptedService::new(
            maintenance,
            guard(&node, Role::Operator),
        ))
        .add_service(InterceptedService::new(
            transfer,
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

fn metered<S>(service: S, node: &Node, rank: Rank) -> Metered<S> {
    Metered {
        service,
        budget: node.budget.clone(),
        bytes: CALL_BYTES,
        rank,
    }
}

/// Refuses a call before its body is read.
fn guard(
    node: &Node,
    needed: Role,
) -> impl FnMut(Request<()>) -> Result<Request<()>, Status> + Clone + use<> {
    let config = node.config.clone();
    move |request| {
        let header = request.metadata().get("authorization");
        let token = header.and_then(|header| bearer_token(header.as_bytes()));
        let role = token.and_then(|token| config.role_of(token));
        if let Err(refusal) = config.access.permit(role, needed).map_err(Status::from) {
            let code = role.map_or(tonic::Code::Unauthenticated, |_| refusal.code());
            return Err(Status::with_metadata(
                code,
                refusal.message(),
                refusal.metadata().clone(),
            ));
        }
        let peer = peer(request.extensions());
        match peer.is_beyond {
            _ if needed == Role::Instance => peer.note_instance(),
            Some(option) => Err(Code::Busy.error(format!(
                "the coordinator has too many connections; close some, or raise {option}"
            )))?,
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
