//! A region's life, as the command line and the client see it.

use std::{fs, os::unix::fs::MetadataExt};

use redistinto_client::{Code, GetOptions, Options, Target, shared_memory::SharedMemory};
use redistinto_proto::unix_millis;
use serde_json::json;

use super::{Region, connect, eventually};
use crate::harness::{Cluster, Finished, Resp, Sandbox, wait_for, wait_until};

const SMALL: &str = "--entries 64";

/// Runs a command on the region, with no coordinator's address.
fn local(sandbox: &Sandbox, region: &Region, command: &str) -> Finished {
    sandbox.run(&format!("{command} {}", region.option()))
}

fn mode(region: &Region) -> u32 {
    fs::metadata(region.path()).unwrap().mode() & 0o777
}

#[test]
fn get_and_scan_read_one_instance_without_the_coordinator() {
    let region = Region::new("commands");
    let options = format!("{SMALL} --failure-timeout 600");
    let mut cluster = Cluster::start(&options, &[&region.option(), ""]);
    for command in ["here 1 --ttl 1h --pin", "elsewhere 2", "too 3"] {
        cluster.ok(&format!("set {command}"));
    }
    let through_the_cluster = cluster.json("get here");
    cluster.coordinator.freeze();
    let run = |command| local(&cluster.sandbox, &region, command);
    assert_eq!(run("get here").ok(), "1");
    assert_eq!(run("get here --json").json(), through_the_cluster);
    assert_eq!(run("scan").ok(), "here\ntoo\n");
    assert_eq!(run("scan 't*' --json").json(), json!({"keys": ["too"]}));
    run("get elsewhere").failed(1, &["key_not_found", "on this instance"]);
    let misnamed = cluster.sandbox.run("get here --shared-memory a/b");
    misnamed.failed(2, &["cannot name shared memory"]);
}

#[test]
fn many_keys_come_in_order_and_never_after_their_deadline() {
    let region = Region::new("many");
    let cluster = Cluster::start(
        &format!("{SMALL} --failure-timeout 600"),
        &[&region.option()],
    );
    let mut resp = Resp::connect(cluster.resp);
    let keys = Vec::from_iter((0..70).map(|number| number.to_string()));
    for key in keys.iter().step_by(2) {
        resp.run(&format!("SET {key} value-{key}"));
    }
    let attached = wait_for("the region", || SharedMemory::attach(&region.0).ok());
    let mut seen = Vec::new();
    let visited = attached.get_each(&keys, |_, found| seen.push(found.map(|f| f.0.to_vec())));
    let expected = (0..70).map(|n| (n % 2 == 0).then(|| format!("value-{n}").into_bytes()));
    assert_eq!((visited, seen), (Ok(()), Vec::from_iter(expected)));

    // The coarse clock lags by a few milliseconds, so this asks without a pause. The published
    // offset is in whole milliseconds, which can cost one.
    wait_until("a value to be read before its deadline", || {
        let (deadline, mut was_read) = (unix_millis() + 100, false);
        assert_eq!(resp.run(&format!("SET brief 1 PXAT {deadline}")), "+OK");
        while let (asked, Some(_)) = (unix_millis(), attached.get("brief").unwrap()) {
            assert!(
                asked <= deadline,
                "it was read {} ms late",
                asked - deadline
            );
            was_read = true;
        }
        was_read
    });
}

#[test]
fn a_reader_notices_a_crash_a_restart_and_a_clean_stop() {
    let region = Region::new("life");
    let mut cluster = Cluster::start(SMALL, &[&region.option()]);
    cluster.script("GET k\nSET k kept\nSTORE k").ok();
    let attached = SharedMemory::attach(&region.0).unwrap();
    let problem = || wait_for("a refusal", || attached.get("k").err());

    cluster.instance("a").kill();
    assert!(problem().message.contains("without a clean stop"));
    local(&cluster.sandbox, &region, "get k").failed(3, &["without a clean stop"]);

    cluster.restart_instance("a");
    assert!(problem().message.contains("has restarted"));
    wait_until("the new region", || {
        local(&cluster.sandbox, &region, "get k").stdout == "kept"
    });

    cluster.instance("a").stop().exited(0);
    assert!(!region.path().exists());
    local(&cluster.sandbox, &region, "scan").failed(3, &["does not exist"]);
}

