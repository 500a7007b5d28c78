//! Instances that go away and come back, or never do.

use std::fs;

use super::{
    NO_INTERVAL, QUICK, assert_nothing_old_returned, crash, fill_a, filled, redis,
    write_behind_its_back,
};
use crate::harness::{Cluster, Proxy, Resp, wait_until};

/// Restarts `a` so that it dials through a proxy.
fn behind_a_proxy(cluster: &mut Cluster) -> Proxy {
    let proxy = Proxy::to(cluster.grpc);
    crash(cluster, "a");
    cluster.spawn_instance(
        "a",
        &format!("{NO_INTERVAL} --coordinator {}", proxy.address),
    );
    cluster.wait_for_state("a", "up");
    proxy
}

fn is_set_aside(cluster: &Cluster, key: &str) -> bool {
    let occasions = fs::read_dir(cluster.sandbox.path("a/.redistinto/set-aside")).unwrap();
    let mut files = occasions.flatten().map(|folder| folder.path().join(key));
    files.any(|file| fs::read(file).is_ok_and(|value| value == b"old"))
}

#[test]
fn a_crashed_instance_brings_back_only_what_was_left_alone() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    cluster
        .run("get kept")
        .failed(1, &["key_inaccessible", "instance a"]);
    for depends_on_it in ["INCR kept", "SET kept x NX", "APPEND kept x"] {
        assert!(redis(&cluster, depends_on_it).contains("key_inaccessible"));
    }
    assert_eq!(cluster.json("admin dump")["down"][0], "a");
    assert!(cluster.ok("admin dump").contains("a: down"));
    write_behind_its_back(&cluster);
    cluster.restart_instance("a");
    assert_nothing_old_returned(&cluster);

    // With no dump in between, the old files must be gone all the same.
    cluster.restart_instance("a");
    cluster.restart_coordinator();
    assert_nothing_old_returned(&cluster);
}

#[test]
fn nothing_old_returns_whenever_the_coordinator_was_killed() {
    for (before, after) in [(true, false), (false, true), (true, true)] {
        let mut cluster = filled("");
        crash(&mut cluster, "a");
        if before {
            cluster.restart_coordinator();
        }
        write_behind_its_back(&cluster);
        if after {
            cluster.restart_coordinator();
        }
        cluster.restart_instance("a");
        assert_nothing_old_returned(&cluster);
    }
}

