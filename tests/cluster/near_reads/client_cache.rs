//! The client's cache, against everything that can outdate a copy.

use std::time::Duration;

use futures_util::{FutureExt, future::join_all};
use redistinto_client::{CacheOptions, Client, Code, GetOptions, SetOptions, script::Script};

use super::{connect, eventually};
use crate::harness::{Cluster, Resp};

/// So long that only an invalidation can explain a copy's going.
const TRUSTING: &str = "--failure-timeout 600";

async fn caching(cluster: &Cluster) -> Client {
    let cache = CacheOptions {
        generation_age: Duration::from_secs(3600),
        ..CacheOptions::default()
    };
    connect(cluster, |options| options.cache = Some(cache)).await
}

/// Writes a key, and reads it until it comes from the cache.
async fn cache(client: &Client, key: &str) {
    client.set(key, "old").await.unwrap();
    await_hit(client, key).await;
}

async fn await_hit(client: &Client, key: &str) {
    let hits = client.cache_counters().hits;
    eventually("a hit", async || {
        let _ = client.get(key).await;
        client.cache_counters().hits > hits
    })
    .await;
}

async fn await_value(client: &Client, key: &str, value: Option<&'static str>) {
    let wanted = Ok(value.map(Into::into));
    eventually("the new value", async || client.get(key).await == wanted).await;
}

#[tokio::test]
async fn a_hit_needs_no_coordinator_and_a_bypass_is_no_hit() {
    let mut cluster = Cluster::start(TRUSTING, &[""]);
    let client = caching(&cluster).await;
    cache(&client, "k").await;
    let before = client.cache_counters();
    let bypassing = client.get_with("k", GetOptions::new().bypass_cache());
    assert_eq!(bypassing.await.unwrap().unwrap().data, "old");
    assert_eq!(client.cache_counters(), before);

    cluster.coordinator.freeze();
    assert_eq!(client.clone().get("k").await, Ok(Some("old".into())));
    assert_eq!(client.cache_counters().hits, before.hits + 1);
}

#[tokio::test]
async fn it_keeps_to_its_bounds_by_rolling_over() {
    let cluster = Cluster::start(TRUSTING, &[""]);
    for (max_items, max_bytes) in [(8, 1 << 20), (1000, 2000)] {
        let bounds = CacheOptions {
            max_items,
            max_bytes,
            ..CacheOptions::default()
        };
        let client = connect(&cluster, |options| options.cache = Some(bounds)).await;
        for key in 0..40 {
            cache(&client, &key.to_string()).await;
            let held = client.cache_counters();
            assert!(held.items <= max_items && held.bytes <= max_bytes);
        }
        assert!(client.cache_counters().roll_overs >= 5);
    }
}

#[tokio::test]
async fn it_reads_its_own_writes_at_once() {
    let cluster = Cluster::start(TRUSTING, &[""]);
    let client = caching(&cluster).await;
    for round in 0..50 {
        let (plain, scripted) = (format!("plain {round}"), format!("scripted {round}"));
        let (_, written) = tokio::join!(client.get("k"), client.set("k", &plain));
        written.unwrap();
        assert_eq!(client.get("k").await, Ok(Some(plain.into())));

        let script = Script::parse("own.esi", format!("GET k\nSET k {scripted}")).unwrap();
        client.run(&script).await.unwrap();
        assert_eq!(client.get("k").await, Ok(Some(scripted.into())));
    }
    client.delete("k").await.unwrap();
    assert_eq!(client.get("k").await, Ok(None));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_fill_that_races_with_anothers_write_loses() {
    let cluster = Cluster::start(TRUSTING, &[""]);
    let (client, writer) = (caching(&cluster).await, cluster.client().await);
    for round in 0..300 {
        let (key, new) = (format!("raced {round}"), Some("new".into()));
        writer.set(&key, "old").await.unwrap();
        let reads = join_all((0..4).map(|_| client.get(&key)));
        tokio::join!(reads, writer.set(&key, "new")).1.unwrap();
        // Its answer comes behind the invalidation.
        client.get_many(["barrier"]).await.unwrap();
        assert_eq!(client.get(&key).await, Ok(new));
    }
}

#[tokio::test]
async fn writes_replacement_expiry_and_flushes_invalidate() {
    let cluster = Cluster::start(&format!("{TRUSTING} --entries 2"), &[""]);
    let (client, mut other) = (caching(&cluster).await, Resp::connect(cluster.resp));
    for (commands, afterwards) in [
        ("SET k new", Some("new")),
        ("APPEND k er", Some("older")),
        ("DEL k", None),
        ("PEXPIRE k 20", None),
        ("FLUSHALL", None),
        ("SET a 1; SET b 2; SET c 3", None),
    ] {
        cache(&client, "k").await;
        other.run(commands);
        await_value(&client, "k", afterwards).await;
    }
}

#[tokio::test]
async fn a_copy_expires_with_no_word_from_the_coordinator() {
    let mut cluster = Cluster::start(TRUSTING, &[""]);
    let client = caching(&cluster).await;
    eventually("a copy with a deadline", async || {
        let brief = SetOptions::new().ttl(Duration::from_secs(1));
        client.set_with("k", "v", brief).await.unwrap();
        client.get("k").await.unwrap();
        client.cache_counters().items == 1
    })
    .await;
    cluster.coordinator.freeze();
    await_miss(&client).await;
}

/// Waits until a read of `k` is no longer answered on the spot.
async fn await_miss(client: &Client) {
    eventually("a miss", async || client.get("k").now_or_never().is_none()).await;
}

#[tokio::test]
async fn a_down_instances_keys_are_not_served() {
    let mut cluster = Cluster::start(TRUSTING, &["", ""]);
    let client = caching(&cluster).await;
    cache(&client, "k").await;
    cluster.instance("a").kill();
    eventually("the refusal", async || {
        (client.get("k").await).is_err_and(|error| error.code == Code::KeyInaccessible)
    })
    .await;
}

#[tokio::test]
async fn a_broken_link_empties_it() {
    let mut cluster = Cluster::start(TRUSTING, &[""]);
    let client = caching(&cluster).await;
    cache(&client, "k").await;
    cluster.restart_coordinator();
    eventually("an empty cache", async || {
        client.cache_counters().items == 0
    })
    .await;
    cluster.ok("set k new");
    await_value(&client, "k", Some("new")).await;
    await_hit(&client, "k").await;
    cluster.ok("set k newer");
    await_value(&client, "k", Some("newer")).await;
}

#[tokio::test]
async fn a_frozen_coordinator_is_trusted_for_the_failure_time_out_only() {
    let mut cluster = Cluster::start("", &[""]);
    let client = connect(&cluster, |options| {
        options.cache = Some(CacheOptions::default());
        options.patience = Duration::from_secs(3600);
    })
    .await;
    cache(&client, "k").await;
    cluster.coordinator.freeze();
    // The first miss tries to renew the trust, and the second finds it gone.
    await_miss(&client).await;
    await_miss(&client).await;
    assert_eq!(client.cache_counters().items, 1);
    cluster.coordinator.thaw();
    await_hit(&client, "k").await;
}
