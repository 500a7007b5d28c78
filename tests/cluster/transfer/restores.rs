//! Restoring a backup.

use std::fs;

use redistinto_client::{Code, backup::Item};
use redistinto_proto::unix_millis;
use serde_json::json;

use super::{VOLATILE, backup_of, contents, fill, redis};
use crate::harness::{Cluster, Resp, wait_until};

#[test]
fn a_backup_restores_into_another_shape_and_is_on_disk_at_once() {
    let old = Cluster::start("", &[VOLATILE; 3]);
    fill(old.resp, 1500, 100);
    redis(old.resp, "SET later v PXAT 4102444800123; SET empty ");
    let (mut connection, large) = (Resp::connect(old.resp), vec![0xff; 1 << 20]);
    connection
        .call(&[&b"SET"[..], b"\0\xff\r\n", &large])
        .unwrap();
    old.ok("set pinned v --pin");
    let file = backup_of(&old);

    let shape = "--entries 100000 --entry-size 24 --distribution lsu";
    let mut new = Cluster::start(shape, &["--dump-interval 0", "--persistence log --sync 1h"]);
    let report = new.json(&format!("restore {file}"));
    assert_eq!(
        report,
        json!({"values": 1504, "expired": 0, "left_out": []})
    );
    // Only the restore can have synced within the hour. The report of that comes a little later.
    wait_until("the log to be synced", || {
        new.json("admin instances")["instances"][1]["unsynced_ms"] == 0
    });
    new.restart_instance("a");
    new.restart_instance("b");
    assert!(contents(new.resp) == contents(old.resp));
    assert_eq!(new.json("get pinned")["pinned"], true);
}

#[test]
fn a_cluster_with_values_needs_merge() {
    let mut cluster = Cluster::start("--failure-timeout 1", &[VOLATILE; 2]);
    let soon = unix_millis() + 3000;
    redis(
        cluster.resp,
        &format!("SET both old; SET gone old; SET brief old PXAT {soon}"),
    );
    let values = cluster.json("backup all")["values"].as_u64().unwrap();
    redis(
        cluster.resp,
        "SET both new; DEL gone; SET brief new; SET more new",
    );
    cluster
        .run("restore all")
        .failed(1, &["not empty", "--merge"]);
    assert_eq!(redis(cluster.resp, "GET gone"), "nil");

    wait_until("the deadline", || unix_millis() > soon);
    let bytes = fs::read(cluster.sandbox.path("all")).unwrap();
    let report = cluster
        .spawn("restore - --merge --json")
        .send(bytes)
        .finish();
    let expected = json!({"values": 2, "expired": values - 2, "left_out": []});
    assert_eq!(report.exited(0).json(), expected);
    assert_eq!(
        redis(cluster.resp, "MGET both gone brief more"),
        "*[$old $old $new $new]"
    );

    // An instance that has not been seen may have values.
    redis(cluster.resp, "FLUSHALL");
    cluster.instance("b").kill();
    cluster.restart_coordinator();
    cluster.run("restore all").failed(1, &["key_inaccessible"]);
}

#[test]
fn a_cut_or_damaged_backup_is_refused_before_anything_is_written() {
    let cluster = Cluster::start("", &[VOLATILE]);
    fill(cluster.resp, 1000, 1000);
    let whole = cluster.run("backup -").exited(0).raw_stdout;
    redis(cluster.resp, "FLUSHALL");
    let (end, mut flipped) = (whole.len(), whole.clone());
    flipped[end - 100] ^= 1;
    for (bytes, code, cause) in [
        (&whole[..end - 1], 1, "cut short"),
        (&whole[..end - 21], 1, "cut short"),
        (&flipped, 1, "damaged"),
        (&[&whole[..], b"\n"].concat(), 1, "more follows its end"),
        (b"", 2, "empty"),
        (b"GET k\n", 2, "not a backup"),
        (b"REDIS0010", 2, "`import`"),
        (b"\x1f\x8b\x08", 2, "compressed"),
    ] {
        cluster.sandbox.write("bad", bytes);
        cluster.run("restore bad").failed(code, &["bad: ", cause]);
        (cluster.spawn("restore -").send(bytes).finish()).failed(code, &["standard input", cause]);
    }
    cluster
        .run("restore absent")
        .failed(2, &["absent", "No such file"]);
    cluster.run("restore logs").failed(2, &["folder"]);
    assert_eq!(redis(cluster.resp, "DBSIZE"), ":0");
}

#[test]
fn no_value_is_replaced_to_make_room_and_all_room_is_used() {
    let old = Cluster::start("", &[VOLATILE]);
    fill(old.resp, 250, 10);
    let restore = format!("restore {} --merge", backup_of(&old));
    let mut new = Cluster::start("--entries 100", &[VOLATILE; 2]);
    new.ok("set own v");
    new.run(&restore)
        .failed(1, &["no_space", "add an instance", "again with --merge"]);
    assert_eq!(redis(new.resp, "DBSIZE; GET own"), ":200; $v");

    new.spawn_instance("c", VOLATILE);
    new.wait_for_state("c", "up");
    assert_eq!(new.ok(&restore), "Restored 250 values.\n");
    assert_eq!(redis(new.resp, "DBSIZE; DEL own"), ":251; :1");
    assert_eq!(contents(new.resp), contents(old.resp));
}

#[test]
fn what_the_cluster_does_not_admit_is_reported() {
    let old = Cluster::start("", &[VOLATILE]);
    redis(
        old.resp,
        "SET fine v; SET far-too-long v; SET large 12345; SET held v",
    );
    let limits = "--max-key-length 5 --max-value-size 4 --blocked-keys held";
    let new = Cluster::start(limits, &[VOLATILE]);
    let report = new
        .run(&format!("restore {} --json", backup_of(&old)))
        .exited(1)
        .json();
    let left_out = json!([
        {"reason": "key_too_long", "count": 1, "examples": ["far-too-long"]},
        {"reason": "value_too_large", "count": 1, "examples": ["large"]},
        {"reason": "key_locked", "count": 1, "examples": ["held"]},
    ]);
    assert_eq!(report["left_out"], left_out);
    assert!(report["values"] == 1 && report["error"]["code"] == "key_too_long");
    assert_eq!(redis(new.resp, "KEYS *"), "*[$fine]");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_instance_that_restarts_meanwhile_fails_the_restore() {
    let mut cluster = Cluster::start("", &["--dump-interval 0"]);
    let mut restore = cluster.client().await.admin().restore().await.unwrap();
    for key in [b"a", b"b"] {
        restore.write(Item::new(key, &[0; 100_000])).await.unwrap();
    }
    wait_until("the first", || redis(cluster.resp, "EXISTS a") == ":1");
    cluster.restart_instance("a");
    assert_eq!(redis(cluster.resp, "EXISTS a"), ":0");
    assert_eq!(
        restore.finish().await.unwrap_err().code,
        Code::KeyInaccessible
    );
}
