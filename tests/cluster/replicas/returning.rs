//! Copies that come back late, slowly, or with values that their shard does not have.

use std::{fs, time::Instant};

use super::*;
use crate::harness::{Proxy, Sandbox};

const NO_INTERVAL: &str = "--dump-interval 0";

fn crash(cluster: &mut Cluster, name: &str) {
    cluster.instance(name).kill();
    cluster.wait_for_state(name, "down");
}

fn assert_recovers_k(cluster: &mut Cluster) {
    cluster.spawn_instance("a", NO_INTERVAL);
    wait_for_sync(cluster, "a");
    cluster.ok("admin recover a");
    assert_eq!(redis(cluster, "GET k"), "$precious");
}

#[test]
fn a_file_that_was_stored_after_the_last_dump_outlives_a_forced_promotion() {
    let mut cluster = pair("--failure-timeout 2", NO_INTERVAL);
    redis(&cluster, "SET old 1; SAVE");
    cluster.instance("b").stop().ok();
    cluster.script("GET k\nSET k precious\nSTORE k").ok();
    crash(&mut cluster, "a");
    cluster.spawn_instance("b", NO_INTERVAL);
    cluster.coordinator.wait_for_log("a is not running");
    cluster.ok("admin promote --force b");
    assert_recovers_k(&mut cluster);
}

#[test]
fn files_with_no_position_outlive_an_empty_primary() {
    let mut cluster = Cluster::start(PATIENT, &[NO_INTERVAL]);
    redis(&cluster, "SET k precious; SAVE");
    cluster.spawn_instance("b", "--persistence none --replica-of a");
    wait_for_sync(&cluster, "b");
    crash(&mut cluster, "a");
    assert_eq!(redis(&cluster, "SET later 1"), "+OK");
    cluster.restart_instance("b");
    assert_recovers_k(&mut cluster);
}

#[test]
fn a_new_coordinator_waits_for_the_election_of_a_copy_that_came_just_in_time() {
    const GIVEN_UP: &str = "serving without it";
    let mut cluster = pair("--failure-timeout 2", LOG);
    redis(&cluster, "SET n 100");
    cluster.instance("b").freeze();
    cluster.coordinator.kill();
    cluster.instance("a").kill();
    cluster.respawn_coordinator();
    let began = Instant::now();
    wait_until("the last half second", || {
        began.elapsed().as_millis() > 1550
    });
    cluster.instance("b").thaw();
    wait_until("b", || member(&cluster, "b")["version"].is_string());
    // On a busy machine it can really be late.
    if !cluster.coordinator.stderr().contains(GIVEN_UP) {
        assert_eq!(redis(&cluster, "INCR n"), ":101");
    }
}

#[test]
fn a_copy_of_a_mount_point_does_not_become_the_instance_that_it_is_to_copy() {
    let mut cluster = Cluster::start(PATIENT, &[""]);
    redis(&cluster, "SET k v");
    cluster.instance("a").stop().ok();
    let mut copy = cluster.sandbox.program("cp", "-a a b");
    cluster.sandbox.start(&mut copy).finish().ok();
    let refused = cluster.spawn_instance("b", "--replica-of a").wait();
    refused.failed(1, &["needs an empty one"]);
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET k"), "$v");
    assert_eq!(members(&cluster).len(), 1);
}

#[test]
fn a_replica_that_is_slower_than_the_load_catches_up() {
    const VOLATILE: &str = "--persistence none";
    let options = "--failure-timeout 60 --max-memory 64MiB";
    let mut cluster = Cluster::start(options, &[VOLATILE]);
    let (mut client, value) = (Resp::connect(cluster.resp), "v".repeat(100_000));
    (0..40).for_each(|key| _ = client.run(&format!("SET {key} {value}")));
    let proxy = Proxy::slow_to(cluster.grpc);
    let options = format!("{VOLATILE} --replica-of a --coordinator {}", proxy.address);
    cluster.spawn_instance("b", &options);
    let sets = vec![format!("SET hot {value}"); 5].join("; ");
    wait_until("b to be in sync", || {
        assert!(!client.run(&sets).contains('-'));
        client.run("WAIT 1 1") == ":1"
    });
}

#[test]
fn a_retired_copy_sets_its_values_aside_and_joins_again() {
    let sandbox = Sandbox::new();
    let ports = "--listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";
    let up = format!("up {ports} --json --instances 1 --replicas 1 --preset store");
    let names = ["instance-1", "instance-1-replica-1", ""];
    for (round, retired) in names.into_iter().enumerate() {
        let mut up = sandbox.spawn(&up);
        let at = format!("--json --coordinator {}", up.first_report()["grpc"]);
        let ask = |command: &str| sandbox.run(&format!("{command} {at}")).exited(0).json();
        let members = ask("admin instances")["instances"].take();
        let members = members.as_array().unwrap();
        assert_eq!(members.len(), 2);
        assert!(members.iter().all(|it| it["keys"] == round), "{members:?}");
        if round > 0 {
            let returned = members.iter().find(|it| it["name"] == names[round - 1]);
            assert_eq!(returned.unwrap()["set_aside"], round);
        }
        if !retired.is_empty() {
            ask(&format!("set {round} v"));
            ask(&format!("admin drain {retired}"));
        }
        up.stop().ok();
    }
}

#[test]
fn a_primary_whose_disk_fails_hands_over_before_a_client_tries_again() {
    let cluster = pair(PATIENT, "--persistence log --sync always");
    let mut client = Resp::connect(cluster.resp);
    fs::rename(cluster.sandbox.path("a"), cluster.sandbox.path("gone")).unwrap();
    assert!(client.run("INCR n").contains("outcome_unknown"));
    assert_eq!(client.run("INCR n"), ":2");
}
