//! Databases, through restarts, absences, failovers and backups, and RENAME across instances.

use std::fs;

use crate::harness::{Cluster, Resp, wait_until};

fn redis(cluster: &Cluster, commands: &str) -> String {
    Resp::connect(cluster.resp).run(commands)
}

const FILL: &str =
    "SET k zero; SELECT 3; SET k three EX 1000; SET a/b slash; SELECT 15; SET k last";
const READ: &str = "GET k; SELECT 3; MGET k a/b; EXPIRE k 900 XX; SELECT 15; GET k";
const ALL: &str = "$zero; +OK; *[$three $slash]; :1; +OK; $last";

#[test]
fn they_outlast_a_restart_a_conversion_and_a_backup() {
    let mut cluster = Cluster::start("--max-key-length 250", &[""]);
    let long = "/".repeat(250);
    redis(&cluster, &format!("{FILL}; SET {long} hashed; SAVE"));
    assert_eq!(
        fs::read(cluster.sandbox.path("a/.redistinto/db/3/k")).unwrap(),
        b"three"
    );
    assert_eq!(cluster.ok("scan"), "k\n");
    let keyspace = redis(&cluster, "INFO keyspace");
    assert!(
        keyspace.contains("db0:keys=1,expires=0,avg_ttl=0\r\ndb3:keys=2,expires=1,avg_ttl=9"),
        "{keyspace}"
    );
    for kind in ["files", "log", "log", "files"] {
        cluster.instance("a").stop().ok();
        cluster.spawn_instance("a", &format!("--persistence {kind}"));
        cluster.wait_for_state("a", "up");
        assert_eq!(
            redis(&cluster, &format!("{READ}; GET {long}")),
            format!("{ALL}; $hashed")
        );
    }
    cluster.ok("backup all");
    redis(&cluster, "FLUSHDB");
    cluster.run("restore all").failed(1, &["not empty"]);
    redis(&cluster, "FLUSHALL");
    cluster.ok("restore all");
    assert_eq!(redis(&cluster, READ), ALL);
}

#[test]
fn a_flush_of_one_reaches_the_log_a_replica_and_an_absent_instance() {
    let flushed = "$zero; +OK; *[nil nil]; :0; +OK; $last";
    let mut cluster = Cluster::start("", &["--persistence log", "--replica-of a"]);
    wait_until("b to be in sync", || redis(&cluster, "WAIT 1 10") == ":1");
    redis(&cluster, &format!("{FILL}; SELECT 3; FLUSHDB"));
    cluster.instance("a").kill();
    assert_eq!(redis(&cluster, READ), flushed);

    for kind in ["", "--persistence log"] {
        let mut cluster = Cluster::start("", &[kind]);
        redis(&cluster, FILL);
        cluster.instance("a").stop().ok();
        assert_eq!(redis(&cluster, "SELECT 3; FLUSHDB; DBSIZE"), "+OK; +OK; :0");
        cluster.coordinator.kill();
        cluster.respawn_coordinator();
        for _ in 0..2 {
            cluster.restart_instance("a");
            assert_eq!(redis(&cluster, READ), flushed);
        }
    }
}

#[test]
fn values_that_are_set_aside_return_to_their_databases() {
    let mut cluster = Cluster::start("", &[""]);
    redis(&cluster, FILL);
    cluster.instance("a").stop().ok();
    cluster.ok("admin forget a");
    cluster.spawn_instance("a", "");
    cluster.wait_for_state("a", "up");
    assert_eq!(cluster.json("admin recover a")["recovered"], 4);
    assert_eq!(redis(&cluster, READ), ALL);
}

#[test]
fn a_name_that_looks_like_another_databases_key_is_its_own() {
    let mut cluster = Cluster::start("", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.call(&[&b"SETEX"[..], b"\xff\xf3k", b"1000", b"odd"])
        .unwrap();
    resp.run(FILL);
    cluster.instance("a").stop().ok();
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, READ), ALL);
    let mut resp = Resp::connect(cluster.resp);
    assert_eq!(
        resp.call(&[&b"PERSIST"[..], b"\xff\xf3k"])
            .unwrap()
            .to_string(),
        ":1"
    );
    assert_eq!(
        resp.call(&["KEYS", "??k"]).unwrap().items[0].bytes,
        b"\xff\xf3k"
    );
}

#[test]
fn a_rename_stays_on_its_instance_and_needs_no_room() {
    let mut cluster = Cluster::start("--entries 1", &["--replace none"; 2]);
    redis(&cluster, "SET from new EX 1000; SET to old; SAVE");
    assert_eq!(
        redis(&cluster, "RENAME from to; MGET from to; PERSIST to"),
        "+OK; *[nil $new]; :1"
    );
    assert_eq!(cluster.json("admin status to")["instance"], "a");
    cluster.instance("b").kill();
    cluster.restart_instance("b");
    assert_eq!(
        redis(&cluster, "GET to; DBSIZE; RANDOMKEY"),
        "$new; :1; $to"
    );
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    assert!(redis(&cluster, "RENAME to other").contains("key_inaccessible"));
}