#[test]
fn an_instance_that_is_cut_off_or_frozen_is_not_read() {
    let region = Region::new("cut-off");
    let mut cluster = Cluster::start(SMALL, &[&region.option()]);
    cluster.ok("set k v");
    let attached = SharedMemory::attach(&region.0).unwrap();
    let refused = || {
        let error = wait_for("a refusal", || attached.get("k").err());
        assert_eq!(error.code, Code::Unreachable);
        assert!(error.message.contains("frozen or cut off"), "{error}");
    };
    let served = || wait_until("service", || attached.get("k") == Ok(Some("v".into())));

    cluster.coordinator.freeze();
    refused();
    cluster.coordinator.thaw();
    served();
    cluster.instance("a").freeze();
    refused();
    cluster.instance("a").thaw();
    served();
}

#[test]
fn another_version_a_stump_and_garbage_are_refused() {
    let (region, copy) = (Region::new("original"), Region::new("copy"));
    let cluster = Cluster::start(SMALL, &[&region.option()]);
    let whole = fs::read(region.path()).unwrap();
    let mut newer = whole.clone();
    newer[8..12].copy_from_slice(&99u32.to_ne_bytes());
    let mut garbage = vec![0; 1 << 16];
    fastrand::Rng::with_seed(1).fill(&mut garbage);
    for (bytes, cause) in [
        (&newer[..], "layout version 99"),
        (&whole[..whole.len() / 2], "does not agree with its size"),
        (&garbage, "does not hold a Re Distinto store"),
        (&[], "it is empty"),
    ] {
        fs::write(copy.path(), bytes).unwrap();
        local(&cluster.sandbox, &copy, "get k").failed(3, &[cause]);
    }
}

#[test]
fn a_region_is_its_owners_alone_unless_a_group_is_given() {
    let (private, shared) = (Region::new("private"), Region::new("shared"));
    let group = rustix::process::getgid().as_raw();
    let for_group = format!("{} --shared-memory-group {group}", shared.option());
    let mut cluster = Cluster::start(SMALL, &[&private.option(), &for_group]);
    assert_eq!((mode(&private), mode(&shared)), (0o600, 0o640));

    cluster.ok("set k v");
    let rival = cluster.spawn_instance("c", &private.option()).wait();
    rival.failed(1, &["in use by another instance"]);
    assert_eq!(local(&cluster.sandbox, &private, "get k").ok(), "v");
}

#[tokio::test]
async fn the_client_looks_locally_first_and_attaches_again_after_a_restart() {
    let regions = ["first", "second", "absent"].map(Region::new);
    let instances = [&regions[0].option(), &regions[1].option(), ""];
    let mut cluster = Cluster::start(&format!("{SMALL} --failure-timeout 60"), &instances);
    for region in &regions[..2] {
        wait_for("a region", || SharedMemory::attach(&region.0).ok());
    }
    let names = regions.iter().map(|region| region.0.clone()).collect();
    let client = connect(&cluster, |options| options.shared_memory = names).await;
    for (key, local_hits) in [("on-a", 1), ("on-b", 2), ("on-c", 2)] {
        client.set(key, key).await.unwrap();
        assert_eq!(client.get(key).await, Ok(Some(key.into())));
        assert_eq!(client.shared_memory_hits(), local_hits);
    }
    let bypassing = client.get_with("on-a", GetOptions::new().bypass_cache());
    assert!(bypassing.await.unwrap().is_some());
    assert_eq!(client.shared_memory_hits(), 2);

    client.store("on-a").await.unwrap();
    cluster.instance("a").kill();
    eventually("the cluster's verdict", async || {
        (client.get("on-a").await).is_err_and(|error| error.code == Code::KeyInaccessible)
    })
    .await;
    cluster.restart_instance("a");
    let before = client.shared_memory_hits();
    eventually("a new attachment", async || {
        assert_eq!(client.get("on-a").await, Ok(Some("on-a".into())));
        client.shared_memory_hits() > before
    })
    .await;

    let mut misnamed = Options::default();
    misnamed.shared_memory.push("a/b".into());
    let target = Target::new(&cluster.grpc.to_string());
    let refusal = redistinto_client::Client::connect_with(target, misnamed).await;
    assert_eq!(refusal.unwrap_err().code, Code::Syntax);
}
