//! What earlier builds wrote is read back whole. `tests/fixtures/README.md` says how it was made.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    time::{Duration, SystemTime},
};

use redistinto_client::{
    shared_memory::SharedMemory,
    v1::{self, operation::Action, outcome},
};
use rustix::fs::{FlockOperation, flock};

use crate::harness::{Cluster, Region, Resp, Sandbox};

const FIXTURES: &str = "tests/fixtures/0.1.0";
const LOG_FIXTURES: &str = "tests/fixtures/log-and-backup";
const OPTIONS: &str = "--entries 64 --entry-size 16 --max-key-length 250 --distribution ke";
const YEAR_2100: u64 = 4_102_444_800_000;

type Held = (Vec<u8>, v1::Value);

fn held(key: impl AsRef<[u8]>, data: &[u8], deadline_ms: Option<u64>, pinned: bool) -> Held {
    let value = v1::Value {
        data: data.to_vec().into(),
        deadline_ms,
        pinned,
    };
    (key.as_ref().into(), value)
}

fn values_of_a() -> Vec<Held> {
    let hashed = format!("h{}", "/".repeat(200));
    vec![
        held("greeting", b"hola, mundo", None, false),
        held("empty", b"", None, false),
        held(
            "binary",
            b"\0\xff\r\n\x80 takes several entries\0",
            None,
            false,
        ),
        held("a/b", b"escaped", None, false),
        held(hashed, b"hashed", Some(YEAR_2100 + 2), false),
        held(b"k\xff\0", b"not UTF-8", None, false),
        held("expiring", b"later", Some(YEAR_2100), false),
        held("fixed", b"pinned", None, true),
        held("both", b"pinned, for now", Some(YEAR_2100 + 1), true),
        held("rewritten", b"new", None, false),
    ]
}

/// Without the two that were rewritten and deleted while it was away.
fn values_of_b() -> Vec<Held> {
    vec![
        held("untouched", b"old", Some(YEAR_2100 + 3), false),
        held("pinned", b"old", None, true),
    ]
}

fn copy_of_fixtures() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.import(FIXTURES);
    for name in ["data", "a", "b", "region"] {
        fs::rename(sandbox.path(FIXTURES).join(name), sandbox.path(name)).unwrap();
    }
    // Git keeps no times. With the stale copy as the newer file, only the record can tell them apart.
    let current = File::open(sandbox.path("a/rewritten")).unwrap();
    let earlier = SystemTime::now() - Duration::from_secs(60);
    current.set_modified(earlier).unwrap();
    sandbox
}

async fn assert_holds_exactly(cluster: &Cluster, expected: &[Held]) {
    let client = cluster.client().await;
    for (key, value) in expected {
        let get = v1::Operation {
            key: key.clone().into(),
            action: Some(Action::Get(v1::Get::default())),
            ..Default::default()
        };
        let found = client.execute(vec![get]).await.unwrap().remove(0).kind;
        let value = outcome::Kind::Value(value.clone());
        assert_eq!(found, Some(value), "{}", key.escape_ascii());
    }
    let count = Resp::connect(cluster.resp).run("DBSIZE");
    assert_eq!(count, format!(":{}", expected.len()));
}

#[tokio::test]
async fn a_released_cluster_comes_back_without_what_its_absent_member_missed() {
    let mut cluster = Cluster::start_in(copy_of_fixtures(), OPTIONS, &[""]);
    cluster.wait_for_state("b", "down");
    assert_holds_exactly(&cluster, &values_of_a()).await;

    cluster.spawn_instance("b", "");
    cluster.wait_for_state("b", "up");
    let all = [values_of_a(), values_of_b()].concat();
    assert_holds_exactly(&cluster, &all).await;

    // What this build has made of those folders holds the same.
    cluster.ok("admin dump");
    cluster.restart_coordinator();
    cluster.restart_instance("a");
    cluster.restart_instance("b");
    assert_holds_exactly(&cluster, &all).await;
}

#[tokio::test]
async fn a_released_mount_point_joins_a_new_cluster() {
    let sandbox = copy_of_fixtures();
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    let cluster = Cluster::start_in(sandbox, OPTIONS, &[""]);
    assert_holds_exactly(&cluster, &values_of_a()).await;
}

