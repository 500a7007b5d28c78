//! A log on a disk that fills up.

use std::time::{Duration, Instant};

use super::{LOG, member, metrics, redis, restart};
use crate::harness::{Cluster, Sandbox, SmallDisk, wait_until};

fn on_a_full_disk(sync: &str) -> Option<(Cluster, SmallDisk)> {
    let sandbox = Sandbox::new();
    let disk = SmallDisk::under(&sandbox, "a")?;
    let cluster = Cluster::start_in(sandbox, "", &[&format!("{LOG} --sync {sync}")]);
    redis(&cluster, "SET k old; SET other old; SAVE");
    disk.fill();
    Some((cluster, disk))
}

fn wait_for_failure(cluster: &Cluster, is_failing: bool) {
    wait_until("the report", || {
        member(cluster)["failure"].is_string() == is_failing
    });
    let status = format!(
        "aof_last_write_status:{}",
        if is_failing { "err" } else { "ok" }
    );
    assert!(redis(cluster, "INFO persistence").contains(&status));
    let metric = format!(
        "instance_disk_failing{{name=\"a\"}} {}",
        u8::from(is_failing)
    );
    assert!(metrics(cluster).contains(&metric));
}

#[test]
fn with_an_interval_it_serves_on_and_catches_up_by_itself() {
    let Some((mut cluster, disk)) = on_a_full_disk("1s") else {
        return;
    };
    let new = "new".repeat(20_000);
    assert_eq!(redis(&cluster, &format!("SET k {new}")), "+OK");
    wait_for_failure(&cluster, true);
    assert_eq!(redis(&cluster, "DEL other; STRLEN k"), ":1; :60000");
    cluster
        .run("admin dump")
        .failed(1, &["disk_error", "No space left"]);

    disk.make_room();
    wait_for_failure(&cluster, false);
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "EXISTS other; STRLEN k"), ":0; :60000");
}

#[test]
fn with_always_nothing_that_is_not_on_disk_is_shown() {
    let Some((mut cluster, disk)) = on_a_full_disk("always") else {
        return;
    };
    let new = "new".repeat(20_000);
    assert!(redis(&cluster, &format!("SET k {new}")).contains("outcome_unknown"));
    wait_for_failure(&cluster, true);
    for refused in ["GET k", "SET other new", "SET more new"] {
        assert!(redis(&cluster, refused).contains("disk_error"), "{refused}");
    }
    assert_eq!(redis(&cluster, "GET other"), "$old");

    // It starts from the full disk too, with what was acknowledged.
    restart(&mut cluster, "--sync always");
    assert_eq!(redis(&cluster, "MGET k other"), "*[$old $old]");
    disk.make_room();
    wait_until("writes", || redis(&cluster, "SET more new") == "+OK");
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "MGET k more"), "*[$old $new]");
}

#[test]
fn with_always_a_deadline_that_is_not_on_disk_hides_no_value() {
    let Some((mut cluster, _disk)) = on_a_full_disk("always") else {
        return;
    };
    let set = format!("SET k {} PX 200", "new".repeat(20_000));
    assert!(redis(&cluster, &set).contains("outcome_unknown"));
    let until = Instant::now() + Duration::from_millis(500);
    wait_until("the deadline", || {
        assert!(redis(&cluster, "GET k").contains("disk_error"));
        Instant::now() > until
    });
    restart(&mut cluster, "--sync always");
    assert_eq!(redis(&cluster, "GET k"), "$old");
}

#[test]
fn with_always_a_replacement_is_shown_only_once_it_is_on_disk() {
    let sandbox = Sandbox::new();
    let Some(disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    // The write replaces more values than a page of a join lists, and `victim` last.
    let (shape, options) = (
        "--entries 1500 --entry-size 40",
        format!("{LOG} --sync always"),
    );
    let mut cluster = Cluster::start_in(sandbox, shape, &[&options]);
    let others = String::from_iter((1..1500).map(|number| format!("{number} v ")));
    assert_eq!(redis(&cluster, &format!("MSET {others}victim old")), "+OK");
    disk.fill();
    let set = format!("SET k {}", "new".repeat(20_000));
    assert!(redis(&cluster, &set).contains("outcome_unknown"));
    assert!(redis(&cluster, "GET victim").contains("disk_error"));
    cluster.restart_coordinator();
    assert!(redis(&cluster, "GET victim").contains("disk_error"));

    disk.make_room();
    wait_for_failure(&cluster, false);
    assert_eq!(redis(&cluster, "GET victim; STRLEN k"), "nil; :60000");
    assert!(cluster.json("admin status victim")["instance"].is_null());
}

#[test]
fn values_that_fit_are_rewritten_again_and_again() {
    let sandbox = Sandbox::new();
    let Some(_disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "", &[LOG]);
    for round in 0..20 {
        let sets = (0..120).map(|key| format!("SET {key} {round:01000}; "));
        let replies = redis(&cluster, &(String::from_iter(sets) + "SAVE"));
        assert!(!replies.contains('-'), "round {round}: {replies}");
    }
    cluster.instance("a").stop().ok();
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "GETRANGE 119 -2 -1"), "$19");
}
