//! Limits refuse quickly, and greedy clients cost only themselves.

use std::{fs, io, net::TcpStream, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use redistinto_client::{Code, Error, Target};
use redistinto_proto::{
    dial::Connection,
    v1::{self, scripts_client::ScriptsClient, values_client::ValuesClient},
};
use tonic::transport::Endpoint;

use crate::harness::{Cluster, PATIENCE, Resp, missing, wait_until};

const LARGE: usize = 8 << 20;
const MEMORY_LIMIT: u64 = 512 << 20;
const WAIT: Duration = Duration::from_secs(600);

#[track_caller]
fn assert_busy<T>(outcome: Result<T, Error>, option: &str) {
    let error = outcome.err().expect("a refusal");
    assert!(
        error.code == Code::Busy && error.message.contains(option),
        "{error}"
    );
}

#[tokio::test]
async fn scripts_locks_and_waiters_are_refused_beyond_their_limits() {
    for (option, limit) in [("--max-scripts", 2), ("--max-locks", 2)] {
        let cluster = Cluster::start(&format!("{option} {limit}"), &[""]);
        let client = cluster.client().await;
        let first = client.lock("1", WAIT).await.unwrap();
        let _second = client.lock("2", WAIT).await.unwrap();
        assert_busy(client.lock("3", WAIT).await, option);
        cluster.script("GET 3").failed(1, &["busy", option]);
        first.release().await.unwrap();
        client.lock("3", WAIT).await.unwrap();
    }

    let cluster = Cluster::start("--max-waiters 1 --blocked-keys k", &[""]);
    cluster.sandbox.write("waiter.esi", "GET k");
    let mut waiter = cluster.spawn("run waiter.esi");
    cluster.wait_for_script("waiter.esi", "blocked");
    assert_busy(
        cluster.client().await.lock("k", WAIT).await,
        "--max-waiters",
    );
    cluster.ok("admin unblock k");
    waiter.finish().ok();
}

#[test]
fn connections_and_watches_are_refused_beyond_their_limits() {
    let cluster = Cluster::start("--max-connections 8 --max-tracked-keys 2", &[""]);
    let mut open = Vec::from_iter((0..8).map(|_| Resp::connect(cluster.resp)));
    open.iter_mut()
        .for_each(|c| assert_eq!(c.run("PING"), "+PONG"));
    let refusal = Resp::connect(cluster.resp).run("PING");
    assert!(refusal.contains("busy") && refusal.contains("--max-connections"));
    assert!(open[0].run("WATCH a b c").contains("--max-tracked-keys"));
    open.pop();
    wait_until("room", || {
        Resp::connect(cluster.resp).run("PING") == "+PONG"
    });
}

#[test]
fn a_full_grpc_port_refuses_clients_and_admits_instances() {
    let mut cluster = Cluster::start("--max-connections 8", &[]);
    let mut idle = Vec::new();
    wait_until("the port to be full", || {
        idle.push(TcpStream::connect(cluster.grpc).unwrap());
        cluster.run("admin instances").code != Some(0)
    });
    // These take the place of any command's connection that was slow to end.
    idle.extend((0..8).map(|_| TcpStream::connect(cluster.grpc).unwrap()));
    cluster.spawn_instance("a", "");
    let mut connection = Resp::connect(cluster.resp);
    wait_until("the instance", || connection.run("SET k v") == "+OK");
    cluster
        .run("get k")
        .failed(1, &["busy", "--max-connections"]);

    // A later connection beyond the cap is closed, and the instance's are not.
    let mut surplus = TcpStream::connect(cluster.grpc).unwrap();
    surplus.set_read_timeout(Some(PATIENCE)).unwrap();
    io::copy(&mut surplus, &mut io::sink()).unwrap();
    assert_eq!(connection.run("GET k"), "$v");
    assert!(!cluster.coordinator.stderr().contains("instance is down"));
    drop(idle);
    wait_until("room", || cluster.run("get k").code == Some(0));
}

#[tokio::test]
async fn requests_and_replies_are_refused_beyond_their_size() {
    let cluster = Cluster::start("--max-request-size 1MiB --max-value-size 512KiB", &[""]);
    let (client, value) = (cluster.client().await, vec![1; 400 << 10]);
    client.set("k", &value).await.unwrap();
    assert_busy(client.get_many(["k"; 4]).await, "--max-request-size");
    let too_much = client.set_many([("k", &value); 4]).await.unwrap_err();
    assert!(
        too_much.message.contains("--max-request-size"),
        "{too_much}"
    );

    let mut connection = Resp::connect(cluster.resp);
    assert!(
        connection
            .run("MGET k k k k")
            .contains("--max-request-size")
    );
    // The refusal does not wait for the bytes that are announced.
    connection
        .send("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$400000000\r\n")
        .unwrap();
    assert_eq!(connection.read().unwrap().marker, '-');
    assert_eq!(client.get("k").await.unwrap().unwrap(), value);
}

/// A cluster with `large` and `small`. `None` where a process's peak memory cannot be read.
fn with_a_large_value() -> Option<Cluster> {
    if !cfg!(target_os = "linux") {
        missing("the /proc of Linux");
        return None;
    }
    let cluster = Cluster::start("--failure-timeout 30", &["--dump-interval 0"]);
    let mut connection = Resp::connect(cluster.resp);
    connection
        .call(&[b"SET", &b"large"[..], &vec![7; LARGE]])
        .unwrap();
    assert_eq!(
        connection.run("SET small 1; STRLEN large"),
        format!("+OK; :{LARGE}")
    );
    Some(cluster)
}

pub fn peak_memory(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse::<u64>()
        .unwrap()
        << 10
}

/// Small values are served throughout. Large ones may be refused, until the greedy are dropped.
fn assert_others_are_served(cluster: &mut Cluster, greed: &str) {
    let mut connection = Resp::connect(cluster.resp);
    let mut served = 0;
    wait_until("the large value", || {
        assert_eq!(connection.run("SET small 2; GET small"), "+OK; $2");
        let reply = connection.call(&["GET", "large"]).unwrap();
        assert!(reply.bytes.len() == LARGE || reply.to_string().contains("--max-queued-bytes"));
        served += usize::from(reply.bytes.len() == LARGE);
        served == 3
    });
    assert_eq!(cluster.ok("get small"), "2");
    let peaks = [cluster.coordinator.pid(), cluster.instance("a").pid()].map(peak_memory);
    println!(
        "{greed}: coordinator and instance peaked at {:?} MiB",
        peaks.map(|p| p >> 20)
    );
    assert!(
        peaks.iter().all(|peak| *peak < MEMORY_LIMIT),
        "{greed}: {peaks:?}"
    );
}

#[test]
fn resp_clients_that_never_read_cost_only_themselves() {
    for count in [1, 100] {
        let Some(mut cluster) = with_a_large_value() else {
            return;
        };
        let mut greedy = Vec::from_iter((0..count).map(|_| Resp::connect(cluster.resp)));
        for connection in &mut greedy {
            connection.send("GET large\r\n".repeat(1000)).unwrap();
            let _ = connection.socket().peek(&mut [0]);
        }
        assert_others_are_served(&mut cluster, &format!("{count} over RESP"));
    }
}

pub fn get_large() -> v1::Request {
    let get = v1::Operation {
        key: "large".into(),
        fencing_token: 0,
        action: Some(v1::operation::Action::Get(v1::Get::default())),
    };
    v1::Request {
        operations: vec![get],
    }
}

pub async fn connect(cluster: &Cluster) -> Connection {
    let target = Target::new(&cluster.addresses());
    target.find_leader(None).await.unwrap().connection
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_pipelines_that_are_never_read_cost_only_themselves() {
    for count in [1, 100] {
        let Some(mut cluster) = with_a_large_value() else {
            return;
        };
        let mut greedy = Vec::new();
        for _ in 0..count {
            let batch = v1::RequestBatch {
                requests: vec![get_large(); 1000],
            };
            let batches = stream::iter([batch]).chain(stream::pending());
            let mut values = ValuesClient::new(connect(&cluster).await);
            greedy.push(values.pipeline(batches).await.unwrap());
        }
        assert_others_are_served(&mut cluster, &format!("{count} gRPC pipelines"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_calls_that_are_never_read_cost_only_themselves() {
    let Some(mut cluster) = with_a_large_value() else {
        return;
    };
    let endpoint = Endpoint::from_shared(format!("http://{}", cluster.grpc)).unwrap();
    let endpoint = endpoint.initial_stream_window_size(1024);
    let mut grpc = tonic::client::Grpc::new(endpoint.connect().await.unwrap());
    let mut greedy = Vec::new();
    for _ in 0..1000 {
        grpc.ready().await.unwrap();
        // Called as a stream, it returns with the headers and leaves the body unread.
        let path = "/redistinto.v1.Values/Execute".parse().unwrap();
        let codec = tonic_prost::ProstCodec::<v1::Request, v1::Response>::default();
        let call = grpc.server_streaming(tonic::Request::new(get_large()), path, codec);
        greedy.push(call.await);
        assert!(peak_memory(cluster.coordinator.pid()) < MEMORY_LIMIT);
    }
    assert_others_are_served(&mut cluster, "1000 gRPC calls");
}

#[tokio::test(flavor = "multi_thread")]
async fn scripts_that_are_never_read_cost_only_themselves() {
    let Some(mut cluster) = with_a_large_value() else {
        return;
    };
    let (mut connection, mut greedy) = (Resp::connect(cluster.resp), Vec::new());
    // Each needs a key of its own to lock, and these fill the instance.
    for n in 0..14 {
        connection.run(&format!("SETRANGE {n} {} x", LARGE - 1));
    }
    for n in 0..100 {
        let get = v1::Statement {
            key: (n % 14).to_string().into(),
            ..Default::default()
        };
        let request = v1::RunRequest {
            open: Some(v1::Open::default()),
            statements: vec![get; 1000],
        };
        let mut scripts = ScriptsClient::new(connect(&cluster).await);
        greedy.push(
            scripts
                .run(stream::iter([request]).chain(stream::pending()))
                .await,
        );
    }
    assert_others_are_served(&mut cluster, "100 scripts");
}

#[tokio::test(flavor = "multi_thread")]
async fn many_large_writes_at_once_are_served_or_refused_within_the_memory_limit() {
    let Some(mut cluster) = with_a_large_value() else {
        return;
    };
    let set = v1::Set {
        value: vec![7; LARGE].into(),
        ..Default::default()
    };
    let mut request = get_large();
    request.operations[0].action = Some(v1::operation::Action::Set(set));
    let mut clients = Vec::new();
    for _ in 0..80 {
        clients.push(ValuesClient::new(connect(&cluster).await));
    }
    let outcomes = join_all(clients.iter_mut().map(|c| c.execute(request.clone()))).await;
    assert!(outcomes.iter().any(Result::is_ok));
    for refusal in outcomes.into_iter().filter(Result::is_err) {
        assert_busy(refusal.map_err(Error::from), "--max-queued-bytes");
    }
    assert_others_are_served(&mut cluster, "80 large writes");
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_file_descriptors_is_survived() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let limit = |pid: u32, files| {
        let limit = Rlimit {
            current: Some(files),
            maximum: Some(64),
        };
        prlimit(Pid::from_raw(pid as i32), Resource::Nofile, limit).unwrap();
    };
    let mut cluster = Cluster::start("", &["--dump-interval 0"]);
    let mut early = Resp::connect(cluster.resp);
    assert_eq!(early.run("SET k v"), "+OK");
    limit(cluster.coordinator.pid(), 64);
    let flood = Vec::from_iter((0..100).map(|_| TcpStream::connect(cluster.resp).unwrap()));
    cluster.coordinator.wait_for_log("Too many open files");
    assert_eq!(early.run("GET k"), "$v");
    drop(flood);
    assert_eq!(cluster.ok("get k"), "v");

    limit(cluster.instance("a").pid(), 3);
    cluster
        .run("admin dump")
        .failed(1, &["disk_error", "Too many open files"]);
    assert_eq!(early.run("GET k"), "$v");
    limit(cluster.instance("a").pid(), 64);
    cluster.ok("admin dump");
    assert_eq!(fs::read(cluster.sandbox.path("a/k")).unwrap(), b"v");
}
