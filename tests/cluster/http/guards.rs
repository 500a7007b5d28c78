//! Tokens, other sites, and clients that send too much or nothing.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use super::{CLIENT_TOKEN, INSTANCE_TOKEN, JSON, OPERATOR_TOKEN, ask, with_tokens};
use crate::harness::Cluster;

const OPEN: [&str; 4] = ["GET /", "GET /main.js", "GET /healthz", "GET /readyz"];
const FOR_CLIENTS: [&str; 5] = [
    "GET /metrics",
    "GET /api/overview",
    "GET /api/map",
    "GET /api/key?key=k",
    "POST /api/run",
];
const FOR_OPERATORS: [&str; 8] = [
    "POST /api/compact",
    "POST /api/dump",
    "POST /api/pause",
    "POST /api/resume",
    "POST /api/step",
    "POST /api/block",
    "POST /api/unblock",
    "POST /api/kill",
];

/// It suits every route.
const BODY: &str = r#"{"script": "", "key": "k", "id": 999}"#;

fn is_paused(cluster: &Cluster) -> bool {
    cluster.json("admin scripts")["paused"] == true
}

#[test]
fn each_route_needs_its_roles_token() {
    let cluster = with_tokens();
    for (token, statuses) in [
        ("", [200, 401, 401]),
        ("wrong", [200, 401, 401]),
        (INSTANCE_TOKEN, [200, 403, 403]),
        (CLIENT_TOKEN, [200, 200, 403]),
        (OPERATOR_TOKEN, [200, 200, 200]),
    ] {
        let bearer = format!("Bearer {token}");
        let headers = [JSON, ("authorization", &bearer)];
        let headers = &headers[..if token.is_empty() { 1 } else { 2 }];
        let groups = [&OPEN[..], &FOR_CLIENTS, &FOR_OPERATORS];
        for (routes, status) in groups.into_iter().zip(statuses) {
            for route in routes {
                let expected = match (status, *route) {
                    (200, "POST /api/kill") => 404,
                    (200, "POST /api/step") => 409,
                    _ => status,
                };
                let answer = ask(cluster.http, route, headers, BODY);
                assert_eq!(answer.status, expected, "{route} with {token:?}");
            }
        }
    }
}

#[test]
fn other_hosts_and_origins_are_refused_on_every_route() {
    let cluster = Cluster::start("--http-hosts store.example", &[""]);
    let other_port = format!("http://{}:1", cluster.http.ip());
    for route in [&OPEN[..], &FOR_CLIENTS, &FOR_OPERATORS[..3]].concat() {
        for (header, cause) in [
            (("host", "rebound.example"), "--http-hosts"),
            (("host", "localhost.rebound.example"), "--http-hosts"),
            (("origin", "http://other.example"), "may not use"),
            (("origin", &other_port), "may not use"),
            (("origin", "null"), "may not use"),
        ] {
            let answer = ask(cluster.http, route, &[JSON, header], BODY);
            assert_eq!(answer.status, 403, "{route} with {header:?}");
            assert!(answer.body.contains(cause), "{}", answer.body);
        }
    }
    assert!(!is_paused(&cluster));

    for host in ["localhost:7381", "[::1]:7381", "Store.Example"] {
        let origin = format!("https://{host}");
        let page = ask(
            cluster.http,
            "GET /",
            &[("host", host), ("origin", &origin)],
            "",
        );
        assert_eq!(page.status, 200, "{host}");
        let policy = page.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    }
}

#[test]
fn only_a_post_of_json_changes_anything() {
    let cluster = Cluster::start("", &[""]);
    let pause = |method, headers: &[_]| {
        ask(cluster.http, &format!("{method} /api/pause"), headers, "{}").status
    };
    assert_eq!(pause("GET", &[JSON]), 405);
    assert_eq!(pause("POST", &[("content-type", "text/plain")]), 415);
    assert_eq!(pause("POST", &[]), 415);
    assert!(!is_paused(&cluster));
    assert_eq!(pause("POST", &[JSON]), 200);
    assert!(is_paused(&cluster));

    let too_long = " ".repeat((1 << 20) + 1);
    let answer = ask(cluster.http, "POST /api/run", &[JSON], &too_long);
    assert_eq!(answer.status, 413);
}

#[test]
fn a_head_has_at_most_32_kib() {
    let cluster = Cluster::start("", &[]);
    for (length, status) in [(32_000, 200), (33_000, 431)] {
        let headers = [("padding", &*"x".repeat(length))];
        assert_eq!(ask(cluster.http, "GET /", &headers, "").status, status);
    }
}

#[test]
fn a_client_that_stops_sending_is_dropped() {
    let cluster = Cluster::start("", &[]);
    let no_body =
        "POST /api/run HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: 9\r\n\r\n";
    let stalled = [("", ""), ("GET / HT", ""), (no_body, "HTTP/1.1 408")];
    let stalled = stalled.map(|(sent, expected)| {
        let mut socket = TcpStream::connect(cluster.http).unwrap();
        socket.write_all(sent.as_bytes()).unwrap();
        (socket, expected)
    });
    assert_eq!(ask(cluster.http, "GET /healthz", &[], "").status, 200);
    for (mut socket, expected) in stalled {
        let (patience, mut answer) = (Duration::from_secs(90), String::new());
        socket.set_read_timeout(Some(patience)).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with(expected), "{answer}");
    }
}
