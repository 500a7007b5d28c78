//! Setting aside is loud, and `admin recover` undoes it.

use std::fs;

use serde_json::json;

use super::{NO_INTERVAL, crash, filled, for_each, redis, stop};
use crate::harness::{Cluster, wait_until};

fn wait_for_set_aside(cluster: &Cluster, count: u64) {
    wait_until("the count", || {
        cluster.json("admin instances")["instances"][0]["set_aside"] == count
    });
}

#[test]
fn a_mistyped_capacity_is_loud_and_is_undone_with_deadlines_and_pins() {
    let mut cluster = Cluster::start("--entries 4096 --max-key-length 250", &[NO_INTERVAL]);
    redis(
        &cluster,
        &for_each(3000, |n| {
            format!("SET {n} {n} PXAT 4102444800{:03}", n % 1000)
        }),
    );
    let hashed = "~/".repeat(100);
    cluster.ok(&format!("set {hashed} v --pin"));
    cluster.set_options("--entries 100");
    cluster.restart_coordinator();
    cluster.coordinator.wait_for_log("set aside 2901 values");
    wait_for_set_aside(&cluster, 2901);
    let metrics = ureq::get(format!("http://{}/metrics", cluster.http)).call();
    let metrics = metrics.unwrap().body_mut().read_to_string().unwrap();
    assert!(metrics.contains("instance_set_aside_values{name=\"a\"} 2901"));
    // With no room, nothing is replaced and nothing stops waiting.
    cluster.run("admin recover a").failed(1, &["key_too_long"]);
    assert_eq!(redis(&cluster, "DBSIZE; GET 0"), ":100; $0");
    wait_for_set_aside(&cluster, 2901);

    cluster.set_options("--entries 4096 --max-key-length 250");
    cluster.restart_coordinator();
    redis(&cluster, "SET 999 new; SAVE");
    assert_eq!(
        cluster.json("admin recover a"),
        json!({"name": "a", "recovered": 2900, "outdated": 1, "left": 0, "cause": null})
    );
    wait_for_set_aside(&cluster, 0);
    cluster.restart_instance("a");
    assert_eq!(
        redis(&cluster, "DBSIZE; MGET 998 999; PEXPIRETIME 998"),
        ":3001; *[$998 $new]; :4102444800998"
    );
    assert_eq!(cluster.json(&format!("get {hashed}"))["pinned"], true);
    assert!(
        cluster
            .sandbox
            .path("a/.redistinto/outdated/1/999")
            .exists()
    );
}

#[test]
fn a_forgotten_instances_values_come_back_where_their_keys_have_none() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    cluster.run("admin recover a").failed(1, &["a is down"]);
    cluster.ok("admin forget a");
    redis(&cluster, "SET rewritten new");
    cluster.spawn_instance("a", NO_INTERVAL);
    cluster.wait_for_state("a", "up");
    wait_for_set_aside(&cluster, 3);
    (cluster.run("admin drain a")).failed(1, &["set aside 3 values", "admin recover a"]);
    assert!(
        cluster
            .ok("admin recover a")
            .starts_with("Put back 2 values")
    );
    assert_eq!(
        redis(&cluster, "MGET kept rewritten; DEL kept"),
        "*[$old $new]; :1"
    );
    assert_eq!(cluster.json("admin recover a")["recovered"], 0);
    cluster.run("admin recover z").failed(1, &["no instance"]);
}

/// `a` was forgotten, and has set its three values aside.
fn with_values_set_aside() -> Cluster {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    cluster.ok("admin forget a");
    redis(&cluster, "SET rewritten new; SAVE");
    cluster.spawn_instance("a", NO_INTERVAL);
    cluster.wait_for_state("a", "up");
    wait_for_set_aside(&cluster, 3);
    cluster
}

#[test]
fn nothing_is_put_back_while_an_unseen_instance_may_have_a_later_value() {
    let mut cluster = with_values_set_aside();
    stop(&mut cluster, "b");
    cluster.restart_coordinator();
    cluster.run("admin recover a").failed(1, &["b is down"]);
    cluster.restart_instance("b");
    assert_eq!(cluster.json("admin recover a")["outdated"], 1);
    assert_eq!(redis(&cluster, "MGET kept rewritten"), "*[$old $new]");
}

#[test]
fn a_value_stays_set_aside_until_its_key_has_one_on_disk() {
    let mut cluster = with_values_set_aside();
    cluster.ok("admin drain b");
    let staging = cluster.sandbox.path("a/.redistinto/staging");
    fs::remove_dir_all(&staging).unwrap();
    fs::write(&staging, "").unwrap();
    for _ in 0..2 {
        cluster.run("admin recover a").failed(1, &["disk_error"]);
    }
    cluster.instance("a").kill();
    fs::remove_file(staging).unwrap();
    cluster.restart_instance("a");
    cluster.ok("admin recover a");
    assert_eq!(redis(&cluster, "MGET kept rewritten"), "*[$old $new]");
}
