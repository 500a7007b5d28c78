//! Tokens, TLS and private files.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    os::unix::fs::PermissionsExt,
    sync::Arc,
};

use futures_util::stream;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tonic::transport::Endpoint;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::harness::{Cluster, Resp, Sandbox};

const TOKENS: &str = "--client-token-file client --operator-token-file operator \
                      --instance-token-file instance";

/// Each role's token is `secret-of-ROLE`, in a file named after it. Commands act as the operator.
fn with_tokens(options: &str) -> Cluster {
    let sandbox = Sandbox::new();
    for role in ["client", "operator", "instance", "stranger"] {
        sandbox.write(role, format!("secret-of-{role}\n"));
    }
    sandbox.write("client.toml", "token-file = 'operator'");
    let instance = format!("--token-file instance {options}");
    Cluster::start_in(sandbox, &format!("{TOKENS} {options}"), &[&instance])
}

#[test]
fn a_token_gives_its_role_over_grpc_and_no_more() {
    let cluster = with_tokens("");
    cluster.sandbox.write("k.esi", "GET k");
    let of_clients = [
        "set k v",
        "get k",
        "scan",
        "run k.esi",
        "run --explain k.esi",
    ];
    let of_operators = [
        "admin compact",
        "admin kill 1",
        "admin step",
        "admin drain a",
        "admin map",
        "backup all",
    ];
    let of_instances = ["instance --name b --mount b"];
    let all = [&of_clients[..], &of_operators, &of_instances].concat();
    for (role, refused) in [
        ("stranger", all.clone()),
        ("client", [&of_operators[..], &of_instances].concat()),
        ("operator", of_instances.into()),
        ("instance", [&of_clients[..], &of_operators].concat()),
    ] {
        for command in refused {
            let refusal = cluster.run(&format!("{command} --token-file {role}"));
            refusal.failed(1, &["unauthorized"]);
        }
    }
    for command in all {
        let anonymous = format!("{command} --coordinator {}", cluster.grpc);
        cluster.sandbox.run(&anonymous).failed(1, &["unauthorized"]);
    }
    for command in of_clients {
        cluster.ok(&format!("{command} --token-file client"));
    }
    let mut by_variable = cluster
        .sandbox
        .command(&format!("get k --coordinator {}", cluster.grpc));
    by_variable.env("REDISTINTO_TOKEN", "secret-of-operator");
    assert_eq!(cluster.sandbox.start(&mut by_variable).finish().ok(), "v");
}

#[tokio::test]
async fn the_scheme_has_any_case_and_a_stranger_is_unauthenticated() {
    use redistinto_proto::{Code, Error, v1};
    use tonic::Code::{PermissionDenied, Unauthenticated};
    let cluster = with_tokens("");
    let endpoint = Endpoint::from_shared(format!("http://{}", cluster.grpc)).unwrap();
    let mut admin = v1::admin_client::AdminClient::new(endpoint.connect().await.unwrap());
    for (header, refusal, status) in [
        ("", Some(Unauthenticated), "401"),
        ("Bearer secret-of-stranger", Some(Unauthenticated), "401"),
        ("Bearer secret-of-instance", Some(PermissionDenied), "403"),
        ("bearer secret-of-operator", None, "200"),
        ("BEARER  secret-of-operator", None, "200"),
    ] {
        let mut request = tonic::Request::new(v1::Empty {});
        if !header.is_empty() {
            (request.metadata_mut()).insert("authorization", header.parse().unwrap());
        }
        let failure = admin.instances(request).await.err();
        assert_eq!(
            failure.as_ref().map(tonic::Status::code),
            refusal,
            "{header}"
        );
        assert!(failure.is_none_or(|status| Error::from(status).code == Code::Unauthorized));

        let (mut http, mut response) = (TcpStream::connect(cluster.http).unwrap(), String::new());
        write!(
            http,
            "GET /metrics HTTP/1.0\r\nauthorization: {header}\r\n\r\n"
        )
        .unwrap();
        http.read_to_string(&mut response).unwrap();
        assert_eq!(response.split(' ').nth(1), Some(status), "{header}");
    }
}

