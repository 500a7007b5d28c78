//! What an instance comes back with.

use std::{fs, time::Instant};

use super::{LOG, member, metrics, redis, respawn, restart};
use crate::harness::{Cluster, wait_until};

#[test]
fn every_kind_of_change_comes_back_with_no_option_and_no_key_file() {
    let mut cluster = Cluster::start("--entries 6", &["--persistence log --sync 1h"]);
    redis(
        &cluster,
        "SET flushed v; FLUSHALL; SET replaced v; SET text ab; APPEND text cd",
    );
    redis(
        &cluster,
        "SETRANGE text 1 X; INCRBY n 7; SET later v; PEXPIREAT later 4102444800000",
    );
    cluster.ok("set pinned v --pin --ttl 1h");
    redis(
        &cluster,
        "PERSIST pinned; SET deleted v; SET last v; DEL deleted",
    );
    wait_until("the time since a sync", || {
        member(&cluster)["unsynced_ms"].as_u64() > Some(0)
    });
    assert!(metrics(&cluster).contains("instance_log_bytes{name=\"a\"}"));
    assert!(redis(&cluster, "INFO persistence").contains("aof_enabled:1"));

    restart(&mut cluster, "");
    assert_eq!(
        redis(
            &cluster,
            "MGET text n last; DBSIZE; PEXPIRETIME later; TTL pinned"
        ),
        "*[$aXcd $7 $v]; :5; :4102444800000; :-1"
    );
    assert_eq!(cluster.json("get pinned")["pinned"], true);
    assert_eq!(member(&cluster)["persistence"], "log");
    assert_eq!(fs::read_dir(cluster.sandbox.path("a")).unwrap().count(), 1);
}

#[test]
fn none_writes_no_value_and_refuses_a_mount_point_that_has_any() {
    let mut cluster = Cluster::start("", &["--persistence none"]);
    cluster.script("GET k\nSET k v\nSTORE k").ok();
    cluster.ok("admin dump");
    cluster.instance("a").stop().ok();
    for persistence in ["files", "log"] {
        restart(&mut cluster, &format!("--persistence {persistence}"));
        assert_eq!(redis(&cluster, "DBSIZE; SET k v; SAVE"), ":0; +OK; +OK");
        respawn(&mut cluster, "--persistence none");
        cluster.instance("a").wait().failed(1, &["has values"]);
        restart(&mut cluster, "");
        assert_eq!(redis(&cluster, "GETDEL k; SAVE"), "$v; +OK");
    }
    restart(&mut cluster, "--persistence none");
}

#[test]
fn values_that_no_longer_fit_keep_the_instance_out_until_it_may_shrink() {
    let mut cluster = Cluster::start("--entries 100", &[LOG]);
    redis(
        &cluster,
        &Vec::from_iter((0..100).map(|n| format!("SET {n} {n}"))).join("; "),
    );
    cluster.set_options("--entries 60");
    cluster.respawn_coordinator();
    cluster.instance("a").wait_for_log("--allow-shrink");
    wait_until("the coordinator to know", || {
        (member(&cluster)["failure"].as_str()).is_some_and(|it| it.contains("--entries 100"))
    });
    assert_eq!(member(&cluster)["state"], "down");
    assert!(cluster.ok("admin instances").contains("--entries 100"));

    restart(&mut cluster, "--allow-shrink");
    assert_eq!(redis(&cluster, "DBSIZE"), ":60");
    restart(&mut cluster, "");
    assert_eq!(member(&cluster)["set_aside"], 40);
    cluster.set_options("--entries 100");
    cluster.restart_coordinator();
    assert_eq!(cluster.json("admin recover a")["recovered"], 40);
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "DBSIZE; MGET 0 99"), ":100; *[$0 $99]");
}

#[test]
fn the_zeros_of_a_setrange_are_not_logged() {
    let mut cluster = Cluster::start("", &[LOG]);
    redis(&cluster, "SETRANGE k 1000000 end");
    restart(&mut cluster, "");
    assert_eq!(
        redis(&cluster, "STRLEN k; GETRANGE k -4 -1"),
        ":1000003; $\0end"
    );
    assert!(member(&cluster)["log_bytes"].as_u64().unwrap() < 1000);
}

#[test]
fn an_instance_whose_values_do_not_fit_says_what_they_need_and_is_not_waited_for() {
    let mut cluster = Cluster::start("--max-key-length 200", &[LOG; 2]);
    let long = "ñ".repeat(100);
    redis(&cluster, &format!("SET {long} 1; SET on-b 2"));
    cluster.set_options("--failure-timeout 2");
    cluster.respawn_coordinator();
    let began = Instant::now();
    cluster.instance("a").wait_for_log("--max-key-length 100.");
    cluster.wait_for_state("b", "up");
    assert_eq!(redis(&cluster, "GET on-b"), "$2");
    // One that loads is waited for ten times as long.
    assert!(began.elapsed().as_secs() < 18);
}

#[test]
fn a_log_that_fits_only_at_its_end_is_loaded_whole() {
    let mut cluster = Cluster::start("--max-memory 32MiB", &[LOG]);
    let value = "v".repeat(100_000);
    for key in 0..40 {
        redis(&cluster, &format!("SET {key} {value}; APPEND {key} {key}"));
    }
    let deletes = Vec::from_iter((0..35).map(|key| format!("DEL {key}")));
    redis(&cluster, &deletes.join("; "));
    cluster.set_options("--max-memory 2MiB");
    cluster.restart_coordinator();
    assert_eq!(redis(&cluster, "DBSIZE; GETRANGE 39 99999 -1"), ":5; $v39");
}
