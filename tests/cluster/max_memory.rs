//! `--max-memory`, by the instance's resident memory.
#![cfg(target_os = "linux")]

use std::{fs, ops::Range};

use crate::harness::{Cluster, Region, Resp, wait_for, wait_until};

const MIB: u64 = 1 << 20;
const BOUND: u64 = 32 * MIB;
/// The resident pages of a release's file. They stand in for those of a test's far larger build.
const PROGRAM: u64 = 9 * MIB;

fn start(preset: &str, instance: &str) -> (Cluster, Resp) {
    let instance = format!("--preset {preset} {instance}");
    let cluster = Cluster::start(
        &format!("--preset {preset} --max-memory 32MiB"),
        &[&instance],
    );
    let client = Resp::connect(cluster.resp);
    (cluster, client)
}

fn status(cluster: &mut Cluster, name: &str, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", cluster.instance(name).pid()));
    let status = status.unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    let kib = line.unwrap().trim_end_matches("kB").trim().parse::<u64>();
    1024 * kib.unwrap()
}

fn resident(cluster: &mut Cluster, name: &str) -> u64 {
    PROGRAM + status(cluster, name, "RssAnon:")
}

fn peak_resident(cluster: &mut Cluster) -> u64 {
    PROGRAM + status(cluster, "a", "VmHWM:") - status(cluster, "a", "RssFile:")
}

fn key(number: usize, length: usize) -> String {
    format!("{number:0length$}")
}

/// Writes in one pipeline, and gives the first error.
fn write(client: &mut Resp, numbers: Range<usize>, length: usize, size: usize) -> Option<String> {
    let (count, value) = (numbers.len(), "v".repeat(size));
    let sets = numbers.map(|number| Resp::encode(&["SET", &key(number, length), &value]));
    client.send(Vec::from_iter(sets).concat()).unwrap();
    let replies = Vec::from_iter((0..count).map(|_| client.read().unwrap()));
    let error = replies.iter().find(|reply| reply.marker == '-');
    error.map(ToString::to_string)
}

fn member(cluster: &Cluster) -> serde_json::Value {
    cluster.json("admin instances")["instances"][0].clone()
}

#[test]
fn a_cache_and_its_replica_stay_within_the_bound_as_the_mix_changes() {
    let (mut cluster, mut client) = start("cache", "");
    cluster.spawn_instance("b", "--preset cache --replica-of a");
    wait_until("the replica", || client.run("WAIT 1 10") == ":1");
    // The length of the keys, the size of the values, and how many.
    let mixes = [
        (1024, 1, 30_000),
        (8, 300_000, 150),
        (8, 1, 150_000),
        (60, 9000, 4000),
    ];
    for (length, size, count) in mixes {
        let step = (2 * MIB as usize / (length + size)).min(10_000);
        for first in (0..count).step_by(step) {
            assert_eq!(write(&mut client, first..first + step, length, size), None);
            for name in ["a", "b"] {
                let resident = resident(&mut cluster, name);
                assert!(
                    resident < BOUND * 5 / 4,
                    "{name}: {resident} with {length} + {size}"
                );
            }
        }
        let newest = client.call(&["STRLEN", &key(count - 1, length)]).unwrap();
        assert_eq!(newest.to_string(), format!(":{size}"));
    }
    let member = member(&cluster);
    assert_eq!(member["max_memory"], BOUND);
    assert!((BOUND - MIB..=BOUND).contains(&member["memory"].as_u64().unwrap()));
}

#[test]
fn memory_goes_back_after_a_mass_delete_and_after_a_flush() {
    let (mut cluster, mut client) = start("cache", "");
    let empty = resident(&mut cluster, "a");
    for first in (0..16_000).step_by(1000) {
        assert_eq!(write(&mut client, first..first + 1000, 100, 1000), None);
    }
    assert!(resident(&mut cluster, "a") > empty + 16 * MIB);

    let doomed = (0..16_000).filter(|number| number % 4 > 0);
    let words = ["DEL".into()]
        .into_iter()
        .chain(doomed.map(|it| key(it, 100)));
    assert_eq!(
        client.call(&Vec::from_iter(words)).unwrap().to_string(),
        ":12000"
    );
    wait_until("the values' memory", || {
        resident(&mut cluster, "a") < empty + 9 * MIB
    });
    assert_eq!(
        client.call(&["GET", &key(15_996, 100)]).unwrap().bytes,
        [b'v'; 1000]
    );

    assert_eq!(client.run("FLUSHALL"), "+OK");
    wait_until("all the memory", || {
        resident(&mut cluster, "a") < empty + 4 * MIB
    });
}

