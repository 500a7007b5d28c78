//! A coordinator and an instance of different link versions refuse each other, and touch no data.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use futures_util::{StreamExt, stream};
use redistinto_proto::{
    Code, Error,
    dial::{Connection, Target},
    link::{self, v2},
    v1::{
        self,
        discovery_server::{Discovery, DiscoveryServer},
    },
};
use tokio::time::timeout;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, server::TcpIncoming},
};

use crate::harness::{Cluster, PATIENCE};

/// A cluster whose one instance has saved `k` and stopped.
fn with_a_saved_key() -> Cluster {
    let mut cluster = Cluster::start("--entries 64", &[""]);
    cluster.ok("set k v --ttl 1h");
    cluster.instance("a").stop().ok();
    cluster.wait_for_state("a", "down");
    cluster
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|item| item.unwrap().path());
    let contents = paths.flat_map(|path| match fs::read(&path) {
        Ok(content) => [(path, content)].into(),
        Err(_) => files(&path),
    });
    contents.collect()
}

#[track_caller]
fn assert_names_both(message: &str, other: u32) {
    for version in [v2::VERSION, other] {
        assert!(
            message.contains(&format!("link version {version}")),
            "{message}"
        );
    }
}

/// Checks that the coordinator gives a final refusal to `attach`, which poses as `a`.
async fn assert_refused(version: u32, attach: impl AsyncFnOnce(Connection) -> Result<(), Status>) {
    let mut cluster = with_a_saved_key();
    let before = files(&cluster.sandbox.path("data"));
    let leader = Target::new(&cluster.addresses()).find_leader(None).await;
    let outcome = timeout(PATIENCE, attach(leader.unwrap().connection)).await;
    let refusal = Error::from(outcome.unwrap().expect_err("it was admitted"));
    assert_names_both(&refusal.message, version);
    assert_ne!(refusal.code, Code::Unreachable, "it would dial again");

    assert_eq!(files(&cluster.sandbox.path("data")), before);
    cluster.restart_instance("a");
    assert_eq!(cluster.ok("get k"), "v");
}

#[tokio::test]
async fn a_coordinator_refuses_an_instance_of_link_version_1() {
    let kind = Some(link::from_instance::Kind::Hello(link::Hello {
        name: "a".into(),
        incarnation: 1,
        replacement: "circular".into(),
        mount: 1,
        ..Default::default()
    }));
    let messages = stream::iter([link::FromInstance { kind }]).chain(stream::pending());
    assert_refused(1, async |connection| {
        let mut link = link::link_client::LinkClient::new(connection);
        link.attach(messages)
            .await?
            .get_mut()
            .message()
            .await
            .map(drop)
    })
    .await;
}

#[tokio::test]
async fn a_coordinator_refuses_an_instance_of_a_later_link_version() {
    let kind = Some(v2::from_instance::Kind::Hello(v2::Hello {
        link_version: v2::VERSION + 1,
        name: "a".into(),
        ..Default::default()
    }));
    let messages = stream::iter([v2::FromInstance { kind }]).chain(stream::pending());
    assert_refused(v2::VERSION + 1, async |connection| {
        let mut link = v2::link_client::LinkClient::new(connection);
        link.attach(messages)
            .await?
            .get_mut()
            .message()
            .await
            .map(drop)
    })
    .await;
}

/// The services that the coordinator of release 0.1.0 has for instances.
struct Released;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Discovery for Released {
    async fn identify(&self, _: Request<v1::IdentifyRequest>) -> Reply<v1::Identity> {
        Ok(Response::new(v1::Identity {
            version: "0.1.0".into(),
            epoch: 1,
            failure_timeout_ms: 3000,
            ..Default::default()
        }))
    }
}

#[tonic::async_trait]
impl link::link_server::Link for Released {
    type AttachStream = stream::Empty<Result<link::ToInstance, Status>>;
    type HeartbeatStream = Streaming<link::Beat>;

    async fn attach(&self, _: Request<Streaming<link::FromInstance>>) -> Reply<Self::AttachStream> {
        Err(Code::Syntax
            .error("the instance speaks the old link")
            .into())
    }

    async fn heartbeat(
        &self,
        beats: Request<Self::HeartbeatStream>,
    ) -> Reply<Self::HeartbeatStream> {
        Ok(Response::new(beats.into_inner()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_instance_refuses_a_coordinator_of_link_version_1() {
    let port = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = port.local_addr().unwrap();
    let server = Server::builder()
        .add_service(DiscoveryServer::new(Released))
        .add_service(link::link_server::LinkServer::new(Released));
    tokio::spawn(server.serve_with_incoming(port));

    let mut cluster = with_a_saved_key();
    let before = files(&cluster.sandbox.path("a"));
    let instance = cluster.spawn_instance("a", &format!("--coordinator {address}"));
    let refused = instance.wait();
    assert_names_both(&refused.stderr, 1);
    assert!(
        refused.stderr.contains("0.1.0") && refused.code != Some(0),
        "{refused:?}"
    );

    assert_eq!(files(&cluster.sandbox.path("a")), before);
    cluster.spawn_instance("a", "");
    cluster.wait_for_instances();
    assert_eq!(cluster.ok("get k"), "v");
}