#[tokio::test]
async fn released_mount_points_convert_to_the_log_and_back() {
    let mut cluster = Cluster::start_in(copy_of_fixtures(), OPTIONS, &[]);
    let mut all = [values_of_a(), values_of_b()].concat();
    for (persistence, format) in [("log", "2\n"), ("files", "1\n"), ("log", "2\n")] {
        // The second start finds the kind by itself.
        for options in [&format!("--persistence {persistence}"), ""] {
            for name in ["a", "b"] {
                cluster.spawn_instance(name, options);
                cluster.instance(name).wait_for_log("joined");
                cluster.wait_for_state(name, "up");
            }
            assert_holds_exactly(&cluster, &all).await;
            let key = format!("added-{}", all.len());
            cluster.ok(&format!("set {key} v"));
            all.push(held(key, b"v", None, false));
            for name in ["a", "b"] {
                cluster.instance(name).stop().ok();
                cluster.wait_for_state(name, "down");
            }
        }
        let read = |name| fs::read_to_string(cluster.sandbox.path(name)).ok();
        assert_eq!(read("a/.redistinto/format").as_deref(), Some(format));
        assert_eq!(read("a/greeting").is_some(), persistence == "files");
        assert_eq!(
            read("a/.redistinto/log/start").is_some(),
            persistence == "log"
        );
    }
}

#[tokio::test]
async fn the_first_formats_of_the_log_and_of_a_backup_are_read() {
    let sandbox = Sandbox::new();
    sandbox.import(LOG_FIXTURES);
    fs::rename(sandbox.path(LOG_FIXTURES).join("a"), sandbox.path("a")).unwrap();
    let cluster = Cluster::start_in(sandbox, OPTIONS, &[""]);
    assert_holds_exactly(&cluster, &values_of_a()).await;
    Resp::connect(cluster.resp).run("FLUSHALL");
    cluster.ok(&format!("restore {LOG_FIXTURES}/backup"));
    assert_holds_exactly(&cluster, &values_of_a()).await;
}

#[test]
fn the_first_roster_with_replicas_is_read() {
    let sandbox = Sandbox::new();
    sandbox.import("tests/fixtures/replicas");
    for name in ["a", "b", "data"] {
        fs::rename(
            sandbox.path("tests/fixtures/replicas").join(name),
            sandbox.path(name),
        )
        .unwrap();
    }
    let cluster = Cluster::start_in(sandbox, "--entries 64", &["", ""]);
    let instances = &cluster.json("admin instances")["instances"];
    assert_eq!(
        [&instances[1]["shard"], &instances[1]["role"]],
        ["a", "primary"]
    );
    assert_eq!(cluster.ok("get greeting"), "new");
}

#[test]
#[cfg(all(target_os = "linux", target_endian = "little"))]
fn the_region_of_a_released_instance_is_read() {
    /// Where that release keeps the time until which readers may trust the region.
    const LEASE_OFFSET: u64 = 32;

    let (sandbox, region) = (copy_of_fixtures(), Region::new("released"));
    fs::copy(sandbox.path("region"), region.path()).unwrap();
    // A live instance holds this lock and renews the lease.
    let owner = File::options().write(true).open(region.path()).unwrap();
    flock(&owner, FlockOperation::LockExclusive).unwrap();
    let lease = redistinto_proto::unix_millis() + 600_000;
    (owner.write_all_at(&lease.to_le_bytes(), LEASE_OFFSET)).unwrap();

    let local = SharedMemory::attach(&region.0).unwrap();
    for (key, value) in values_of_a() {
        let mut data = Vec::new();
        let found = local.get_into(&key, &mut data).unwrap().unwrap();
        let found = held(&key, &data, found.deadline_ms, found.pinned);
        assert_eq!(found, (key, value));
    }
    assert_eq!(local.walk().flatten().count(), values_of_a().len());
    let printed = sandbox.run(&format!("get greeting {}", region.option()));
    assert_eq!(printed.ok().trim_end(), "hola, mundo");
}
