//! All memory that clients cause is charged to `--max-queued-bytes`, and none of them hangs.

use std::{
    io::Write,
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream};
use redistinto_client::{Code, Error};
use redistinto_proto::v1::{self, values_client::ValuesClient};

use crate::{
    harness::{Cluster, PATIENCE, Resp, Sandbox, missing, wait_until},
    overload::{connect, get_large, peak_memory},
};

const OPTION: &str = "--max-queued-bytes";

/// A cluster with a budget of 16 MiB, which is checked against its bound when this is dropped.
struct Tight {
    cluster: Cluster,
    idle: u64,
}

impl Tight {
    fn start(instances: usize) -> Option<Self> {
        if !cfg!(target_os = "linux") {
            missing("the /proc of Linux");
            return None;
        }
        let options = format!("{OPTION} 16MiB --failure-timeout 60");
        let cluster = Cluster::start(&options, &vec!["--dump-interval 0"; instances]);
        let idle = peak_memory(cluster.coordinator.pid());
        Some(Self { cluster, idle })
    }

    fn resp(&self) -> Resp {
        Resp::connect(self.cluster.resp)
    }

    /// Each sends these bytes, or as many as it can, and then stays silent.
    fn flood(address: std::net::SocketAddr, clients: usize, bytes: &[u8]) -> Vec<TcpStream> {
        let send = |_| {
            let mut client = TcpStream::connect(address).unwrap();
            let _ = client.write_all(bytes);
            client
        };
        (0..clients).map(send).collect()
    }
}

impl Drop for Tight {
    fn drop(&mut self) {
        if !thread::panicking() {
            wait_until("service", || self.resp().run("SET small 1") == "+OK");
            let more = (peak_memory(self.cluster.coordinator.pid()) - self.idle) >> 20;
            println!("{:?}: {more} MiB above idle", thread::current().name());
            assert!(more < 64, "{more} MiB above idle");
        }
    }
}

fn set_and_get(pairs: usize) -> Vec<u8> {
    let set = Resp::encode(&["SET", "k", &"x".repeat(100_000)]);
    [set, Resp::encode(&["GET", "k"])].concat().repeat(pairs)
}

fn replies(client: &mut Resp, count: usize) -> Vec<String> {
    let short = |reply: String| reply.chars().take(200).collect();
    (0..count)
        .map(|_| short(client.read().unwrap().to_string()))
        .collect()
}

#[test]
fn a_pipeline_that_is_written_whole_completes() {
    let cluster = Cluster::start("", &["--dump-interval 0"]);
    let mut client = Resp::connect(cluster.resp);
    client.socket().set_write_timeout(Some(PATIENCE)).unwrap();
    client.send(set_and_get(1000)).unwrap();
    for pair in replies(&mut client, 2000).chunks(2) {
        assert!(pair[0] == "+OK" && pair[1].starts_with("$xxx"), "{pair:?}");
    }
}

#[test]
fn past_the_budget_such_a_pipeline_is_refused_and_no_transaction_is_torn() {
    let Some(tight) = Tight::start(1) else { return };
    let mut client = tight.resp();
    client.socket().set_write_timeout(Some(PATIENCE)).unwrap();
    client
        .send([&set_and_get(1000)[..], b"MULTI\r\n", &set_and_get(200)].concat())
        .unwrap();
    let replies = replies(&mut client, 2401);
    assert_eq!(replies[0], "+OK");
    assert!(
        replies
            .iter()
            .all(|it| !it.starts_with('-') || it.contains(OPTION))
    );
    assert!(replies[2000].contains(OPTION));
    assert!(
        client
            .run("SET torn 1; EXEC; GET torn")
            .ends_with("previous errors.; nil")
    );
}

/// Leaves more of a reply unread than the sockets take, though not so much that no request runs.
fn back_up_output(client: &mut Resp) {
    client
        .call(&["SET", "large", &"x".repeat(5 << 20)])
        .unwrap();
    client.send("GET large\r\n").unwrap();
    client.socket().peek(&mut [0]).unwrap();
}

fn more_than_the_budget() -> Vec<u8> {
    Resp::encode(&["SET", "k", &"x".repeat(10_000)]).repeat(3000)
}

