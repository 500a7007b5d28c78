//! Full and read-only disks, damaged files and formats from the future, as a user meets them.

use std::{fs, os::unix::fs::symlink};

use super::{
    NO_INTERVAL, QUICK, assert_nothing_old_returned, fill_a, for_each, redis, write_behind_its_back,
};
use crate::harness::{Cluster, Sandbox, SmallDisk, wait_until};

const COORDINATOR: &str = "coordinator --data-dir data --listen 127.0.0.1:0";
const INSTANCE: &str = "instance --name a --mount a";

#[test]
fn a_full_mount_point_fails_stores_and_dumps_and_keeps_the_old_files() {
    let sandbox = Sandbox::new();
    let Some(disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "", &[NO_INTERVAL]);
    cluster.script("GET k\nSET k old\nSTORE k").ok();
    disk.fill();
    let (cause, new) = (["disk_error", "No space left"], "new".repeat(20_000));
    cluster
        .script(format!("GET k\nSET k {new}\nSTORE k"))
        .failed(1, &cause);
    cluster.run("admin dump").failed(1, &cause);
    assert_eq!(cluster.ok("get k"), new);
    assert_eq!(fs::read(cluster.sandbox.path("a/k")).unwrap(), b"old");

    disk.make_room();
    cluster.ok("admin dump");
    cluster.restart_instance("a");
    assert_eq!(cluster.ok("get k"), new);
}

#[test]
fn values_that_fill_a_disk_are_rewritten_and_reloaded() {
    let sandbox = Sandbox::new();
    let Some(disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "", &[NO_INTERVAL]);
    let write = |cluster: &Cluster, value| {
        redis(
            cluster,
            &for_each(150, |n| format!("SET {n} {value} EX 999")),
        )
    };
    for round in 0..6 {
        write(&cluster, round);
        assert_eq!(redis(&cluster, "SAVE"), "+OK");
        if round == 1 {
            disk.fill();
        }
    }
    write(&cluster, 9);
    cluster.instance("a").stop().ok();
    cluster.restart_instance("a");
    assert_eq!(
        redis(&cluster, &for_each(150, |n| format!("GET {n}"))),
        for_each(150, |_| "$9".into())
    );
    assert_ne!(redis(&cluster, "TTL 149"), ":-1");
}

#[test]
fn both_servers_start_from_a_disk_with_no_inode_or_block_left() {
    let sandbox = Sandbox::new();
    let Some(mut disk) = SmallDisk::under(&sandbox, "a") else {
        return;
    };
    fs::create_dir(disk.root.join("data")).unwrap();
    symlink(disk.root.join("data"), sandbox.path("data")).unwrap();
    assert!(
        disk.mount("-t tmpfs -o remount,nr_inodes=60 tmpfs disk"),
        "{}",
        disk.shell.stderr()
    );
    let mut cluster = Cluster::start_in(sandbox, "", &[NO_INTERVAL]);
    fs::write(disk.root.join("ballast"), "").unwrap();
    redis(&cluster, &for_each(100, |n| format!("SET {n} {n}")));
    assert!(redis(&cluster, "SAVE").contains("No space left"));
    disk.fill();
    for _ in 0..2 {
        cluster.restart_instance("a");
        cluster.restart_coordinator();
        assert_eq!(redis(&cluster, "GET 0"), "$0");
    }
}

#[test]
fn a_full_data_folder_refuses_only_writes_that_an_absent_instance_could_undo() {
    let sandbox = Sandbox::new();
    let Some(disk) = SmallDisk::under(&sandbox, "data") else {
        return;
    };
    let mut cluster = Cluster::start_in(sandbox, "", &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    disk.fill();
    cluster.ok("set while-all-are-up fine");
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    cluster
        .run("del deleted")
        .failed(3, &["outcome_unknown", "No space left"]);
    cluster
        .run("set kept new")
        .failed(1, &["disk_error", "No space left"]);
    assert_eq!(cluster.ok("get other-kept"), "old");

    disk.make_room();
    wait_until("writes", || redis(&cluster, "SET rewritten new") == "+OK");
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn a_read_only_disk_is_named_at_start() {
    for (folder, command) in [("data", COORDINATOR), ("a", INSTANCE)] {
        let sandbox = Sandbox::new();
        let Some(mut disk) = SmallDisk::under(&sandbox, folder) else {
            return;
        };
        assert!(
            disk.mount("-o remount,bind,ro disk"),
            "{}",
            disk.shell.stderr()
        );
        sandbox
            .run(command)
            .failed(1, &["disk_error", "Read-only file system"]);
    }
}

#[test]
fn damage_and_future_versions_stop_a_server_and_change_nothing() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    cluster.ok("set k v");
    cluster.instance("a").stop().ok();
    cluster.coordinator.stop().ok();
    let (roster, format) = ("data/cluster.json", "a/.redistinto/format");
    for (command, file, from, to, cause) in [
        (
            COORDINATOR,
            roster,
            "\"format\": 1",
            "\"format\": 9",
            "version 9",
        ),
        (COORDINATOR, roster, "\"a\"", "\"z\"", "damaged"),
        (COORDINATOR, roster, "}", "", "damaged"),
        (INSTANCE, format, "1", "9", "version 9"),
        (INSTANCE, format, "1", "\0?", "damaged"),
    ] {
        let read = || fs::read_to_string(cluster.sandbox.path(file)).unwrap();
        let sound = read();
        cluster.sandbox.write(file, sound.replace(from, to));
        cluster
            .sandbox
            .run(command)
            .failed(1, &["disk_error", cause]);
        assert_eq!(read(), sound.replace(from, to));
        cluster.sandbox.write(file, sound);
    }
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    assert_eq!(cluster.ok("get k"), "v");
}

#[test]
fn damaged_attributes_cost_no_value() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    cluster.ok("set k v --ttl 1h");
    cluster.instance("a").stop().ok();
    cluster.sandbox.write("a/.redistinto/attributes", [7; 100]);
    cluster.restart_instance("a");
    cluster.instance("a").wait_for_log("damaged");
    assert_eq!(cluster.ok("get k"), "v");
}

#[test]
fn a_damaged_absence_record_lets_no_old_value_return() {
    let mut cluster = Cluster::start(QUICK, &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    cluster.instance("a").kill();
    cluster.wait_for_state("a", "down");
    write_behind_its_back(&cluster);
    let roster = fs::read(cluster.sandbox.path("data/cluster.json")).unwrap();
    let roster: serde_json::Value = serde_json::from_slice(&roster).unwrap();
    let record = format!("data/absence-{}.log", roster["roster"]["members"]["a"]);
    cluster.sandbox.write(&record, [7; 40]);

    cluster.restart_coordinator();
    cluster
        .coordinator
        .wait_for_log(&format!("{record} is damaged"));
    cluster.restart_instance("a");
    assert_eq!(
        redis(&cluster, "MGET kept rewritten deleted"),
        "*[nil $new nil]"
    );
    assert!(cluster.sandbox.path("a/.redistinto/set-aside").is_dir());
}
