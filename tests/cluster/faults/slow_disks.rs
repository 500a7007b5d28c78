//! One instance's disk holds up nobody else, and a background dump nobody.

use std::{
    fs,
    time::{Duration, Instant},
};

use super::{NO_INTERVAL, assert_on, begin, for_each, redis};
use crate::harness::{Cluster, Machine, Resp, Sandbox, wait_until};

/// What stands for "at once" on a busy machine. The disks here take far longer.
const SOON: Duration = Duration::from_secs(10);

/// They take a slow disk over half a minute.
const KEYS: usize = 4000;

#[track_caller]
fn answer_soon(cluster: &Cluster, command: &str) -> String {
    let mut connection = begin(cluster, command);
    connection.socket().set_read_timeout(Some(SOON)).unwrap();
    match connection.read() {
        Ok(reply) => reply.to_string(),
        Err(error) => panic!("no answer to {command} within {SOON:?}: {error}"),
    }
}

#[test]
fn a_hung_data_folder_holds_up_no_read_of_a_healthy_instance() {
    let mut cluster = super::filled("");
    super::crash(&mut cluster, "a");
    // Opening a pipe that nobody reads never returns.
    let records = "data/absence-0.log data/absence-1.log";
    let mut hang = cluster.sandbox.program("mkfifo", records);
    cluster.sandbox.start(&mut hang).finish().ok();

    let written = answer_soon(&cluster, "SET rewritten new");
    assert!(written.contains("has not answered"), "{written}");
    assert_eq!(answer_soon(&cluster, "GET other-kept"), "$old");
    cluster.coordinator.wait_for_log("has not answered");
}

#[test]
fn a_hung_dump_does_not_hold_up_a_compaction_elsewhere() {
    let sandbox = Sandbox::new();
    let Some(machine) = Machine::of("a", &sandbox) else {
        return;
    };
    let options = "--entries 4 --entry-size 1 --distribution ke --failure-timeout 1";
    let cluster = Cluster::start_in(sandbox, options, &[NO_INTERVAL; 2]);
    redis(&cluster, "MSET a v w v x v y v z v; DEL w y");
    machine.hang_disk();
    let _save = begin(&cluster, "SAVE");
    machine.wait_until_held_up();
    // This read waits for the dump, in front of the request to compact.
    let _read = begin(&cluster, "GET a");

    assert_eq!(answer_soon(&cluster, "SET wide vv"), "+OK");
    assert_eq!(answer_soon(&cluster, "MGET wide x z"), "*[$vv $v $v]");
    cluster.wait_for_state("a", "stuck");
    cluster.wait_for_state("b", "up");

    machine.mend();
    cluster.wait_for_state("a", "up");
    assert_eq!(redis(&cluster, "GET a; SAVE"), "$v; +OK");
    assert_eq!(cluster.json("admin map")["instances"][1]["compactions"], 1);
}

/// Two instances, of which `a` has begun a background dump of [`KEYS`] keys on a slow disk. The
/// connection is the one that asked for it.
fn dumping() -> Option<(Cluster, Resp)> {
    let sandbox = Sandbox::new();
    let machine = Machine::of("a", &sandbox)?;
    let background = "--dump-interval 0 --dump-mode background";
    let options = "--entries 8192 --distribution ke";
    let cluster = Cluster::start_in(sandbox, options, &[background; 2]);
    redis(&cluster, &for_each(KEYS, |n| format!("SET a{n} v")));
    redis(&cluster, "SET z v");
    assert_on(&cluster, "z", "b");
    machine.slow_disk();
    let save = begin(&cluster, "SAVE");
    machine.wait_until_held_up();
    Some((cluster, save))
}

#[track_caller]
fn assert_still_dumping(cluster: &Cluster) {
    let files = fs::read_dir(cluster.sandbox.path("a")).unwrap().count();
    assert!(files < KEYS, "the answer came only after the dump");
}

#[test]
fn a_background_dump_does_not_hold_up_a_new_coordinator() {
    let Some((mut cluster, _save)) = dumping() else {
        return;
    };
    cluster.restart_coordinator();
    assert_eq!(answer_soon(&cluster, "GET a0"), "$v");
    assert_still_dumping(&cluster);
}

#[test]
fn a_drain_does_not_turn_a_background_dump_into_a_pause() {
    let Some((cluster, _save)) = dumping() else {
        return;
    };
    let _drain = cluster.spawn("admin drain a");
    wait_until("the first copies", || {
        fs::read_dir(cluster.sandbox.path("b")).unwrap().count() > 2
    });
    // The slice goes on to remove its files from `a`, and nothing shows when it does.
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(1) {
        assert_eq!(answer_soon(&cluster, &format!("GET a{}", KEYS - 1)), "$v");
    }
}