#[test]
fn a_transaction_that_is_refused_unread_does_not_end_an_earlier_ones_watch() {
    let Some(mut tight) = Tight::start(2) else {
        return;
    };
    let [mut client, mut slow] = [tight.resp(), tight.resp()];
    assert_eq!(client.run("SET frozen 0; WATCH watched"), "+OK; +OK");
    back_up_output(&mut client);
    tight.cluster.instance("a").freeze();
    let set = "return redis.call('SET', KEYS[1], ARGV[1])";
    slow.send(Resp::encode(&[
        "EVAL", set, "2", "watched", "frozen", "theirs",
    ]))
    .unwrap();
    tight.cluster.ok("admin scripts");
    let script = Resp::encode(&["EVAL", set, "1", "watched", "mine"]);
    client
        .send([b"MULTI\r\n", &script[..], b"EXEC\r\nMULTI\r\nEXEC\r\n"].concat())
        .unwrap();
    // This times out unless the coordinator refuses the requests, and so reads them all.
    client
        .socket()
        .set_write_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    let _ = client.send(more_than_the_budget());
    tight.cluster.instance("a").thaw();
    assert_eq!(replies(&mut client, 4)[1..], ["+OK", "+QUEUED", "nil"]);
    assert_eq!(slow.read().unwrap().to_string(), "+OK");
    drop(client);
}

#[test]
fn a_wait_that_is_refused_leaves_the_next_its_whole_time() {
    let Some(tight) = Tight::start(1) else { return };
    let mut client = tight.resp();
    back_up_output(&mut client);
    client
        .send([b"WAIT 1 0\r\n", &more_than_the_budget()[..]].concat())
        .unwrap();
    replies(&mut client, 3002);
    let began = Instant::now();
    assert_eq!(client.run("WAIT 1 300"), ":0");
    assert!(began.elapsed() >= Duration::from_millis(290));
}

#[test]
fn the_requests_of_a_client_that_has_closed_are_applied() {
    let cluster = Cluster::start("", &[""]);
    let mut client = Resp::connect(cluster.resp);
    for round in 1..=5 {
        let set = |n| Resp::encode(&["SET", &format!("{round}:{n}"), "v"]);
        let requests = Vec::from_iter((0..900).map(|n| [set(n), b"PING\r\n".into()].concat()));
        Resp::connect(cluster.resp).send(requests.concat()).unwrap();
        wait_until("all the keys", || {
            client.run("DBSIZE") == format!(":{}", round * 900)
        });
    }
}

#[test]
fn small_input_that_would_take_much_memory_is_refused() {
    let Some(tight) = Tight::start(1) else { return };
    let mut client = tight.resp();
    client
        .send(format!(
            "MULTI\r\n{}EXEC\r\n",
            "COMMAND\r\n".repeat(100_000)
        ))
        .unwrap();
    let exec = replies(&mut client, 100_002).pop().unwrap();
    assert!(exec.contains("busy") && exec.contains(OPTION), "{exec}");
    client.run("SETRANGE k 4000 x");
    for (command, keys) in [("EXISTS", 1_000_000), ("MGET", 100_000), ("WATCH", 100_000)] {
        let reply = client.call(&[vec![command], vec!["k"; keys]].concat());
        assert!(reply.unwrap().to_string().contains(OPTION), "{command}");
    }
    let locks = String::from_iter((0..100_000).map(|n| format!("GET {n}\n")));
    tight
        .cluster
        .spawn("run --quiet -")
        .send(locks)
        .finish()
        .failed(1, &[OPTION]);
}

#[test]
fn a_gated_transaction_has_the_same_limit_on_its_replies() {
    let Some(tight) = Tight::start(1) else { return };
    let (mut client, commands) = (tight.resp(), "COMMAND\r\n".repeat(25_000));
    client
        .send(format!("MULTI\r\nRENAME a b\r\n{commands}EXEC\r\n"))
        .unwrap();
    let exec = replies(&mut client, 25_003).pop().unwrap();
    assert!(exec.contains(OPTION), "{exec}");
    assert_eq!(client.run("PING"), "+PONG");
}

#[test]
fn scripts_are_charged_while_they_run_and_for_their_replies() {
    let Some(tight) = Tight::start(1) else { return };
    let eval = |script| Resp::encode(&["EVAL", script, "0"]);
    let hog = "local s, t = ('x'):rep(100):rep(1000), {} for i = 1, 600 do t[i] = s .. i end";
    let large = "local s, t = ('x'):rep(100):rep(1000), {} for i = 1, 60 do t[i] = s end return t";
    let errors = "local s = ('x'):rep(100):rep(1000) local kept = s:rep(15) for i = 1, 1000 do \
                  pcall(string.gsub, 'a', 'a', function() error(s, 0) end) end return 1";
    let mut client = tight.resp();
    client.send(eval(errors)).unwrap();
    assert_eq!(replies(&mut client, 1), [":1"]);
    for mut client in Vec::from_iter((0..16).map(|_| {
        let mut client = tight.resp();
        client.send(eval(hog)).map(|()| client).unwrap()
    })) {
        assert!(replies(&mut client, 1)[0].contains(OPTION));
    }
    let mut unread = Vec::new();
    for _ in 0..20 {
        let client = Tight::flood(tight.cluster.resp, 1, &eval(large)).remove(0);
        let mut marker = [0];
        client.peek(&mut marker).unwrap();
        unread.push((marker, client));
    }
    assert_eq!(unread[0].0, *b"*");
    assert!(unread.iter().any(|(marker, _)| marker == b"-"));
}

