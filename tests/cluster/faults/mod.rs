//! Crashes, freezes, partitions and failing disks, one scenario at a time.

mod conflicts;
mod disks;
mod drain;
mod etcd;
mod instances;
mod missed_writes;
mod mounts;
mod scans;
mod set_aside;
mod slow_disks;
mod standbys;
mod time;
mod watches;

use redistinto_proto::unix_millis;

use crate::harness::{Cluster, Resp, wait_until};

/// Failures are noticed soon, and only a STORE or `admin dump` writes files.
const QUICK: &str = "--failure-timeout 1 --entries 8192";
const NO_INTERVAL: &str = "--dump-interval 0";

/// A frozen instance is waited for.
const PATIENT: &str = "--failure-timeout 60 --entries 8192";

/// Sends commands such as `SET k v; GET k` on a new connection.
#[track_caller]
fn redis(cluster: &Cluster, commands: &str) -> String {
    Resp::connect(cluster.resp).run(commands)
}

/// The same, leaving the replies to be read.
fn begin(cluster: &Cluster, commands: &str) -> Resp {
    let mut connection = Resp::connect(cluster.resp);
    connection
        .send(commands.replace("; ", "\r\n") + "\r\n")
        .unwrap();
    connection
}

/// As many commands, or replies, as [`redis`] takes and gives them.
fn for_each(count: usize, command: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(command)).join("; ")
}

#[track_caller]
fn assert_on(cluster: &Cluster, key: &str, instance: &str) {
    let status = cluster.json(&format!("admin status {key}"));
    assert_eq!(status["instance"], instance, "{key}");
}

fn wait_past(deadline: u64) {
    wait_until("the deadline", || unix_millis() > deadline);
}

/// Gives `a` the keys `kept`, `rewritten` and `deleted`, on disk. The distribution must be `el`,
/// with two instances.
fn fill_a(cluster: &Cluster) {
    for key in ["kept", "rewritten", "deleted"] {
        redis(cluster, &format!("SET {key} old; SET other-{key} old"));
        assert_on(cluster, key, "a");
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

fn stop(cluster: &mut Cluster, name: &str) {
    cluster.instance(name).stop().ok();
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
