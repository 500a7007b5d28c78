//! Instances that start with the wrong name or the wrong mount point.

use std::{fs, process::Command};

use super::{assert_nothing_old_returned, crash, filled, redis, write_behind_its_back};
use crate::harness::{Cluster, Process};

fn start(cluster: &Cluster, name: &str, mount: &str) -> Process {
    let instance = cluster.spawn(&format!("instance --name {name} --mount {mount}"));
    cluster.wait_for_state(name, "up");
    instance
}

fn names(cluster: &Cluster) -> String {
    let list = cluster.json("admin instances");
    let instances = list["instances"].as_array().unwrap().iter();
    instances.map(|i| i["name"].as_str().unwrap()).collect()
}

#[test]
fn a_mount_point_under_a_new_name_is_the_same_instance() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    write_behind_its_back(&cluster);
    let _renamed = start(&cluster, "c", "a");
    assert_nothing_old_returned(&cluster);
    cluster.restart_coordinator();
    assert_eq!(names(&cluster), "bc");
}

#[test]
fn another_members_mount_point_is_refused_and_left_whole() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    crash(&mut cluster, "b");
    cluster
        .run("instance --name b --mount a")
        .failed(1, &["values of instance a", "--mount"]);
    cluster.restart_instance("a");
    cluster.restart_instance("b");
    assert_eq!(redis(&cluster, "DBSIZE; GET kept"), ":6; $old");
}

#[test]
fn a_start_on_an_empty_folder_costs_nothing_and_brings_nothing_back() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    redis(&cluster, "DEL deleted");
    let mut mistaken = start(&cluster, "a", "typo");
    // The first new key goes to a, and the second to b.
    redis(&cluster, "SET filler x; SET rewritten new");
    mistaken.kill();
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn a_copy_of_a_running_instances_mount_point_joins_as_another() {
    let cluster = filled("");
    let paths = ["a", "copy"].map(|name| cluster.sandbox.path(name));
    assert!(
        Command::new("cp")
            .arg("-R")
            .args(paths)
            .status()
            .unwrap()
            .success()
    );
    let _twin = start(&cluster, "c", "copy");
    assert_eq!(names(&cluster), "abc");
    assert_eq!(redis(&cluster, "DBSIZE; GET kept"), ":6; $old");
}

#[test]
fn a_forgotten_instance_brings_nothing_back_under_a_new_name() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    cluster.ok("admin forget a");
    let _renamed = start(&cluster, "c", "a");
    assert_eq!(redis(&cluster, "GET kept"), "nil");
    let kept = cluster.sandbox.path("a/.redistinto/set-aside/1/kept");
    assert_eq!(fs::read(kept).unwrap(), b"old");
}

#[test]
fn a_damaged_id_is_named_and_replaced() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    write_behind_its_back(&cluster);
    fs::write(cluster.sandbox.path("a/.redistinto/id"), b"\xff").unwrap();
    cluster.restart_instance("a");
    cluster.instance("a").wait_for_log("id is damaged");
    assert_nothing_old_returned(&cluster);
}

#[test]
fn what_an_instance_missed_is_not_held_against_another_ones_former_mount_point() {
    let mut cluster = filled("");
    crash(&mut cluster, "a");
    assert_eq!(redis(&cluster, "SET rewritten new; SAVE"), "+OK; +OK");
    crash(&mut cluster, "b");
    let _mistaken = start(&cluster, "b", "typo");
    let _swapped = start(&cluster, "a", "b");
    assert_eq!(redis(&cluster, "MGET rewritten other-kept"), "*[$new $old]");
}

#[test]
fn a_missed_flush_sets_another_clusters_files_aside_and_deletes_none() {
    let (mut cluster, mut other) = (filled(""), filled(""));
    crash(&mut other, "a");
    crash(&mut cluster, "a");
    assert_eq!(redis(&cluster, "FLUSHALL"), "+OK");
    let mount = other.sandbox.path("a");
    let _mistaken = start(&cluster, "a", mount.to_str().unwrap());
    assert_eq!(redis(&cluster, "GET kept"), "nil");
    let kept = mount.join(".redistinto/set-aside/1/kept");
    assert_eq!(fs::read(kept).unwrap(), b"old");
}