#[test]
fn replies_that_need_no_instance_are_refused_too() {
    let Some(tight) = Tight::start(1) else { return };
    let (name, mut asking) = ("n".repeat(1000), tight.resp());
    let _named = Vec::from_iter((0..100).map(|_| {
        let mut client = tight.resp();
        client.run(&format!("CLIENT SETNAME {name}"));
        client
    }));
    assert!(asking.run("CLIENT LIST").contains(&name));
    tight.resp().run("SETRANGE large 16770000 x");
    let greedy = Tight::flood(tight.cluster.resp, 1, b"GET large\r\n");
    greedy[0].peek(&mut [0]).unwrap();
    assert!(asking.run("CLIENT LIST").contains(OPTION));
}

#[test]
fn a_wait_ends_when_the_requests_behind_it_fill_the_budget() {
    let Some(tight) = Tight::start(1) else { return };
    let mut client = tight.resp();
    client.socket().set_write_timeout(Some(PATIENCE)).unwrap();
    let sets = Resp::encode(&["SET", "k", &"x".repeat(10_000)]).repeat(4000);
    client.send([b"WAIT 1 0\r\n", &sets[..]].concat()).unwrap();
    assert_eq!(replies(&mut client, 2), [":0", "+OK"]);
    drop(client);
    wait_until("room for a large value", || {
        let reply = tight.resp().call(&["SET", "k", &"x".repeat(4 << 20)]);
        reply.is_ok_and(|reply| reply.marker == '+')
    });
}

#[test]
fn a_listing_is_refused_by_how_many_keys_match() {
    let Some(tight) = Tight::start(3) else { return };
    let mut client = tight.resp();
    for page in 0..100 {
        let pairs = (0..4000).flat_map(|n| [format!("k{page:02}:{n:020}"), "v".into()]);
        let words = Vec::from_iter(["MSET".into()].into_iter().chain(pairs));
        let words = Vec::from_iter(words.iter().map(String::as_str));
        assert_eq!(client.call(&words).unwrap().to_string(), "+OK");
    }
    for listing in ["KEYS *", "KEYS k*"] {
        assert!(client.run(listing).contains(OPTION), "{listing}");
    }
    assert_eq!(client.run("KEYS k07:*").matches("k07:").count(), 4000);
}

#[test]
fn operations_count_after_their_clients_have_gone() {
    let Some(mut tight) = Tight::start(6) else {
        return;
    };
    let names = ["a", "b", "c", "d", "e", "f"];
    names
        .iter()
        .for_each(|name| tight.cluster.instance(name).freeze());
    for n in 0..2500 {
        let set = Resp::encode(&["SET", &(n % 60).to_string(), &"x".repeat(50_000)]);
        let _ = tight.resp().send(set);
    }
    assert_eq!(tight.resp().run("PING"), "+PONG");
    names
        .iter()
        .for_each(|name| tight.cluster.instance(name).thaw());
}

#[test]
fn the_largest_value_can_be_read_and_leaves_room_for_small_ones() {
    let Some(tight) = Tight::start(1) else { return };
    tight.resp().run("SETRANGE large 16000000 x");
    let greedy = Tight::flood(tight.cluster.resp, 30, &b"GET large\r\n".repeat(3));
    let is_served = |client: &&TcpStream| {
        let mut marker = [0];
        client.peek(&mut marker).is_ok() && marker == *b"$"
    };
    assert_eq!(greedy.iter().filter(is_served).count(), 1);
    assert_eq!(tight.resp().run("SET small 2; GET small"), "+OK; $2");
}

