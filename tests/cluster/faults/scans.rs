//! A scan gives every key that was there throughout, whatever becomes of the instances meanwhile.

use std::collections::BTreeSet;

use super::{NO_INTERVAL, redis};
use crate::harness::{Cluster, Resp, wait_until};

/// A scan that takes a new connection for each page.
struct Scan {
    cursor: String,
    found: BTreeSet<usize>,
}

impl Scan {
    /// Goes on until it has found at least `keys`.
    fn begin(cluster: &Cluster, keys: usize) -> Self {
        let mut scan = Self {
            cursor: "0".into(),
            found: BTreeSet::new(),
        };
        while scan.found.len() < keys {
            assert!(scan.page(cluster), "it ended after {:?}", scan.found);
        }
        scan
    }

    /// Tells whether there is more.
    fn page(&mut self, cluster: &Cluster) -> bool {
        let words = ["SCAN", &self.cursor, "COUNT", "20"];
        let reply = Resp::connect(cluster.resp).call(&words).unwrap();
        let [cursor, keys] = &reply.items[..] else {
            panic!("{reply}");
        };
        self.cursor = String::from_utf8(cursor.bytes.clone()).unwrap();
        let keys = keys.items.iter().map(|key| str::from_utf8(&key.bytes));
        self.found
            .extend(keys.map(|key| key.unwrap().parse::<usize>().unwrap()));
        self.cursor != "0"
    }

    #[track_caller]
    fn assert_ends_with(mut self, cluster: &Cluster, keys: usize) {
        while self.page(cluster) {}
        let missed = Vec::from_iter((0..keys).filter(|key| !self.found.contains(key)));
        assert_eq!(missed, [0; 0]);
    }
}

/// Writes in an order that is not that of the names, in which an instance loads its files.
fn write_all(cluster: &Cluster, keys: usize) {
    let sets = Vec::from_iter((0..keys).rev().map(|key| format!("SET {key} v")));
    assert!(!redis(cluster, &sets.join("; ")).contains('-'));
}

/// Instances `a` and `b` joined in that order, and each has half the keys.
fn filled(keys: usize) -> Cluster {
    let mut cluster = Cluster::start("--entries 8192 --failure-timeout 30", &[NO_INTERVAL]);
    cluster.spawn_instance("b", NO_INTERVAL);
    cluster.wait_for_instances();
    write_all(&cluster, keys);
    cluster
}

#[test]
fn keys_that_are_drained_to_an_instance_that_it_has_passed() {
    let cluster = filled(200);
    let scan = Scan::begin(&cluster, 120);
    cluster.ok("admin drain b");
    scan.assert_ends_with(&cluster, 200);
}

#[test]
fn keys_that_a_restarted_instance_has_in_another_order() {
    let mut cluster = filled(200);
    cluster.ok("admin dump");
    let scan = Scan::begin(&cluster, 140);
    cluster.restart_instance("b");
    scan.assert_ends_with(&cluster, 200);
}

#[test]
fn keys_of_an_instance_that_restarted_while_the_coordinator_did() {
    let mut cluster = filled(200);
    cluster.ok("admin dump");
    let scan = Scan::begin(&cluster, 140);
    cluster.coordinator.kill();
    cluster.spawn_instance("b", NO_INTERVAL);
    cluster.restart_coordinator();
    scan.assert_ends_with(&cluster, 200);
}

#[test]
fn keys_that_are_rewritten_while_their_instance_is_down() {
    let mut cluster = filled(200);
    let scan = Scan::begin(&cluster, 120);
    cluster.instance("b").kill();
    wait_until("scans to be refused", || {
        redis(&cluster, "SCAN 0").contains("key_inaccessible")
    });
    write_all(&cluster, 200);
    scan.assert_ends_with(&cluster, 200);
}