#[test]
fn a_token_gives_its_role_over_resp_and_no_more() {
    let cluster = with_tokens("");
    for (commands, expected) in [
        ("GET k", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("INFO", "-NOAUTH"),
        ("AUTH secret-of-stranger", "-WRONGPASS"),
        ("AUTH secret-of-instance", "-WRONGPASS"),
        ("AUTH secret-of-clien; GET k", "-NOAUTH"),
        ("AUTH secret-of-client; SET k v", "+OK"),
        ("HELLO 3 AUTH default secret-of-client; GET k", "$v"),
        ("AUTH secret-of-client; FLUSHALL", "-NOPERM"),
        ("AUTH secret-of-client; SAVE", "-NOPERM"),
        ("AUTH secret-of-client; MULTI; FLUSHDB; EXEC; GET k", "$v"),
        ("AUTH secret-of-operator; FLUSHALL; DBSIZE", ":0"),
    ] {
        let mut connection = Resp::connect(cluster.resp);
        let replies = Vec::from_iter(commands.split("; ").map(|command| connection.run(command)));
        assert!(
            replies[replies.len() - 1].starts_with(expected),
            "{commands}: {replies:?}"
        );
    }
}

#[test]
fn a_web_page_cannot_drive_the_resp_port() {
    let cluster = Cluster::start("", &[""]);
    let mut page = Resp::connect(cluster.resp);
    page.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n")
        .unwrap();
    while page.read().is_ok() {}
    assert_eq!(Resp::connect(cluster.resp).run("GET k"), "nil");
}

#[test]
fn no_token_is_ever_logged() {
    let mut cluster = with_tokens("--log-level trace");
    cluster.ok("set k v --token-file client");
    cluster.run("get k --token-file stranger").exited(1);
    Resp::connect(cluster.resp).run("AUTH secret-of-stranger; AUTH secret-of-client; GET k");
    cluster.instance("a").stop().ok();
    assert!(cluster.coordinator.stop().stderr.contains("instance is up"));
    for log in fs::read_dir(cluster.sandbox.path("logs")).unwrap() {
        let log = fs::read_to_string(log.unwrap().path()).unwrap();
        assert!(!log.contains("secret-of"), "{log}");
    }
}

#[test]
fn listening_beyond_loopback_needs_tokens() {
    let sandbox = Sandbox::new();
    for port in ["--listen", "--resp-listen", "--http-listen"] {
        let refusal = sandbox.run(&format!("coordinator {port} 0.0.0.0:0"));
        refusal.failed(2, &["no token is set", "--allow-unauthenticated"]);
    }
    sandbox.write("client", "secret");
    let partial = sandbox.run("coordinator --client-token-file client");
    partial.failed(2, &["a token for each role"]);
}

#[test]
fn folders_and_logs_are_private_to_their_owner() {
    let cluster = Cluster::start("--operations-log operations.log", &[""]);
    cluster.script("GET k\nSET k v\nSTORE k").ok();
    for name in [
        "data",
        "data/cluster.json",
        "a",
        "a/k",
        "a/.redistinto",
        "operations.log",
    ] {
        let mode = fs::metadata(cluster.sandbox.path(name))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o077, 0, "{name} has mode {mode:o}");
    }
}

/// Sends a request, and gives the first five bytes of the reply.
fn ask(mut stream: impl Read + Write, request: &str) -> Option<String> {
    let mut reply = [0; 5];
    stream.write_all(request.as_bytes()).ok()?;
    stream.read_exact(&mut reply).ok()?;
    Some(String::from_utf8_lossy(&reply).into())
}

#[test]
fn every_port_speaks_tls_and_nothing_else() {
    let sandbox = Sandbox::new();
    let [own, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["store.test".into()]).unwrap());
    sandbox.write("cert.pem", own.cert.pem());
    sandbox.write("key.pem", own.signing_key.serialize_pem());
    sandbox.write("other.pem", other.cert.pem());
    sandbox.write(
        "client.toml",
        "tls-ca = 'cert.pem'\ntls-server-name = 'store.test'",
    );
    let options = "--tls-cert cert.pem --tls-key key.pem";
    let cluster = Cluster::start_in(sandbox, options, &["--config client.toml"]);

    cluster.ok("set k v");
    cluster
        .run("get k --tls-ca other.pem")
        .failed(3, &["certificate"]);
    cluster
        .run("get k --tls-server-name another.test")
        .failed(3, &["certificate"]);
    let in_the_clear = format!("get k --coordinator {}", cluster.grpc);
    cluster
        .sandbox
        .run(&in_the_clear)
        .failed(3, &["unreachable"]);

    let mut roots = RootCertStore::empty();
    roots.add(own.cert.der().clone()).unwrap();
    #[allow(
        deprecated,
        reason = "the other provider needs more than Rust to build"
    )]
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let plain = |address: SocketAddr| TcpStream::connect(address).unwrap();
    for (address, request, reply) in [
        (cluster.resp, "GET k\r\n", "$1\r\nv"),
        (
            cluster.http,
            "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
            "HTTP/",
        ),
    ] {
        let session = ClientConnection::new(config.clone(), "store.test".try_into().unwrap());
        let secured = StreamOwned::new(session.unwrap(), plain(address));
        assert_eq!(ask(secured, request).as_deref(), Some(reply));
        assert_ne!(ask(plain(address), request).as_deref(), Some(reply));
    }

    let mismatched = "coordinator --listen 127.0.0.1:0 --tls-cert other.pem --tls-key key.pem";
    cluster
        .sandbox
        .run(mismatched)
        .failed(2, &["--tls-cert other.pem"]);
}

#[tokio::test]
async fn health_and_reflection_answer_without_a_token() {
    let cluster = with_tokens("");
    let endpoint = Endpoint::from_shared(format!("http://{}", cluster.grpc)).unwrap();
    let channel = endpoint.connect().await.unwrap();
    let health = HealthClient::new(channel.clone())
        .check(HealthCheckRequest::default())
        .await;
    assert_eq!(
        health.unwrap().into_inner().status(),
        ServingStatus::Serving
    );

    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut reflection = ServerReflectionClient::new(channel);
    let replies = reflection
        .server_reflection_info(stream::iter([request]))
        .await;
    let services = format!("{:?}", replies.unwrap().into_inner().message().await);
    for service in ["Values", "Scripts", "Admin"] {
        assert!(
            services.contains(&format!("redistinto.v1.{service}")),
            "{services}"
        );
    }
}
