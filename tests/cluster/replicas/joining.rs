//! New replicas, right and wrong.

use std::fs;

use super::*;

#[test]
fn a_new_replica_catches_up_under_load() {
    let mut cluster = Cluster::start(PATIENT, &[LOG]);
    let value = "v".repeat(250);
    let sets = Vec::from_iter((0..3000).map(|key| format!("SET {key} {value}")));
    redis(&cluster, &sets.join("; "));
    under_load(cluster.resp, |go_on| {
        go_on();
        cluster.spawn_instance("b", &format!("--replica-of a {LOG}"));
        wait_for_sync(&cluster, "b");
        cluster.instance("a").kill();
        go_on();
    });
    assert_eq!(
        redis(&cluster, "DBSIZE; GET 2999"),
        format!(":3024; ${value}")
    );
}

#[test]
fn a_wrong_replica_of_is_named_and_costs_nothing() {
    let mut cluster = Cluster::start(PATIENT, &["", ""]);
    redis(&cluster, "SET on-a 1; SET on-b 2");
    cluster
        .spawn_instance("c", "--replica-of c")
        .wait()
        .failed(2, &["itself"]);

    cluster
        .spawn_instance("c", "--replica-of later")
        .wait_for_log("no instance is called so");
    assert_eq!(members(&cluster).len(), 2);

    cluster.sandbox.write("d/own", "precious");
    let refused = cluster.spawn_instance("d", "--replica-of a").wait();
    refused.failed(1, &["values of its own (1)"]);
    assert_eq!(
        fs::read(cluster.sandbox.path("d/own")).unwrap(),
        b"precious"
    );
    wait_until("it to be dropped", || member(&cluster, "d").is_null());

    cluster.instance("b").stop().ok();
    cluster
        .spawn_instance("b", "--replica-of a")
        .wait_for_log("--replica-of has no effect");
    cluster.wait_for_state("b", "up");
    assert_eq!(redis(&cluster, "MGET on-a on-b own"), "*[$1 $2 nil]");

    cluster.spawn_instance("later", "");
    wait_for_sync(&cluster, "c");
    assert_eq!(member(&cluster, "c")["shard"], "later");
}

#[test]
fn a_shard_outlives_its_founder_and_only_its_last_drain_moves_keys() {
    let mut cluster = pair(PATIENT, LOG);
    redis(&cluster, "SET k v");
    cluster.spawn_instance("c", "");
    cluster.wait_for_state("c", "up");
    assert_eq!(cluster.json("admin drain a")["keys"], 0);
    cluster.instance("a").wait().ok();
    cluster.restart_coordinator();
    assert_eq!(member(&cluster, "b")["shard"], "a");

    cluster.spawn_instance("d", "--replica-of a");
    wait_for_sync(&cluster, "d");
    cluster.instance("d").kill();
    cluster.wait_for_state("d", "down");
    assert_eq!(cluster.json("admin forget d")["keys"], 0);

    assert_eq!(cluster.json("admin drain b")["keys"], 1);
    assert_eq!(cluster.json("admin status k")["instance"], "c");
    assert_eq!(members(&cluster).len(), 1);
}

#[test]
fn writes_need_min_copies_and_reads_do_not() {
    let mut cluster = pair(&format!("{PATIENT} --min-copies 2"), "");
    assert_eq!(redis(&cluster, "SET k 1"), "+OK");
    cluster.instance("b").kill();
    cluster.wait_for_state("b", "down");
    for write in ["SET k 2", "SET new 2", "DEL k", "FLUSHALL"] {
        assert!(redis(&cluster, write).contains("too_few_copies"), "{write}");
    }
    assert_eq!(redis(&cluster, "GET k"), "$1");
    cluster.restart_instance("b");
    wait_for_sync(&cluster, "b");
    assert_eq!(redis(&cluster, "INCR k"), ":2");
}
