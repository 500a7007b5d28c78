//! Reads that skip the network: shared memory, and the client's cache.

mod client_cache;
mod region;
mod torn_reads;

use std::time::Duration;

use redistinto_client::{Client, Options, Target};
use tokio::time::{sleep, timeout};

use crate::harness::{Cluster, Region};

async fn connect(cluster: &Cluster, adjust: impl FnOnce(&mut Options)) -> Client {
    let mut options = Options::default();
    adjust(&mut options);
    let target = Target::new(&cluster.grpc.to_string());
    Client::connect_with(target, options).await.unwrap()
}

/// Polls until `condition` holds, and lets the client's task run meanwhile.
async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !condition().await {
            sleep(Duration::from_millis(5)).await;
        }
    };
    let outcome = timeout(Duration::from_secs(90), polling).await;
    assert!(outcome.is_ok(), "gave up waiting for {what}");
}
