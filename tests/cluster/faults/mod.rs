//! Crashes, freezes, partitions and failing disks, one scenario at a time.

mod disks;
mod drain;
mod instances;
mod mounts;
mod scans;
mod standbys;

use crate::harness::{Cluster, Resp};

/// Failures are noticed soon, and only a STORE or `admin dump` writes files.
const QUICK: &str = "--failure-timeout 1 --entries 8192";
const NO_INTERVAL: &str = "--dump-interval 0";

/// Sends commands such as `SET k v; GET k` on a new connection.
#[track_caller]
fn redis(cluster: &Cluster, commands: &str) -> String {
    Resp::connect(cluster.resp).run(commands)
}

/// Gives `a` the keys `kept`, `rewritten` and `deleted`, on disk. The distribution must be `el`,
/// with two instances.
fn fill_a(cluster: &Cluster) {
    for key in ["kept", "rewritten", "deleted"] {
        redis(cluster, &format!("SET {key} old; SET other-{key} old"));
        assert_eq!(
            cluster.json(&format!("admin status {key}"))["instance"],
            "a"
        );
    }
    cluster.ok("admin dump");
}

/// Two instances, filled by [`fill_a`].
fn filled(options: &str) -> Cluster {
    let cluster = Cluster::start(&format!("{QUICK} {options}"), &[NO_INTERVAL; 2]);
    fill_a(&cluster);
    cluster
}

fn crash(cluster: &mut Cluster, name: &str) {
    cluster.instance(name).kill();
    cluster.wait_for_state(name, "down");
}

#[track_caller]
fn write_behind_its_back(cluster: &Cluster) {
    let replies = redis(cluster, "SET rewritten new; DEL deleted");
    assert!(replies.starts_with("+OK; :"), "{replies}");
}

#[track_caller]
fn assert_nothing_old_returned(cluster: &Cluster) {
    assert_eq!(
        redis(cluster, "MGET kept rewritten deleted other-kept"),
        "*[$old $new nil $old]"
    );
}