#[test]
fn a_frozen_instance_fails_what_was_in_flight_and_rejoins() {
    let mut cluster = filled("");
    cluster.instance("a").freeze();
    let in_flight = redis(&cluster, "SET rewritten late; GET kept; GET other-kept");
    let replies = Vec::from_iter(in_flight.split("; -"));
    assert!(
        replies[0].contains("outcome_unknown") || replies[0] == "+OK",
        "{in_flight}"
    );
    assert!(replies[1].contains("key_inaccessible") && in_flight.ends_with("; $old"));
    write_behind_its_back(&cluster);
    cluster.instance("a").thaw();
    cluster.wait_for_state("a", "up");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn an_instance_that_is_cut_off_again_and_again_brings_nothing_back() {
    let mut cluster = filled("--read-cache 1MiB");
    let proxy = behind_a_proxy(&mut cluster);
    for flap in 0..3 {
        // Of two new keys, the rotation gives each instance one.
        let keys = format!("x{flap} y{flap}");
        redis(
            &cluster,
            &format!("SET x{flap} old; SET y{flap} old; MGET {keys}"),
        );
        proxy.cut();
        cluster.wait_for_state("a", "down");
        write_behind_its_back(&cluster);
        assert_eq!(redis(&cluster, &format!("DEL {keys}")), ":2");
        proxy.heal();
        cluster.wait_for_state("a", "up");
        assert_nothing_old_returned(&cluster);
        assert_eq!(redis(&cluster, &format!("EXISTS {keys}")), ":0");
    }
}

#[test]
fn an_instance_is_known_by_its_name_at_another_address() {
    let mut cluster = filled("");
    let proxy = behind_a_proxy(&mut cluster);
    let address =
        |cluster: &Cluster| cluster.json("admin instances")["instances"][0]["address"].clone();
    let before = address(&cluster);
    // The coordinator never hears that the old connection ended.
    proxy.cut();
    cluster.spawn_instance("a", NO_INTERVAL);
    wait_until("the new address", || address(&cluster) != before);
    cluster.wait_for_state("a", "up");
    assert_eq!(redis(&cluster, "GET kept; DBSIZE"), "$old; :6");
    let twin = format!(
        "instance --name a --mount twin --coordinator {}",
        cluster.grpc
    );
    cluster.sandbox.run(&twin).failed(1, &["already in use"]);
}

#[test]
fn a_store_outlives_an_old_file_on_an_instance_that_is_away() {
    let mut cluster = filled("");
    // The key moves to b, while a still has its file.
    redis(&cluster, "DEL rewritten");
    redis(&cluster, "SET filler x; SET rewritten new");
    assert_eq!(cluster.json("admin status rewritten")["instance"], "b");
    crash(&mut cluster, "a");
    cluster.script("GET rewritten\nSTORE rewritten").ok();

    crash(&mut cluster, "b");
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET rewritten"), "nil");
    cluster.restart_instance("b");
    assert_eq!(redis(&cluster, "GET rewritten"), "$new");
}

#[test]
fn a_write_that_never_arrived_costs_no_stored_value() {
    for returns_first in [false, true] {
        let mut cluster = Cluster::start("--failure-timeout 600", &[NO_INTERVAL; 2]);
        fill_a(&cluster);
        crash(&mut cluster, "a");
        cluster.instance("b").freeze();
        let mut writer = Resp::connect(cluster.resp);
        // Commands that arrive together are routed before the first is answered.
        writer.send("GET nothing\r\nSET kept never\r\n").unwrap();
        assert_eq!(writer.read().unwrap().to_string(), "nil");
        if returns_first {
            cluster.restart_instance("a");
        }
        cluster.restart_instance("b");
        assert!(
            writer
                .read()
                .unwrap()
                .to_string()
                .contains("outcome_unknown")
        );
        if !returns_first {
            cluster.restart_instance("a");
        }
        assert_eq!(redis(&cluster, "GET kept"), "$old");
    }
}

#[test]
fn past_the_absence_limit_a_returning_instance_sets_its_files_aside() {
    let mut cluster = filled("--max-absence-keys 3");
    crash(&mut cluster, "a");
    redis(&cluster, "MSET w 1 x 2 y 3 z 4");
    write_behind_its_back(&cluster);
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    assert_eq!(
        redis(&cluster, "MGET kept rewritten deleted"),
        "*[nil $new nil]"
    );
    assert!(is_set_aside(&cluster, "kept"));
    cluster.coordinator.wait_for_log("--max-absence-keys");
}

#[test]
fn a_forgotten_instance_loses_its_keys_and_keeps_its_files() {
    let mut cluster = filled("");
    cluster
        .run("admin forget a")
        .failed(1, &["busy", "admin drain a"]);
    crash(&mut cluster, "a");
    assert_eq!(cluster.json("admin forget a")["keys"], 3);
    assert_eq!(redis(&cluster, "GET kept; INCR rewritten"), "nil; :1");

    cluster.restart_coordinator();
    assert_eq!(cluster.json("admin instances")["instances"][0]["name"], "b");
    cluster.spawn_instance("a", NO_INTERVAL);
    cluster.wait_for_state("a", "up");
    assert_eq!(redis(&cluster, "MGET kept rewritten"), "*[nil $1]");
    assert!(is_set_aside(&cluster, "kept"));
}

#[test]
fn adding_an_instance_loses_no_key() {
    for distribution in ["el", "lsu", "ke"] {
        let mut cluster = Cluster::start(&format!("--distribution {distribution}"), &[""]);
        redis(&cluster, "MSET apple 1 melon 2 zucchini 3");
        cluster.spawn_instance("b", "");
        cluster.wait_for_state("b", "up");
        assert_eq!(
            redis(
                &cluster,
                "MSET yam 4 turnip 5; INCR zucchini; MGET apple melon yam turnip"
            ),
            "+OK; :4; *[$1 $2 $4 $5]"
        );
        assert!(cluster.json("admin instances")["instances"][1]["keys"].as_u64() > Some(0));
    }
}

#[test]
fn an_instance_that_dies_in_a_compaction_round_does_not_hang_it() {
    let mut cluster = Cluster::start("--failure-timeout 600", &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    cluster.instance("a").freeze();
    let mut round = cluster.spawn("admin compact --json");
    wait_until("b to have done its part", || {
        cluster.json("admin instances")["instances"][1]["compactions"] == 1
    });
    let mut held_up = cluster.spawn("get other-kept");
    assert!(round.is_running());
    cluster.instance("a").kill();
    assert_eq!(round.finish().exited(0).json()["instances"][0]["name"], "b");
    assert_eq!(held_up.finish().ok(), "old");
}

#[test]
fn in_a_transaction_a_down_instances_key_is_usable_only_after_a_write_that_succeeds() {
    let mut cluster = filled("--entry-size 4");
    crash(&mut cluster, "a");
    let too_large = "x".repeat(40_000);
    let replies = redis(
        &cluster,
        &format!(
            "MULTI; SET kept {too_large}; GET kept; INCR kept; GETDEL kept; GET other-kept; EXEC"
        ),
    );
    assert_eq!(replies.matches("key_inaccessible").count(), 3, "{replies}");
    assert!(replies.ends_with("$old]"), "{replies}");
    let replies = redis(
        &cluster,
        "MULTI; SET rewritten n; APPEND rewritten ew; SET deleted x; GETDEL deleted; EXEC",
    );
    assert!(replies.ends_with("*[+OK :3 +OK $x]"), "{replies}");
    cluster.restart_instance("a");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn a_delete_after_a_refused_write_counts_the_down_instances_value() {
    let mut cluster = filled("--entry-size 4");
    crash(&mut cluster, "a");
    let too_large = "x".repeat(40_000);
    let commands = format!("MULTI; SET deleted {too_large}; DEL deleted; DEL deleted; EXEC");
    let replies = redis(&cluster, &commands);
    assert!(replies.ends_with(" :1 :0]"), "{replies}");
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET deleted"), "nil");
}

#[test]
fn a_delete_after_a_write_that_succeeded_does_not_count_the_down_instances_value() {
    let mut cluster = filled("--entry-size 4");
    crash(&mut cluster, "a");
    // The second has more writes on their way than a slot of the directory can count.
    for (key, takes) in [("deleted", 1), ("kept", 300)] {
        let takes = format!("GETDEL {key}; ").repeat(takes);
        let commands = format!("MULTI; SET {key} v; {takes}DEL {key}; EXEC");
        let replies = redis(&cluster, &commands);
        assert!(
            replies.contains("*[+OK $v ") && replies.ends_with(" :0]"),
            "{replies}"
        );
    }
}

#[test]
fn a_stream_that_stalls_while_heartbeats_go_on_holds_up_nobody_for_good() {
    let mut cluster = Cluster::start(QUICK, &[NO_INTERVAL]);
    let proxy = Proxy::to(cluster.grpc);
    cluster.spawn_instance("b", &format!("--coordinator {}", proxy.address));
    cluster.wait_for_state("b", "up");
    assert_eq!(redis(&cluster, "SET on-a 1; SET on-b 2"), "+OK; +OK");
    proxy.cut_oldest();
    cluster.ok("admin compact");
    assert_eq!(redis(&cluster, "GET on-a"), "$1");
    wait_until("b to dial again", || redis(&cluster, "GET on-b") == "$2");
}
