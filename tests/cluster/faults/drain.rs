//! Moving a live instance's keys to the others.

use std::{
    collections::BTreeSet,
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::{NO_INTERVAL, for_each, redis};
use crate::harness::{Cluster, Process, Resp, wait_until};

/// Enough for `a` to be drained in several slices.
const KEYS: usize = 2400;

fn for_each_key(command: impl Fn(usize) -> String) -> String {
    for_each(KEYS, command)
}

/// Key `n` has the value `n`, on disk.
fn filled() -> Cluster {
    let cluster = Cluster::start("--entries 8192", &[NO_INTERVAL; 3]);
    redis(&cluster, &for_each_key(|n| format!("SET {n} {n}")));
    cluster.ok("admin dump");
    cluster
}

fn files(cluster: &Cluster, name: &str) -> usize {
    fs::read_dir(cluster.sandbox.path(name)).unwrap().count() - 1
}

/// Starts a drain of `a`, and returns once some of its keys have been copied.
fn begin_drain(cluster: &Cluster) -> Process {
    let drain = cluster.spawn("admin drain a");
    wait_until("the first copies", || files(cluster, "b") > KEYS / 3);
    drain
}

/// `a` has stopped and left, and each key has grown by `added`.
#[track_caller]
fn assert_drained(cluster: &mut Cluster, added: usize) {
    cluster.instance("a").wait().ok();
    wait_until("a to be retired", || {
        cluster.json("admin instances")["instances"][0]["name"] == "b"
    });
    assert_eq!(files(cluster, "a"), 0);
    assert_eq!(
        redis(cluster, &for_each_key(|n| format!("GET {n}"))),
        for_each_key(|n| format!("${}", n + added))
    );
    assert_eq!(redis(cluster, "DBSIZE"), format!(":{KEYS}"));
}

#[test]
fn a_drain_under_load_loses_no_write() {
    let mut cluster = filled();
    redis(&cluster, "EXPIRE 0 5000");
    let (address, is_done) = (cluster.resp, AtomicBool::new(false));
    let load = || {
        let (mut connection, mut rounds) = (Resp::connect(address), 0);
        while !is_done.load(Relaxed) {
            rounds += 1;
            let sums = connection.run(&for_each_key(|n| format!("INCR {n}")));
            assert_eq!(sums, for_each_key(|n| format!(":{}", n + rounds)));
        }
        rounds
    };
    let (drained, rounds) = thread::scope(|scope| {
        let load = scope.spawn(load);
        let drained = cluster.run("admin drain a --json");
        is_done.store(true, Relaxed);
        (drained, load.join().unwrap())
    });
    assert_eq!(drained.exited(0).json()["keys"], KEYS / 3);
    assert_drained(&mut cluster, rounds);
    assert_eq!(redis(&cluster, "PERSIST 0"), ":1");
}

#[test]
fn a_drain_goes_on_without_the_command_that_began_it() {
    let mut cluster = filled();
    begin_drain(&cluster).kill();
    assert_drained(&mut cluster, 0);
}

#[test]
fn a_drain_is_finished_by_another_after_any_process_is_killed() {
    for victim in ["coordinator", "a", "b"] {
        let mut cluster = filled();
        let mut drain = begin_drain(&cluster);
        // No slice ends without b, so the drain cannot be over before the kill.
        cluster.instance("b").freeze();
        match victim {
            "coordinator" => cluster.respawn_coordinator(),
            name => cluster.instance(name).kill(),
        }
        cluster.instance("b").thaw();
        let was_finished = drain.finish().code == Some(0);
        if victim != "coordinator" {
            cluster.restart_instance(victim);
        }
        cluster.wait_for_instances();
        let sums = redis(&cluster, &for_each_key(|n| format!("INCR {n}")));
        assert_eq!(sums, for_each_key(|n| format!(":{}", n + 1)), "{victim}");
        if !was_finished {
            cluster.ok("admin drain a");
        }
        assert_drained(&mut cluster, 1);
    }
}

#[test]
fn a_drain_with_no_room_elsewhere_stops_with_nothing_lost() {
    let cluster = Cluster::start("--entries 3", &["--replace none"; 2]);
    redis(&cluster, "MSET w 1 x 2 y 3 z 4");
    cluster
        .run("admin drain a")
        .failed(1, &["no_space", "nothing lost"]);
    assert_eq!(redis(&cluster, "MGET w x y z"), "*[$1 $2 $3 $4]");
    assert_eq!(
        cluster.json("admin instances")["instances"][0]["draining"],
        false
    );
}

#[test]
fn a_drain_replaces_no_value_to_keep_the_headroom() {
    let cluster = Cluster::start("--entries 100", &["--headroom 10"; 2]);
    let sets = Vec::from_iter((0..100).map(|n| format!("SET {n} v")));
    redis(&cluster, &sets.join("; "));
    cluster.run("admin drain a").failed(1, &["no_space"]);
    assert_eq!(redis(&cluster, "DBSIZE"), ":100");
    assert_eq!(cluster.json("admin instances")["instances"][1]["keys"], 90);
}

#[test]
fn commands_on_all_keys_go_on_between_the_slices_of_a_drain_and_through_its_end() {
    const LARGE_KEYS: usize = 12;
    let options = "--entries 64 --entry-size 2097152 --distribution ke";
    let cluster = Cluster::start(options, &[NO_INTERVAL; 2]);
    let mut client = Resp::connect(cluster.resp);
    for n in 0..LARGE_KEYS {
        client.run(&format!("SETRANGE a{n} 4000000 x"));
    }
    let (mut drain, mut counts) = (cluster.spawn("admin drain a"), BTreeSet::new());
    while drain.is_running() {
        assert_eq!(client.run("DBSIZE"), format!(":{LARGE_KEYS}"));
        counts.insert(files(&cluster, "b"));
    }
    drain.finish().ok();
    assert!(counts.len() > LARGE_KEYS / 3, "{counts:?}");
}