#[test]
fn unfinished_requests_of_many_clients_make_way() {
    let Some(tight) = Tight::start(1) else { return };
    let request = Resp::encode(&["SET", "k", &"x".repeat(200_000)]);
    let _resp = Tight::flood(tight.cluster.resp, 400, &request[..190_000]);
    let head =
        "POST /api/run HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: 1000000";
    let post = format!("{head}\r\n\r\n{}", " ".repeat(900_000));
    let _http = Tight::flood(tight.cluster.http, 100, post.as_bytes());
    assert_eq!(tight.resp().run("SET small 2; GET small"), "+OK; $2");
    wait_until("room for a large value", || {
        let reply = tight.resp().call(&["SET", "k", &"x".repeat(4 << 20)]);
        reply.is_ok_and(|reply| reply.marker == '+')
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_keep_no_buffer_of_their_largest_message() {
    let Some(tight) = Tight::start(3) else { return };
    let (mut clients, value) = (Vec::new(), vec![7; 8 << 20]);
    for n in 0..9 {
        let (client, key) = (tight.cluster.client().await, (n % 3).to_string());
        client.set(&key, &value).await.unwrap();
        assert_eq!(client.get(&key).await.unwrap().unwrap(), value);
        clients.push(client);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_messages_and_windows_are_charged() {
    let Some(tight) = Tight::start(1) else { return };
    let mut many = get_large();
    many.operations = vec![many.operations[0].clone(); 700_000];
    let refusal = ValuesClient::new(connect(&tight.cluster).await)
        .execute(many)
        .await;
    let refusal = Error::from(refusal.unwrap_err());
    assert!(refusal.code == Code::Busy && refusal.message.contains(OPTION));

    tight.resp().run("SETRANGE large 100000 x");
    let mut set = get_large();
    set.operations[0].action = Some(v1::operation::Action::Set(v1::Set {
        value: vec![7; 30_000].into(),
        condition: v1::set::Condition::IfMissing.into(),
        ..Default::default()
    }));
    let batch = v1::RequestBatch {
        requests: [vec![get_large(); 100], vec![set]].concat(),
    };
    let connections = join_all((0..100).map(|_| connect(&tight.cluster))).await;
    let _unread = join_all(connections.into_iter().map(async |connection| {
        let batches = stream::repeat(batch.clone())
            .take(40)
            .chain(stream::pending());
        ValuesClient::new(connection).pipeline(batches).await
    }))
    .await;
    // One is dropped only while others are being refused.
    let large = "x".repeat(1 << 20);
    wait_until("a client to be dropped", || {
        let _ = tight.resp().call(&["SET", "k", &large]);
        (tight.cluster.coordinator.stderr()).contains("dropping a client")
    });
}

#[test]
fn idle_clients_leave_descriptors_for_instances_and_files() {
    let sandbox = Sandbox::new();
    let binary = env!("CARGO_BIN_EXE_redistinto");
    let script = format!(
        "-c 'ulimit -n 256; exec {binary} coordinator --supervised --json --listen 127.0.0.1:0 \
         --resp-listen 127.0.0.1:0'"
    );
    let mut coordinator = sandbox.start(&mut sandbox.program("sh", &script));
    let report = coordinator.first_report();
    let [grpc, resp] = ["grpc", "resp"].map(|port| report[port].as_str().unwrap());
    coordinator.wait_for_log("--max-connections is lowered");
    let instance = format!("instance --supervised --name a --mount a --coordinator {grpc}");
    let (mut first, mut client) = (
        sandbox.spawn(&instance),
        Resp::connect(resp.parse().unwrap()),
    );
    wait_until("the instance", || client.run("SET k v") == "+OK");

    let _idle = [resp, grpc].map(|port| Tight::flood(port.parse().unwrap(), 300, b""));
    let refusal = Resp::connect(resp.parse().unwrap()).read().unwrap();
    assert!(refusal.to_string().contains("--max-connections"));
    first.stop().ok();
    wait_until("a recorded delete", || client.run("DEL k") == ":1");
    let _second = sandbox.spawn(&instance);
    wait_until("the instance", || client.run("SET other v") == "+OK");
    assert_eq!(client.run("GET k"), "nil");
    assert!(!coordinator.stderr().contains("Too many open files"));
}

#[test]
fn idle_clients_leave_descriptors_to_the_instances_of_one_process() {
    let (sandbox, binary) = (Sandbox::new(), env!("CARGO_BIN_EXE_redistinto"));
    let script = format!(
        "-c 'ulimit -n 600; exec {binary} up --in-process --json --listen :0 --resp-listen :0 \
         --http-listen off --persistence log --instances 36 --entries 64'"
    );
    let mut up = sandbox.start(&mut sandbox.program("sh", &script));
    let resp = up.first_report()["resp"].as_str().unwrap().parse().unwrap();
    let (mut client, _idle) = (Resp::connect(resp), Tight::flood(resp, 600, b""));
    let refusal = Resp::connect(resp).read().unwrap();
    assert!(refusal.to_string().contains("--max-connections"));
    let pairs = String::from_iter((0..36).map(|key| format!(" {key} v")));
    assert_eq!(client.run(&format!("MSET{pairs}; SAVE")), "+OK; +OK");
}
