//! Requests as they come over the wire: inline, split, pipelined and malformed.

use std::net::Shutdown;

use crate::harness::{Cluster, Resp};

#[test]
fn an_excess_gets_an_error_at_once_and_ends_only_its_connection() {
    let cluster = Cluster::start("--max-value-size 1MiB", &[""]);
    let long_line = "a".repeat(70_000);
    for (input, cause) in [
        (
            "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n",
            "--max-value-size",
        ),
        ("*1048577\r\n", "invalid multibulk length"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("*1\r\n$x\r\n", "invalid bulk length"),
        (&long_line, "too big inline request"),
        ("SET k \"v\r\n", "unbalanced quotes"),
    ] {
        let mut client = Resp::connect(cluster.resp);
        client.send(format!("SET before 1\r\n{input}")).unwrap();
        assert_eq!(client.read().unwrap().to_string(), "+OK");
        let error = client.read().unwrap().to_string();
        assert!(
            error.starts_with("-ERR Protocol error") && error.contains(cause),
            "{error}"
        );
        assert!(client.is_closed());
    }
}

#[test]
fn inline_split_and_half_closed_input_is_all_answered() {
    let cluster = Cluster::start("", &["", ""]);
    let mut client = Resp::connect(cluster.resp);
    let input =
        "set k \"a b\"\n\r\n*0\r\nNOPE x\r\n*2\r\n$3\r\nget\r\n$1\r\nk\r\nPING\r\n*2\r\n$3\r\nget";
    input.bytes().for_each(|byte| client.send([byte]).unwrap());
    client.socket().shutdown(Shutdown::Write).unwrap();
    let unknown = "-ERR unknown command 'NOPE', with args beginning with: 'x' ";
    for expected in ["+OK", unknown, "$a b", "+PONG"] {
        assert_eq!(client.read().unwrap().to_string(), expected);
    }
    assert!(client.is_closed());

    let mut client = Resp::connect(cluster.resp);
    client.send("GET k\r\nQUIT\r\nDEL k\r\n").unwrap();
    assert_eq!(
        [(); 2].map(|()| client.read().unwrap().to_string()),
        ["$a b", "+OK"]
    );
    assert!(client.is_closed());
    assert_eq!(cluster.ok("get k").trim_end(), "a b");
}

#[test]
fn a_long_pipeline_that_is_sent_before_any_reply_is_read_keeps_its_order() {
    let cluster = Cluster::start("", &["--dump-interval 0"; 3]);
    let mut client = Resp::connect(cluster.resp);
    let value = |n: usize| format!("{n:0600}");
    let mut requests = Vec::new();
    for n in 0..30_000 {
        let key = format!("key{}", n % 1000);
        requests.extend(Resp::encode(&["SET", &key, &value(n)]));
        requests.extend(Resp::encode(&["GET", &key]));
    }
    client.send(requests).unwrap();
    for n in 0..30_000 {
        assert_eq!(client.read().unwrap().bytes, b"OK");
        assert_eq!(client.read().unwrap().bytes, value(n).as_bytes());
    }
}

#[test]
fn the_largest_value_goes_in_and_out() {
    let cluster = Cluster::start("", &["--dump-interval 0"]);
    let mut client = Resp::connect(cluster.resp);
    let value: Vec<u8> = (0..16 << 20).map(|n: u32| (n % 251) as u8).collect();
    assert_eq!(
        client.call(&[b"SET", &b"big"[..], &value]).unwrap().bytes,
        b"OK"
    );
    assert!(client.call(&["GET", "big"]).unwrap().bytes == value);
    assert!(client.run("APPEND big x").contains("--max-value-size"));
    assert_eq!(client.run("STRLEN big"), ":16777216");
}

#[test]
fn what_looks_like_http_is_dropped() {
    let cluster = Cluster::start("", &[""]);
    for head in [
        "POST / HTTP/1.1\r\nHost: x",
        "GET /k HTTP/1.1\r\nHost: x",
        "Host: x",
    ] {
        let mut client = Resp::connect(cluster.resp);
        client.send(format!("{head}\r\n\r\nSET k v\r\n")).unwrap();
        assert!(client.is_closed(), "{head}");
    }
    assert_eq!(Resp::connect(cluster.resp).run("DBSIZE"), ":0");
}

#[test]
fn a_connection_goes_on_after_a_large_request_had_to_wait() {
    let mut cluster = Cluster::start("", &[""]);
    cluster.instance("a").kill();
    cluster.restart_coordinator();
    let clients = [2500, 3000, 4000].map(|keys| {
        let mut client = Resp::connect(cluster.resp);
        let keys = (0..keys).map(|n| format!("{n:024}"));
        let words: Vec<_> = ["EXISTS".to_string()].into_iter().chain(keys).collect();
        client.send(Resp::encode(&words)).unwrap();
        client
    });
    for mut client in clients {
        assert_eq!(client.read().unwrap().to_string(), ":0");
        assert_eq!(client.run("PING"), "+PONG");
    }
}