#[test]
fn a_full_store_refuses_and_keeps_all_across_a_crash() {
    let (mut cluster, mut client) = start("store", "");
    let mut batches = (0..100).map(|batch| batch * 10..batch * 10 + 10);
    let refusal = batches.find_map(|numbers| write(&mut client, numbers, 500, 100_000));
    let refusal = refusal.expect("it fills up");
    assert!(
        refusal.contains("no_space") && refusal.contains("--max-memory"),
        "{refusal}"
    );
    let (full, keys) = (member(&cluster), client.run("DBSIZE"));
    assert_eq!(full["replacements"], 0);
    assert_eq!(full["replace"], "none");
    assert!(full["bytes"].as_u64().unwrap() > BOUND * 5 / 9);

    cluster.restart_instance("a");
    assert_eq!(client.run("DBSIZE"), keys);
    let first = key(0, 500);
    assert_eq!(client.run(&format!("DEL {first}")), ":1");
    assert_eq!(write(&mut client, 1000..1001, 500, 100_000), None);

    cluster.set_options("--preset store --max-memory 16MiB");
    cluster.respawn_coordinator();
    let need = wait_for("what it needs", || {
        let member = member(&cluster);
        let (_, rest) = member["failure"].as_str()?.split_once("need ")?;
        Some(rest.split([',', '.']).next()?.to_owned())
    });
    cluster.set_options(&format!("--preset store {need}"));
    cluster.restart_coordinator();
    assert_eq!(Resp::connect(cluster.resp).run("DBSIZE"), keys);
}

#[test]
fn a_replay_stays_within_the_bound_even_if_the_log_does_not_fit() {
    let (mut cluster, mut client) = start("store", "--sync 1h");
    let restart = |cluster: &mut Cluster| {
        cluster.instance("a").kill();
        cluster.wait_for_state("a", "down");
        cluster.spawn_instance("a", "--preset store --sync 1h");
    };
    assert_eq!(write(&mut client, 0..190, 8, 100_000), None);
    restart(&mut cluster);
    cluster.wait_for_state("a", "up");
    let peak = peak_resident(&mut cluster);
    assert!(peak < BOUND * 5 / 4, "{peak}");

    cluster.set_options("--preset store --max-memory 128MiB");
    cluster.restart_coordinator();
    for first in (190..690).step_by(100) {
        let mut client = Resp::connect(cluster.resp);
        assert_eq!(write(&mut client, first..first + 100, 8, 100_000), None);
    }
    cluster.instance("a").kill();
    cluster.set_options("--preset store --max-memory 32MiB");
    cluster.restart_coordinator();
    restart(&mut cluster);
    cluster.instance("a").wait_for_log("do not fit");
    // It has filled all entries, which have as many bytes as the bound.
    let peak = peak_resident(&mut cluster);
    assert!(peak < BOUND * 5 / 4 + PROGRAM, "{peak}");
}

#[test]
fn files_of_replaced_keys_go_without_waiting_for_a_dump() {
    let instance = "--preset cache --persistence files --dump-interval 0";
    let cluster = Cluster::start("--preset cache --max-memory 2MiB", &[instance]);
    let mut client = Resp::connect(cluster.resp);
    assert_eq!(write(&mut client, 0..800, 1024, 1), None);
    cluster.ok("admin dump");
    let files = || fs::read_dir(cluster.sandbox.path("a")).unwrap().count();
    assert!(files() > 800);
    assert_eq!(write(&mut client, 800..2000, 1024, 1), None);
    wait_until("the files to go", || files() < 300);
}

#[test]
fn a_region_reserves_under_twice_the_bound() {
    let region = Region::new("bounded");
    let (_cluster, _) = start("cache", &region.option());
    assert!(fs::metadata(region.path()).unwrap().len() < 2 * BOUND);
}

#[test]
fn a_write_that_replaces_for_memory_is_seen_by_the_read_cache_and_by_watch() {
    let options = "--max-memory 1MiB --entries 1000000 --read-cache 4MiB";
    let cluster = Cluster::start(options, &["--replace any --headroom 0"]);
    let (mut client, large) = (Resp::connect(cluster.resp), "v".repeat(300_000));
    for _ in 0..20 {
        assert_eq!(
            client.run(&format!("FLUSHALL; SET k {large}; STRLEN k")),
            "+OK; +OK; :300000"
        );
        assert_eq!(client.run("GET k").len(), 300_001);
        let replies = client.run(&format!(
            "WATCH k; SET other {large}; GET k; MULTI; PING; EXEC"
        ));
        assert_eq!(replies, "+OK; +OK; nil; +OK; +QUEUED; nil");
    }
}
