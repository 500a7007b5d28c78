//! Shards with replicas.

mod failover;
mod joining;
mod operating;
mod returning;

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use serde_json::Value;

use crate::harness::{Cluster, Resp, wait_for, wait_until};

/// No test waits for this time-out, and a busy machine does not pass it.
const PATIENT: &str = "--failure-timeout 60 --entries 8192";
const LOG: &str = "--persistence log";

/// One shard: `a`, and its replica `b`.
fn pair(coordinator: &str, instance: &str) -> Cluster {
    let cluster = Cluster::start(
        coordinator,
        &[instance, &format!("--replica-of a {instance}")],
    );
    wait_for_sync(&cluster, "b");
    cluster
}

fn redis(cluster: &Cluster, commands: &str) -> String {
    Resp::connect(cluster.resp).run(commands)
}

fn members(cluster: &Cluster) -> Vec<Value> {
    serde_json::from_value(cluster.json("admin instances")["instances"].take()).unwrap()
}

fn member(cluster: &Cluster, name: &str) -> Value {
    let found = members(cluster).into_iter().find(|it| it["name"] == name);
    found.unwrap_or_default()
}

fn wait_for_sync(cluster: &Cluster, name: &str) {
    wait_until(&format!("{name} to be in sync"), || {
        let member = member(cluster, name);
        member["state"] == "up" && member["in_sync"] == true
    });
}

fn primary(cluster: &Cluster) -> String {
    wait_for("a primary", || {
        let mut all = members(cluster).into_iter();
        let found = all.find(|it| it["role"] == "primary" && it["state"] == "up")?;
        Some(found["name"].as_str()?.into())
    })
}

/// Counts up a few keys while `work` runs, and fails at any reply but the next number. `work` is
/// given a function that returns once more increments have been answered.
fn under_load(address: SocketAddr, work: impl FnOnce(&dyn Fn())) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, rounds) = (&AtomicBool::new(false), &AtomicU64::new(0));
    thread::scope(|scope| {
        let _stop = StopOnDrop(is_over);
        for client in 0..3 {
            scope.spawn(move || {
                let (_stop, mut resp) = (StopOnDrop(is_over), Resp::connect(address));
                let commands =
                    Vec::from_iter((0..8).map(|key| format!("INCR counter-{client}-{key}")));
                for count in (1..).take_while(|_| !is_over.load(Relaxed)) {
                    let expected = vec![format!(":{count}"); commands.len()];
                    assert_eq!(resp.run(&commands.join("; ")), expected.join("; "));
                    rounds.fetch_add(1, Relaxed);
                }
            });
        }
        work(&|| {
            let before = rounds.load(Relaxed);
            wait_until("more increments", || {
                assert!(!is_over.load(Relaxed), "a client has failed");
                rounds.load(Relaxed) > before + 6
            });
        });
    });
}
