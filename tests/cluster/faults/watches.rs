//! WATCH fails for exactly the changes ordered between it and EXEC, whatever their cause.

use redistinto_proto::unix_millis;

use super::{NO_INTERVAL, PATIENT, wait_past};
use crate::harness::{Cluster, Resp};

#[test]
fn an_expiry_before_watch_does_not_stop_the_transaction() {
    let cluster = Cluster::start(PATIENT, &[NO_INTERVAL]);
    let mut connection = Resp::connect(cluster.resp);
    for _ in 0..20 {
        assert_eq!(connection.run("SET k 1 PX 5"), "+OK");
        wait_past(unix_millis() + 5);
        assert_eq!(connection.run("WATCH k"), "+OK");
        assert_eq!(
            connection.run("MULTI; SET k 2; EXEC"),
            "+OK; +QUEUED; *[+OK]"
        );
    }
}

/// Watches `k`, the one value that `a` has room for, and then freezes `a`, so that EXEC arrives
/// before any report of what `change` and the commands that it gives have done.
fn assert_stops_the_transaction(set: &str, change: impl FnOnce() -> &'static str) {
    let options = "--entries 1 --distribution ke --failure-timeout 60";
    let mut cluster = Cluster::start(options, &[NO_INTERVAL; 2]);
    let mut connection = Resp::connect(cluster.resp);
    assert_eq!(connection.run(set), "+OK");
    assert_eq!(connection.run("WATCH k"), "+OK");
    cluster.instance("a").freeze();
    let commands = format!("{}\r\nMULTI\r\nSET z ran\r\nEXEC\r\n", change());
    connection.send(commands).unwrap();
    // The coordinator has had time to read those when it has answered another client.
    cluster.ok("admin scripts");
    cluster.instance("a").thaw();
    let replies = [(); 4].map(|()| connection.read().unwrap().to_string());
    assert_eq!(replies[1..], ["+OK", "+QUEUED", "nil"]);
    assert_eq!(connection.run("MGET k z"), "*[nil nil]");
}

#[test]
fn a_replacement_counts_before_it_is_reported() {
    assert_stops_the_transaction("SET k v", || "SET another v");
}

#[test]
fn a_flush_counts_before_it_is_reported() {
    assert_stops_the_transaction("SET k v", || "FLUSHALL");
}

#[test]
fn an_expiry_counts_before_it_is_reported() {
    let expire = || {
        wait_past(unix_millis() + 1000);
        "PING"
    };
    assert_stops_the_transaction("SET k v PX 1000", expire);
}

#[test]
fn a_transaction_that_is_aborted_at_a_gate_leaves_no_place_there() {
    let mut cluster = Cluster::start("--distribution ke --failure-timeout 60", &[NO_INTERVAL; 2]);
    let [mut slow, mut aborted, mut other] = [(); 3].map(|()| Resp::connect(cluster.resp));
    let increment = |key| ["EVAL", "return redis.call('INCR', KEYS[1])", "1", key];
    assert_eq!(aborted.run("MSET k 0 z 0; WATCH z"), "+OK; +OK");
    cluster.instance("a").freeze();
    slow.send(Resp::encode(&increment("k"))).unwrap();
    cluster.ok("admin scripts");
    assert_eq!(aborted.run("MULTI; SET k 9"), "+OK; +QUEUED");
    aborted.send("EXEC\r\n").unwrap();
    cluster.ok("admin scripts");
    assert_eq!(other.run("INCR z"), ":1");
    assert_eq!(aborted.read().unwrap().to_string(), "nil");

    // In the place that it had, this would wait for `k`, and then run with `z` open to others.
    assert_eq!(aborted.call(&increment("z")).unwrap().to_string(), ":2");
    cluster.instance("a").thaw();
    assert_eq!(slow.read().unwrap().to_string(), ":1");
}
