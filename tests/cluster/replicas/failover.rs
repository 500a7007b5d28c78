//! A primary goes, and clients see only a pause.

use super::*;
use crate::harness::{Etcd, Sandbox, SmallDisk};

#[test]
fn counters_under_load_survive_a_hundred_failovers() {
    let mut cluster = pair(PATIENT, LOG);
    under_load(cluster.resp, |go_on| {
        for name in ["a", "b"].repeat(50) {
            go_on();
            cluster.restart_instance(name);
            wait_for_sync(&cluster, name);
        }
        go_on();
    });
    assert!(redis(&cluster, "INFO replication").contains("failovers:100\r"));
}

#[test]
fn machines_are_restarted_one_by_one_with_every_persistence() {
    for persistence in ["files", "log --sync always", "none"] {
        let options = format!("--persistence {persistence}");
        let mut cluster = pair(PATIENT, &options);
        under_load(cluster.resp, |go_on| {
            for name in ["b", "a", "b"] {
                go_on();
                cluster.instance(name).stop().ok();
                go_on();
                cluster.restart_instance(name);
                wait_for_sync(&cluster, name);
            }
            cluster.ok("admin promote b");
            go_on();
        });
        assert_eq!(primary(&cluster), "b");
        assert_eq!(member(&cluster, "a")["in_sync"], true);
    }
}

#[test]
fn a_frozen_primary_is_replaced_and_comes_back_as_a_replica() {
    let mut cluster = pair("--failure-timeout 2 --entries 8192", LOG);
    under_load(cluster.resp, |go_on| {
        go_on();
        cluster.instance("a").freeze();
        cluster.wait_for_state("a", "down");
        go_on();
        cluster.instance("a").thaw();
        wait_for_sync(&cluster, "a");
    });
    assert_eq!(member(&cluster, "a")["role"], "replica");
}

#[test]
fn a_script_keeps_its_lock_and_a_value_its_deadline_and_pin() {
    let mut cluster = pair(PATIENT, "");
    cluster.ok("set brief 1 --ttl 1h --pin");
    let before = cluster.json("admin status brief");
    let mut script = cluster.spawn("shell");
    script.send("GET k\nSET k one\n");
    wait_until("its write", || redis(&cluster, "GET k") == "$one");
    cluster.instance("a").kill();
    assert!(redis(&cluster, "SET k other").contains("key_locked"));
    script.send("SET k two\nSTORE k\n").finish().ok();
    assert_eq!(std::fs::read(cluster.sandbox.path("b/k")).unwrap(), b"two");
    assert_eq!(cluster.json("admin status brief"), before);
}

#[test]
fn victims_are_the_primarys() {
    let options = ["--replacement lru", "--replacement bsu --replica-of a"];
    let mut cluster = Cluster::start("--failure-timeout 60 --entries 3", &options);
    wait_for_sync(&cluster, "b");
    redis(&cluster, "SET x 111; SET y 2; SET z 3; GET x; SET w 4");
    cluster.instance("a").kill();
    assert_eq!(redis(&cluster, "MGET x y z w"), "*[$111 nil $3 $4]");
}

#[test]
fn a_copy_that_missed_writes_takes_over_only_by_force() {
    let mut cluster = pair(PATIENT, LOG);
    redis(&cluster, "SET k old");
    cluster.instance("b").kill();
    assert_eq!(redis(&cluster, "SET k new"), "+OK");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    cluster.restart_instance("b");
    assert!(redis(&cluster, "GET k").contains("key_inaccessible"));
    cluster
        .run("admin promote b")
        .failed(1, &["waits for a", "--force"]);
    cluster
        .run("admin forget a")
        .failed(1, &["only copy in sync"]);

    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET k"), "$new");

    wait_for_sync(&cluster, "b");
    cluster.instance("b").kill();
    assert_eq!(redis(&cluster, "SET k lost"), "+OK");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    cluster.restart_instance("b");
    cluster.ok("admin promote b --force");
    assert_eq!(redis(&cluster, "GET k"), "$new");
}

#[test]
fn a_wiped_primary_does_not_wipe_its_replica() {
    let mut cluster = pair(PATIENT, LOG);
    redis(&cluster, "SET k kept");
    cluster.coordinator.kill();
    ["a", "b"]
        .iter()
        .for_each(|name| cluster.instance(name).kill());
    std::fs::remove_dir_all(cluster.sandbox.path("a")).unwrap();
    cluster.spawn_instance("a", LOG);
    cluster.respawn_coordinator();
    wait_until("a to join", || {
        member(&cluster, "a")["persistence"] == "log"
    });
    cluster.spawn_instance("b", LOG);
    assert_eq!(primary(&cluster), "b");
    wait_for_sync(&cluster, "a");
    cluster.instance("b").kill();
    assert_eq!(redis(&cluster, "GET k"), "$kept");
}

#[test]
fn a_standby_finds_the_roles_and_the_writes() {
    let Some(etcd) = Etcd::start() else { return };
    let options = "--failure-timeout 2 --entries 8192";
    let none = ["--persistence none", "--persistence none --replica-of a"];
    let mut cluster = Cluster::start_with_standby(&etcd, options, &none);
    wait_for_sync(&cluster, "b");
    cluster.ok("admin promote b");
    redis(&cluster, "SET k kept");
    cluster.coordinator.kill();
    cluster.follow_leader();
    assert_eq!(primary(&cluster), "b");
    wait_for_sync(&cluster, "a");
    cluster.instance("b").kill();
    assert_eq!(redis(&cluster, "GET k"), "$kept");
}

#[test]
fn a_value_that_a_failing_primary_has_replaced_leaves_the_cache() {
    let sandbox = Sandbox::new();
    let Some(disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    let shape = "--failure-timeout 60 --entries 1 --entry-size 60000 --read-cache 1MiB";
    let options = format!("{LOG} --sync always");
    let replica = format!("--replica-of a {options}");
    let cluster = Cluster::start_in(sandbox, shape, &[&options, &replica]);
    wait_for_sync(&cluster, "b");
    assert_eq!(redis(&cluster, "SET victim old"), "+OK");
    assert_eq!(redis(&cluster, "GET victim"), "$old");
    disk.fill();
    redis(&cluster, &format!("SET k {}", "new".repeat(20_000)));
    wait_until("the failover", || primary(&cluster) == "b");
    assert_eq!(redis(&cluster, "STRLEN k; GET victim"), ":60000; nil");
}
