//! New replicas, right and wrong.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use super::*;
use crate::harness::Sandbox;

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

#[test]
fn a_copy_that_has_more_than_its_restarted_shard_sets_it_aside() {
    for kind in ["", LOG] {
        let replica = "--replica-of a --persistence none";
        let mut cluster = Cluster::start(PATIENT, &[kind, replica]);
        wait_for_sync(&cluster, "b");
        redis(&cluster, "SET k precious; SAVE");
        cluster.instance("a").stop().ok();
        assert_eq!(redis(&cluster, "SET later 1"), "+OK");
        cluster.instance("b").stop().ok();
        cluster.restart_instance("b");
        cluster.coordinator.kill();
        cluster.respawn_coordinator();
        cluster.spawn_instance("a", kind);
        wait_for_sync(&cluster, "a");
        assert_eq!(member(&cluster, "a")["set_aside"], 1);
        cluster.ok("admin recover a");
        assert_eq!(redis(&cluster, "MGET k later"), "*[$precious nil]");
    }
}

#[test]
fn a_forced_promotion_costs_other_shards_nothing() {
    let mut cluster = pair("--failure-timeout 1 --entries 8192", LOG);
    redis(&cluster, "MSET 1 old 2 old");
    cluster.instance("b").freeze();
    wait_until("b to leave", || member(&cluster, "b")["in_sync"] == false);
    cluster.spawn_instance("z", LOG);
    cluster.wait_for_state("z", "up");
    assert_eq!(cluster.json("admin rebalance")["moved"], 1);
    redis(&cluster, "MSET 1 new 2 new; SAVE");
    cluster.instance("a").kill();
    cluster.instance("z").stop().ok();
    cluster.restart_instance("z");
    cluster.instance("b").thaw();
    cluster.coordinator.wait_for_log("a is not running");
    cluster.ok("admin promote --force b");
    let values = redis(&cluster, "MGET 1 2");
    assert!(values.contains("new") && values.contains("old"), "{values}");
}

#[test]
fn a_drain_keeps_min_copies_and_a_shards_name_joins_no_other() {
    let mut cluster = pair(&format!("{PATIENT} --min-copies 2"), "");
    cluster.run("admin drain a").failed(1, &["too_few_copies"]);
    cluster.spawn_instance("c", "--replica-of a");
    cluster.spawn_instance("z", "");
    wait_for_sync(&cluster, "c");
    cluster.wait_for_state("z", "up");
    cluster.ok("admin drain a");
    cluster.instance("a").wait().ok();
    let refused = cluster.spawn_instance("a", "--replica-of z").wait();
    refused.failed(1, &["another --name"]);
}

#[test]
fn a_drained_replica_stays_until_the_roster_without_it_is_saved() {
    let Some(sandbox) = Sandbox::unprivileged() else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "--failure-timeout 2", &["", "--replica-of a"]);
    wait_for_sync(&cluster, "b");
    let data = cluster.sandbox.path("data");
    let set_mode = |mode| fs::set_permissions(&data, Permissions::from_mode(mode)).unwrap();
    set_mode(0o500);
    let drain = cluster.run("admin drain b");
    set_mode(0o700);
    drain.exited(1);
    assert!(cluster.instance("b").is_running());
}
