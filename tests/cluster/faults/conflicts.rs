//! Where a crash leaves two instances with one key, the later write wins.

use std::fs;

use super::{QUICK, assert_on, begin, redis, stop};
use crate::harness::{Cluster, Machine, Sandbox, wait_until};

/// Only `b` dumps by itself. A STORE would not do, as it removes the old file too.
const INSTANCES: [&str; 2] = [
    "--dump-interval 0 --dump-mode background",
    "--dump-interval 0.05",
];

fn write_on_a(cluster: &Cluster) {
    assert_eq!(redis(cluster, "SET k 1"), "+OK");
    assert_on(cluster, "k", "a");
}

/// Leaves the old file on `a`.
fn rewrite_on_b(cluster: &Cluster) {
    assert_eq!(redis(cluster, "DEL k"), ":1");
    assert_eq!(redis(cluster, "SET k 500"), "+OK");
    assert_on(cluster, "k", "b");
    wait_until("the file", || {
        fs::exists(cluster.sandbox.path("b/k")).unwrap()
    });
}

/// The coordinator dies first, and so records nothing about `a`.
fn crash_with_a(cluster: &mut Cluster) {
    cluster.coordinator.kill();
    cluster.instance("a").kill();
    cluster.restart_coordinator();
}

#[test]
fn a_key_is_inaccessible_until_both_its_copies_can_be_compared() {
    let mut cluster = Cluster::start(QUICK, &INSTANCES);
    write_on_a(&cluster);
    assert_eq!(redis(&cluster, "SAVE"), "+OK");
    rewrite_on_b(&cluster);
    crash_with_a(&mut cluster);
    stop(&mut cluster, "b");
    cluster.restart_instance("a");
    for command in ["GET k", "INCR k"] {
        let reply = redis(&cluster, command);
        assert!(reply.contains("key_inaccessible"), "{command}: {reply}");
    }
    cluster.restart_instance("b");
    assert_eq!(redis(&cluster, "GET k"), "$500");
}

#[test]
fn a_clock_that_is_ahead_does_not_make_a_copy_the_later_one() {
    let sandbox = Sandbox::new();
    let Some(machine) = Machine::of("a", &sandbox) else {
        return;
    };
    machine.skew_clock(3600);
    let mut cluster = Cluster::start_in(sandbox, QUICK, &INSTANCES);
    write_on_a(&cluster);
    assert_eq!(redis(&cluster, "SAVE"), "+OK");
    rewrite_on_b(&cluster);
    crash_with_a(&mut cluster);
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET k"), "$500");
}

#[test]
fn a_file_that_is_written_late_does_not_make_a_copy_the_later_one() {
    let sandbox = Sandbox::new();
    let Some(machine) = Machine::of("a", &sandbox) else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "--entries 64", &INSTANCES);
    write_on_a(&cluster);
    machine.hang_disk();
    let mut save = begin(&cluster, "SAVE");
    machine.wait_until_held_up();
    rewrite_on_b(&cluster);
    machine.mend();
    assert_eq!(save.read().unwrap().to_string(), "+OK");
    crash_with_a(&mut cluster);
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, "GET k"), "$500");
}

#[test]
fn a_copy_that_was_cut_off_loses_although_its_instance_never_restarted() {
    for kind in ["--persistence log", "--persistence none"] {
        let mut cluster = Cluster::start(QUICK, &[kind; 2]);
        write_on_a(&cluster);
        cluster.instance("a").freeze();
        cluster.wait_for_state("a", "down");
        assert_eq!(redis(&cluster, "SET k 500"), "+OK");
        cluster.coordinator.kill();
        fs::remove_dir_all(cluster.sandbox.path("data")).unwrap();
        // Of equals, the first to join would win.
        cluster.instance("b").freeze();
        cluster.instance("a").thaw();
        cluster.respawn_coordinator();
        cluster.wait_for_state("a", "up");
        assert_eq!(redis(&cluster, "SET later 1"), "+OK");
        cluster.instance("b").thaw();
        cluster.wait_for_state("b", "up");
        assert_eq!(redis(&cluster, "GET k"), "$500", "{kind}");
    }
}
