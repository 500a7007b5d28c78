//! A record of missed writes touches only what came before the instance returned, and no less.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use super::{NO_INTERVAL, QUICK, assert_on, crash, for_each, redis, stop};
use crate::harness::{Cluster, Etcd, LateCall, Machine, Sandbox, wait_until};

#[test]
fn a_flush_whose_record_cannot_be_removed_spares_later_writes() {
    let Some(sandbox) = Sandbox::unprivileged() else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "--entries 1024", &[NO_INTERVAL]);
    let data = cluster.sandbox.path("data");
    let set_mode = |mode| fs::set_permissions(&data, Permissions::from_mode(mode)).unwrap();
    assert_eq!(redis(&cluster, "SET flushed v; SAVE"), "+OK; +OK");
    stop(&mut cluster, "a");
    assert_eq!(redis(&cluster, "FLUSHALL"), "+OK");
    set_mode(0o500);
    cluster.restart_instance("a");
    // It may refuse them, but must keep what it accepts.
    let replies = Vec::from_iter((0..100).map(|n| redis(&cluster, &format!("SET {n} {n}"))));
    let saved = redis(&cluster, "SAVE");
    cluster.coordinator.kill();
    set_mode(0o700);

    cluster.restart_coordinator();
    for (n, reply) in replies.iter().enumerate() {
        if reply == "+OK" {
            assert_eq!(redis(&cluster, &format!("GET {n}")), format!("${n}"));
            assert!(saved != "+OK" || cluster.sandbox.path(format!("a/{n}")).exists());
        } else {
            assert!(reply.contains("Permission denied"), "{reply}");
        }
    }
    assert_eq!(redis(&cluster, "GET flushed; SET k v"), "nil; +OK");
}

#[test]
fn an_etcd_transaction_that_timed_out_cannot_undo_a_later_one() {
    let Some(etcd) = Etcd::start() else { return };
    let proxy = LateCall::to(etcd.url.trim_start_matches("http://").parse().unwrap());
    let options = format!("--etcd http://{} --entries 64", proxy.address);
    let mut cluster = Cluster::start(&options, &[NO_INTERVAL]);
    assert_eq!(redis(&cluster, "MSET first v k v kept v; SAVE"), "+OK; +OK");
    stop(&mut cluster, "a");
    assert_eq!(redis(&cluster, "DEL first"), ":1");

    // The next call about the record is the one that deletes it.
    proxy.hold("absence/");
    cluster.restart_instance("a");
    proxy.wait_for_retry();
    stop(&mut cluster, "a");
    wait_until("a delete", || redis(&cluster, "DEL k").starts_with(':'));
    proxy.deliver();

    cluster.coordinator.stop().ok();
    cluster.spawn_instance("a", NO_INTERVAL);
    cluster.restart_coordinator();
    assert_eq!(redis(&cluster, "MGET first k kept"), "*[nil nil $v]");
}

#[test]
fn traffic_on_other_keys_costs_a_cleanly_stopped_instance_nothing() {
    let options = "--entries 1024 --max-absence-keys 200";
    let mut cluster = Cluster::start(options, &[NO_INTERVAL; 2]);
    redis(&cluster, &for_each(101, |n| format!("SET {n} {n}")));
    assert_eq!(redis(&cluster, "SAVE"), "+OK");
    assert_on(&cluster, "100", "a");
    stop(&mut cluster, "a");
    redis(&cluster, &for_each(2000, |n| format!("DEL never-{n}")));
    redis(&cluster, &for_each(300, |n| format!("SET new-{n} v")));
    assert_eq!(redis(&cluster, "DEL 100"), ":1");

    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "DBSIZE; GET 100"), ":400; nil");
    assert_eq!(
        redis(&cluster, &for_each(100, |n| format!("GET {n}"))),
        for_each(100, |n| format!("${n}"))
    );
}

#[test]
fn a_cleanly_stopped_instance_keeps_its_keys_when_it_returns_under_traffic() {
    let options = "--entries 8192 --max-absence-keys 20";
    let mut cluster = Cluster::start(options, &[NO_INTERVAL; 2]);
    redis(&cluster, &for_each(2000, |n| format!("SET {n} old")));
    stop(&mut cluster, "a");
    redis(&cluster, &for_each(200, |n| format!("SET {n} new")));
    cluster.spawn_instance("a", NO_INTERVAL);
    let mut round = 0;
    wait_until("a's keys", || {
        round += 1;
        redis(&cluster, &for_each(100, |n| format!("DEL {round}-{n}")));
        !redis(&cluster, "GET 1998").contains("key_inaccessible")
    });
    assert_eq!(
        redis(&cluster, "DBSIZE; MGET 0 1998"),
        ":2000; *[$new $old]"
    );
}

#[test]
fn a_stop_is_clean_however_long_the_disk_takes() {
    let sandbox = Sandbox::new();
    let Some(machine) = Machine::of("a", &sandbox) else {
        return;
    };
    let options = "--failure-timeout 0.5 --entries 8192 --max-absence-keys 20";
    let mut cluster = Cluster::start_in(sandbox, options, &[NO_INTERVAL]);
    redis(
        &cluster,
        &for_each(300, |n| format!("SET {n} {}", "v".repeat(200))),
    );
    assert_eq!(redis(&cluster, "SAVE"), "+OK");
    // The files of values that have shrunk are outdated, and are written before it may stop.
    redis(&cluster, &for_each(300, |n| format!("SET {n} v")));
    machine.slow_disk();
    stop(&mut cluster, "a");
    machine.mend();
    redis(&cluster, &for_each(100, |n| format!("DEL never-{n}")));
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "DBSIZE"), ":300");
}

#[test]
fn a_deadline_in_the_past_deletes_a_key_of_an_instance_that_has_not_been_seen() {
    let mut cluster = Cluster::start("--failure-timeout 1 --entries 64", &[NO_INTERVAL; 2]);
    let commands = [
        "EXPIRE 0 0",
        "PEXPIRE 1 -5",
        "EXPIREAT 2 1",
        "PEXPIREAT 3 1 LT",
        "GETEX 4 PXAT 1",
        "SET 5 v EXAT 1",
    ];
    redis(
        &cluster,
        &for_each(7, |n| format!("SET {n} v; SET other-{n} v")),
    );
    assert_on(&cluster, "5", "a");
    stop(&mut cluster, "a");
    cluster.restart_coordinator();
    assert!(!redis(&cluster, &commands.join("; ")).contains("ERR"));
    cluster.restart_instance("a");
    assert_eq!(
        redis(&cluster, "MGET 0 1 2 3 4 5 6"),
        "*[nil nil nil nil nil nil $v]"
    );
}

#[test]
fn a_past_deadline_in_a_script_deletes_a_key_whose_instance_is_away() {
    let mut cluster = Cluster::start(QUICK, &[NO_INTERVAL]);
    redis(&cluster, "MSET down 1 set 1 expire 1 getex 1 kept 1; SAVE");
    cluster.spawn_instance("b", NO_INTERVAL);
    cluster.wait_for_state("b", "up");
    let run = |cluster: &Cluster, key: &str, call: &str| {
        let reply = redis(cluster, &format!("EVAL redis.call({call}) 1 {key}"));
        assert_eq!(reply, "nil");
    };
    crash(&mut cluster, "a");
    run(&cluster, "down", "'set','down',2,'pxat',1");
    cluster.restart_coordinator();
    run(&cluster, "set", "'set','set',2,'pxat',1");
    run(&cluster, "expire", "'expire','expire',0");
    run(&cluster, "getex", "'getex','getex','pxat',1");
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "KEYS *"), "*[$kept]");
}
