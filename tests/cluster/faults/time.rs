//! One request sees one time, the cluster's, and a lease is checked after the input that it covers.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use redistinto_proto::unix_millis;

use super::{NO_INTERVAL, PATIENT, QUICK, assert_on, begin, for_each, redis, wait_past};
use crate::harness::{Cluster, Etcd, Machine, Region, Resp, Sandbox, wait_until};

const KEYS: usize = 60;

/// Gives the keys one deadline, and the command that reads them all.
fn expire_together(connection: &mut Resp, deadline: u64) -> String {
    connection.run(&for_each(KEYS, |n| format!("SET {n} v PXAT {deadline}")));
    format!(
        "MGET {}",
        for_each(KEYS, |n| n.to_string()).replace(';', "")
    )
}

/// Whether the reply to that command has any value.
#[track_caller]
fn all_or_none(reply: &str) -> bool {
    let found = reply.matches("$v").count();
    assert!(reply.starts_with('*'), "{reply}");
    assert!([0, KEYS].contains(&found), "{found} of {KEYS} are there");
    found > 0
}

#[test]
fn keys_with_one_deadline_are_read_all_or_none() {
    let mut cluster = Cluster::start(PATIENT, &[NO_INTERVAL; 3]);
    let mut connection = Resp::connect(cluster.resp);
    for _ in 0..40 {
        let mget = expire_together(&mut connection, unix_millis() + 30);
        while all_or_none(&connection.run(&mget)) {}
    }

    // One instance gets to its part of the request only after the deadline.
    let deadline = unix_millis() + 300;
    let mget = expire_together(&mut connection, deadline);
    cluster.instance("b").freeze();
    let mut reader = begin(&cluster, &mget);
    wait_past(deadline);
    cluster.instance("b").thaw();
    all_or_none(&reader.read().unwrap().to_string());
}

/// Two clients ask for a lock of a second, and `resume` comes only when that has passed.
fn assert_one_gets_the_lock(cluster: &mut Cluster, resume: impl FnOnce(&mut Cluster)) {
    let clients = [(); 2].map(|()| begin(cluster, "SET lock x NX EX 1"));
    sleep(Duration::from_millis(1300));
    resume(cluster);
    let mut replies = clients.map(|mut client| client.read().unwrap().to_string());
    replies.sort();
    assert_eq!(replies, ["+OK", "nil"]);
}

#[test]
fn a_frozen_instance_grants_set_nx_once() {
    let mut cluster = Cluster::start(PATIENT, &[NO_INTERVAL]);
    cluster.instance("a").freeze();
    assert_one_gets_the_lock(&mut cluster, |cluster| cluster.instance("a").thaw());
}

#[test]
fn an_instance_that_a_dump_pauses_grants_set_nx_once() {
    let sandbox = Sandbox::new();
    let Some(machine) = Machine::of("a", &sandbox) else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, PATIENT, &["--dump-interval 0 --dump-mode pause"]);
    machine.hang_disk();
    let _save = begin(&cluster, "SET k v; SAVE");
    machine.wait_until_held_up();
    assert_one_gets_the_lock(&mut cluster, |_| machine.mend());
}

/// A cluster in which the clock of `a` is ahead by this many seconds.
fn skewed(seconds: i64, options: &str, instances: &[&str]) -> Option<Cluster> {
    let sandbox = Sandbox::new();
    Machine::of("a", &sandbox)?.skew_clock(seconds);
    Some(Cluster::start_in(sandbox, options, instances))
}

#[test]
fn an_instance_whose_clock_is_ahead_grants_set_nx_once() {
    let Some(mut cluster) = skewed(3600, PATIENT, &[NO_INTERVAL]) else {
        return;
    };
    let thrice = for_each(3, |_| "SET lock x NX EX 1800".into());
    assert_eq!(redis(&cluster, &thrice), "+OK; nil; nil");
    cluster.instance("a").stop().ok();
    cluster.restart_instance("a");
    assert_eq!(redis(&cluster, &thrice), "nil; nil; nil");
}

#[test]
fn an_instance_whose_clock_is_behind_gives_no_expired_value() {
    let Some(cluster) = skewed(-3600, PATIENT, &[NO_INTERVAL]) else {
        return;
    };
    assert_eq!(redis(&cluster, "SET k v PX 20"), "+OK");
    wait_past(unix_millis() + 20);
    assert_eq!(redis(&cluster, "GET k"), "nil");
}

#[test]
fn a_clock_that_is_ahead_does_not_prolong_the_lease_on_shared_memory() {
    let region = Region::new("skewed");
    let Some(mut cluster) = skewed(3600, QUICK, &[&region.option(), ""]) else {
        return;
    };
    assert_eq!(redis(&cluster, "SET k old"), "+OK");
    assert_on(&cluster, "k", "a");
    let read_locally = format!("get k {}", region.option());
    wait_until("a local read", || {
        cluster.sandbox.run(&read_locally).stdout == "old"
    });

    cluster.instance("a").freeze();
    let lease_end = Instant::now() + Duration::from_secs(1);
    cluster.wait_for_state("a", "down");
    assert_eq!(redis(&cluster, "SET k new"), "+OK");
    sleep(lease_end.saturating_duration_since(Instant::now()));
    cluster
        .sandbox
        .run(&read_locally)
        .failed(3, &["frozen or cut off"]);
}

#[test]
fn a_leader_that_is_frozen_within_a_pipeline_does_not_answer_from_its_cache_afterwards() {
    let sandbox = Sandbox::new();
    let (Some(etcd), Some(machine)) = (Etcd::start(), Machine::of("coordinator", &sandbox)) else {
        return;
    };
    let options = "--entries 64 --failure-timeout 2 --read-cache 1MiB";
    let mut cluster = Cluster::start_with_standby_in(sandbox, &etcd, options, &[NO_INTERVAL]);
    assert_eq!(redis(&cluster, "SET k old"), "+OK");
    assert_eq!(redis(&cluster, "GET k"), "$old");

    // It is frozen at the worst moment: at work on the connection, and about to read from it.
    machine.hang_read_of_echo();
    let mut reader = begin(&cluster, "ECHO first; GET k");
    machine.wait_until_held_up();
    cluster.coordinator.freeze();
    machine.mend();
    cluster.follow_leader();
    wait_until("a write", || redis(&cluster, "SET k new") == "+OK");
    reader.send("GET k\r\n").unwrap();
    cluster.standbys[0].process.thaw();
    if let [Ok(_), Ok(_), Ok(last)] = [(); 3].map(|()| reader.read()) {
        assert_eq!(last.marker, '-', "{last}");
    }
}
