//! Starts clusters on free ports in temporary folders, and leaves nothing behind.
//!
//! Arguments are written as in a shell: `cluster.ok("set greeting 'hola, mundo'")`. Every process
//! runs in its sandbox's folder, so paths can be relative. A failing test prints their output.

mod cluster;
mod etcd;
pub mod in_process;
mod late_call;
mod machine;
mod process;
mod proxy;
mod redis_server;
mod region;
mod relocation;
mod resp;
mod sandbox;
mod small_disk;

use std::{
    env,
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

pub use cluster::{Cluster, own_loopback};
pub use etcd::Etcd;
pub use late_call::LateCall;
pub use machine::Machine;
pub use process::{Finished, Process};
pub use proxy::Proxy;
pub use redis_server::RedisServer;
pub use region::Region;
pub use relocation::Relocation;
pub use resp::{Reply, Resp};
pub use sandbox::Sandbox;
pub use small_disk::SmallDisk;

/// Only a hang takes this long, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(25));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Whether a program is installed. If not, the test must return: see [`missing`].
#[must_use]
pub fn require(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if !found {
        missing(program);
    }
    found
}

/// Says that the test skips for want of a peer, or fails it where all peers must be there. No test
/// skips in any other way.
pub fn missing(peer: &str) {
    let required = env::var("CI").is_ok_and(|ci| ci == "true")
        || env::var_os("REDISTINTO_REQUIRE_PEERS").is_some();
    assert!(!required, "{peer} is required here, and missing");
    // This goes round the capture of test output, so that a skip is never silent.
    let test = thread::current();
    let test = test.name().unwrap_or("a test");
    let _ = writeln!(io::stderr(), "skipped {test}: {peer} is missing");
}

#[test]
fn a_test_without_its_peer_says_so_and_fails_where_peers_are_required() {
    let (sandbox, tests) = (Sandbox::new(), env::current_exe().unwrap());
    let some = "a_fragmented_store_compacts_once a_read_only_disk_is_named_at_start \
                random_commands_get_the_replies_of_redis";
    let mut command = sandbox.program(tests.to_str().unwrap(), some);
    let skipped = sandbox.start(command.env_clear().env("PATH", "")).finish();
    assert_eq!(skipped.exited(0).stderr.matches("skipped").count(), 3);
    command.env("REDISTINTO_REQUIRE_PEERS", "1");
    let report = sandbox.start(&mut command).finish().stdout;
    assert!(report.contains("0 passed; 3 failed"), "{report}");
}
