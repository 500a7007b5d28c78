//! A log that was cut short, and one that is damaged.

use std::{fs, path::PathBuf};

use super::{LOG, log_files, redis, respawn, restart};
use crate::harness::Cluster;

/// Three values that were each synced, and a last one that was not. Gives their segment.
fn killed() -> (Cluster, PathBuf, Vec<u8>) {
    let mut cluster = Cluster::start("", &[&format!("{LOG} --sync 1h")]);
    for command in [
        "SET a first; SAVE",
        "SET b second; SAVE",
        "SET c third; SAVE",
        "SET d last",
    ] {
        redis(&cluster, command);
    }
    cluster.instance("a").kill();
    let mut segments = log_files(&cluster).into_iter();
    let (path, bytes) = segments
        .rfind(|(path, _)| !path.ends_with("start"))
        .unwrap();
    (cluster, path, bytes)
}

fn place_of(text: &str, bytes: &[u8]) -> usize {
    bytes
        .windows(text.len())
        .position(|it| it == text.as_bytes())
        .unwrap()
}

#[test]
fn a_cut_tail_is_dropped_with_a_warning_and_the_log_goes_on() {
    let (mut cluster, segment, bytes) = killed();
    fs::write(segment, &bytes[..place_of("last", &bytes) + 2]).unwrap();
    restart(&mut cluster, "");
    cluster.instance("a").wait_for_log("cut short");
    assert_eq!(redis(&cluster, "MGET c d; SET e new"), "*[$third nil]; +OK");
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "MGET c d e"), "*[$third nil $new]");
    assert!(!cluster.instance("a").stderr().contains("cut short"));
}

#[test]
fn damage_stops_the_start_and_changes_nothing_until_it_is_allowed() {
    let (mut cluster, segment, sound) = killed();
    let at = place_of("second", &sound);
    let altered = |range: std::ops::Range<usize>, byte| {
        let mut bytes = sound.clone();
        bytes[range].fill(byte);
        bytes
    };
    for damaged in [altered(at - 30..at + 7, 0), altered(at..at + 1, b'S')] {
        fs::write(&segment, damaged).unwrap();
        let before = log_files(&cluster);
        for options in ["", "--persistence files"] {
            respawn(&mut cluster, options);
            let name = segment.file_name().unwrap().to_str().unwrap();
            (cluster.instance("a").wait()).failed(1, &["damaged", name, "--allow-damage"]);
            assert_eq!(log_files(&cluster), before);
        }
    }
    restart(&mut cluster, "--allow-damage");
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "MGET a b c"), "*[$first nil nil]");
    assert!(cluster.sandbox.path("a/.redistinto/log.damaged").is_dir());
}

#[test]
fn any_file_that_is_missing_before_the_last_is_damage() {
    let mut cluster = Cluster::start("", &[LOG]);
    // Each start begins a segment.
    for key in ["a", "b"] {
        redis(&cluster, &format!("SET {key} v; SAVE"));
        restart(&mut cluster, "");
    }
    redis(&cluster, "SET c v; SAVE");
    cluster.instance("a").stop().ok();
    let files = log_files(&cluster);
    let last = files.keys().rfind(|path| !path.ends_with("start")).unwrap();
    assert!(files.len() >= 4);
    for (path, bytes) in files.iter().filter(|(path, _)| *path != last) {
        fs::remove_file(path).unwrap();
        respawn(&mut cluster, "");
        cluster.instance("a").wait().failed(1, &["damaged"]);
        fs::write(path, bytes).unwrap();
    }
    restart(&mut cluster, "");
    assert_eq!(redis(&cluster, "DBSIZE"), ":3");
}

#[test]
fn a_save_or_a_stop_writes_a_log_anew_that_has_lost_a_file() {
    for (sync, is_saved) in [("1h", true), ("always", false)] {
        let options = format!("{LOG} --sync {sync}");
        let mut cluster = Cluster::start("", &[&options]);
        redis(&cluster, "SET old v; SAVE");
        let older = log_files(&cluster);
        restart(&mut cluster, &options);
        redis(&cluster, "SET new v; SAVE");
        let lost = older.keys().filter(|it| it.ends_with("start") != is_saved);
        lost.for_each(|path| fs::remove_file(path).unwrap());
        match is_saved {
            true => assert_eq!(redis(&cluster, "SAVE"), "+OK"),
            false => _ = cluster.instance("a").stop().ok(),
        }
        restart(&mut cluster, "");
        assert_eq!(redis(&cluster, "MGET old new"), "*[$v $v]");
    }
}

#[test]
fn a_save_notices_that_an_idle_mount_point_was_emptied() {
    for kind in [LOG, "--dump-interval 0"] {
        let mut cluster = Cluster::start("", &[kind]);
        redis(&cluster, "SET k v; SAVE");
        let mount = cluster.sandbox.path("a");
        fs::remove_dir_all(&mount).unwrap();
        assert!(redis(&cluster, "SAVE").contains("disk_error"), "{kind}");
        fs::create_dir(&mount).unwrap();
        assert_eq!(redis(&cluster, "SAVE"), "+OK");
        restart(&mut cluster, "");
        assert_eq!(redis(&cluster, "GET k"), "$v");
    }
}
