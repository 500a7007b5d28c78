//! What is on disk, and what comes back after a stop or a crash.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, path::Path};

use crate::harness::{Cluster, wait_until};

const NO_INTERVAL: &str = "--dump-interval 0";

fn names(folder: &Path) -> Vec<String> {
    let files = fs::read_dir(folder).unwrap().flatten();
    let mut names: Vec<String> = files
        .map(|file| file.file_name().to_string_lossy().into())
        .collect();
    names.sort();
    names
}

#[test]
fn odd_keys_survive_a_dump_and_a_restart() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    let (slashes, emoji) = ("/".repeat(40), "🦀".repeat(40));
    let keys = [
        "../up",
        "a/b",
        ".",
        "..",
        ".redistinto",
        "100%",
        "%2F",
        "-x.tmp",
        "a:b",
        "A:B",
        "a b\n",
        &slashes,
        &emoji,
    ];
    let keys = keys
        .map(OsStr::new)
        .into_iter()
        .chain([OsStr::from_bytes(b"\xff\xfe")]);
    let keys: Vec<_> = keys
        .zip(0..)
        .map(|(key, n)| (key, format!("value {n}")))
        .collect();
    for (key, value) in &keys {
        cluster
            .sandbox
            .start(cluster.command("set --").arg(key).arg(value))
            .finish()
            .ok();
    }
    cluster.ok("admin dump");
    assert_eq!(fs::read(cluster.sandbox.path("a/a:b")).unwrap(), b"value 8");
    assert_eq!(names(&cluster.sandbox.path("")), ["a", "data", "logs"]);

    cluster.restart_instance("a");
    for (key, value) in &keys {
        let read = cluster
            .sandbox
            .start(cluster.command("get --").arg(key))
            .finish();
        assert_eq!(read.ok(), *value, "{key:?}");
    }
}

#[test]
fn the_interval_dump_writes_and_removes_files_in_both_modes() {
    for mode in ["pause", "background"] {
        let cluster = Cluster::start("", &[&format!("--dump-interval 0.05 --dump-mode {mode}")]);
        let file = cluster.sandbox.path("a/k");
        cluster.ok("set k v");
        wait_until("the file", || {
            fs::read(&file).is_ok_and(|content| content == b"v")
        });
        cluster.ok("del k");
        wait_until("its removal", || !file.exists());
    }
}

#[test]
fn a_stored_value_survives_a_crash_and_any_value_a_clean_stop() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    cluster
        .script("GET stored\nSET stored safe\nSTORE stored")
        .ok();
    cluster.restart_instance("a");
    assert_eq!(cluster.ok("get stored"), "safe");

    cluster.ok("set written late");
    cluster.instance("a").stop().ok();
    cluster.wait_for_state("a", "down");
    cluster.run("get written").failed(1, &["key_inaccessible"]);
    cluster.sandbox.write("a/by-hand", "as it is\n");
    cluster.restart_instance("a");
    assert_eq!(cluster.ok("get written"), "late");
    assert_eq!(cluster.ok("get by-hand"), "as it is\n");
}

#[tokio::test]
async fn every_key_is_whole_after_a_kill_during_a_dump() {
    let keys: Vec<_> = (0..1500).map(|n| format!("key-{n}")).collect();
    let value = |key: &str, age: &str| format!("{age} {key};").repeat(40);
    for mode in ["pause", "background"] {
        let mut cluster = Cluster::start("", &[&format!("{NO_INTERVAL} --dump-mode {mode}")]);
        let client = cluster.client().await;
        client
            .set_many(keys.iter().map(|key| (key, value(key, "old"))))
            .await
            .unwrap();
        client.admin().dump().await.unwrap();
        client
            .set_many(keys.iter().map(|key| (key, value(key, "newer"))))
            .await
            .unwrap();

        let mut dump = cluster.spawn("admin dump");
        let is_new = |key: &String| {
            fs::read(cluster.sandbox.path("a").join(key))
                .is_ok_and(|file| file.starts_with(b"newer"))
        };
        wait_until("the dump to begin", || keys.iter().step_by(50).any(is_new));
        cluster.restart_instance("a");
        dump.wait();

        for (key, found) in keys.iter().zip(client.get_many(&keys).await.unwrap()) {
            let found = found.unwrap_or_else(|| panic!("{key} is lost"));
            assert!(
                found == value(key, "old") || found == value(key, "newer"),
                "{key}: {found:?}"
            );
        }
    }
}

#[tokio::test]
async fn every_key_is_found_again_after_the_coordinator_is_killed() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL; 3]);
    let keys: Vec<_> = (0..3000).map(|n| format!("key-{n}")).collect();
    cluster
        .client()
        .await
        .set_many(keys.iter().zip(&keys))
        .await
        .unwrap();
    cluster.restart_coordinator();
    let found = cluster.client().await.get_many(&keys).await.unwrap();
    assert_eq!(
        found,
        Vec::from_iter(keys.into_iter().map(|key| Some(key.into())))
    );
}

#[test]
fn the_files_of_replaced_and_shrunk_values_do_not_crowd_out_a_stored_one() {
    for (before, change) in [("SET a 1\nSET b 2", ""), ("SET a 12345678", "SET a 1")] {
        let mut cluster = Cluster::start("--entries 2 --entry-size 4", &[NO_INTERVAL]);
        cluster.script(format!("GET a\nGET b\n{before}")).ok();
        cluster.ok("admin dump");
        cluster
            .script(format!("GET a\n{change}\nGET z\nSET z 9\nSTORE z"))
            .ok();
        cluster.restart_instance("a");
        assert_eq!(cluster.ok("get z"), "9");
        assert!(!cluster.sandbox.path("a/.redistinto/set-aside").exists());
    }
}

#[test]
fn an_expired_value_that_is_put_back_by_hand_is_not_deleted() {
    let mut cluster = Cluster::start("", &[NO_INTERVAL]);
    cluster.ok("set k v --ttl 2s");
    wait_until("the expiry", || {
        cluster.ok("admin dump");
        !cluster.sandbox.path("a/k").exists()
    });
    cluster.sandbox.write("a/k", "v");
    cluster.restart_instance("a");
    let places = ["a/k", "a/.redistinto/set-aside/1/k"];
    assert!(
        places
            .iter()
            .any(|place| cluster.sandbox.path(place).exists())
    );
}

#[test]
fn the_coordinators_folder_is_refused_as_a_mount_point() {
    let cluster = Cluster::start("", &[]);
    cluster
        .run("instance --name a --mount data")
        .failed(1, &["busy", "--data-dir"]);
    assert_eq!(
        names(&cluster.sandbox.path("data")),
        ["cluster.json", "cluster.new"]
    );
}
