//! The Rust client.

use std::{collections::BTreeSet, time::Duration};

use futures_util::{TryStreamExt, future::try_join_all};
use redistinto_client::{Client, Code, GetOptions, Options, SetOptions, Target, script::Script};

use crate::harness::Cluster;

const LONG: Duration = Duration::from_secs(60);

async fn connect(addresses: &str, adjust: impl FnOnce(&mut Options)) -> Client {
    let mut options = Options::default();
    adjust(&mut options);
    Client::connect_with(Target::new(addresses), options)
        .await
        .unwrap()
}

#[tokio::test]
async fn values_conditions_and_deadlines() {
    let cluster = Cluster::start("", &[""; 2]);
    let client = cluster.client().await;
    let set = |value, options| client.set_with("k", value, options);
    assert_eq!(set("a", SetOptions::new().if_present()).await, Ok(false));
    assert_eq!(
        set("b", SetOptions::new().if_missing().ttl(LONG)).await,
        Ok(true)
    );
    assert_eq!(set("c", SetOptions::new().if_missing()).await, Ok(false));
    assert_eq!(set("d", SetOptions::new().keep_ttl().pin()).await, Ok(true));

    let read = async || {
        client
            .get_with("k", GetOptions::new().bypass_cache())
            .await
            .unwrap()
            .unwrap()
    };
    let value = read().await;
    assert!(
        value.data == "d" && value.pinned && value.deadline_ms.is_some(),
        "{value:?}"
    );
    assert_eq!(client.expire("k", None).await, Ok(true));
    assert_eq!(read().await.deadline_ms, None);

    assert_eq!(
        client.increment("k", 1).await.unwrap_err().code,
        Code::InvalidValue
    );
    assert_eq!(client.store("k").await, Ok(true));
    assert_eq!(
        client.get_many(["absent", "k"]).await,
        Ok(vec![None, Some("d".into())])
    );
    assert_eq!(client.delete_many(["absent", "k"]).await, Ok(1));
    assert_eq!(client.delete("k").await, Ok(false));
}

#[tokio::test]
async fn concurrent_calls_each_get_their_own_answer_through_a_small_queue() {
    let cluster = Cluster::start("", &[""; 3]);
    let client = connect(&cluster.grpc.to_string(), |options| {
        options.max_queued_bytes = 256 << 10
    })
    .await;
    let tasks = (0..2500).map(|n| {
        let client = client.clone();
        tokio::spawn(async move {
            assert_eq!(client.increment(format!("own:{n}"), n).await, Ok(n));
            client.increment("shared", 1).await.unwrap()
        })
    });
    let sums = BTreeSet::from_iter(try_join_all(tasks).await.unwrap());
    assert!(sums.into_iter().eq(1..=2500));
    let keys: BTreeSet<_> = client.scan("own:*").try_collect().await.unwrap();
    assert_eq!(keys.len(), 2500);
}

#[tokio::test]
async fn an_oversized_request_fails_alone() {
    let cluster = Cluster::start("--max-value-size 1KiB --max-request-size 1KiB", &[""]);
    let client = cluster.client().await;
    let huge = "x".repeat(1 << 20);
    let (large, small) = tokio::join!(client.set("large", &huge), client.set("small", "v"));
    assert_eq!(
        (large.unwrap_err().code, small),
        (Code::ValueTooLarge, Ok(()))
    );

    let script = Script::parse("a.esi", format!("GET k\nSET k v\nSET k {huge}")).unwrap();
    let error = client.run(&script).await.unwrap_err();
    assert!(
        error.to_string().starts_with("value_too_large: a.esi:3: "),
        "{error}"
    );
    assert_eq!(client.get("k").await, Ok(Some("v".into())));
}

#[tokio::test]
async fn a_guard_excludes_others_until_it_is_released_or_dropped() {
    let cluster = Cluster::start("", &[""]);
    let client = cluster.client().await;
    let first = client.lock("k", LONG).await.unwrap();
    first.set("mine").await.unwrap();
    assert_eq!(
        client.set("k", "theirs").await.unwrap_err().code,
        Code::KeyLocked
    );
    for timeout in [Duration::ZERO, Duration::from_millis(20)] {
        assert_eq!(
            client.lock("k", timeout).await.unwrap_err().code,
            Code::KeyLocked
        );
    }
    let token = first.fencing_token();
    drop(first);

    let second = client.lock("k", Duration::MAX).await.unwrap();
    assert!(second.fencing_token() > token);
    assert_eq!(second.get().await, Ok(Some("mine".into())));
    second.release().await.unwrap();
    client.set("k", "theirs").await.unwrap();
}

#[tokio::test]
async fn a_former_holder_is_told_and_fenced_off() {
    let cluster = Cluster::start("", &[""]);
    let client = cluster.client().await;
    let mut guard = client.lock("k", LONG).await.unwrap();
    client.admin().kill(guard.holder_id()).await.unwrap();
    assert_eq!(guard.lost().await.code, Code::Killed);
    assert_eq!(
        guard.set("late").await.unwrap_err().code,
        Code::KeyNotLocked
    );
    assert_eq!(client.get("k").await, Ok(None));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn it_reconnects_to_whichever_address_serves() {
    let mut first = Cluster::start("", &[""]);
    let mut second = Cluster::start("", &[""]);
    second.ok("set home second");
    second.coordinator.kill();
    let client = connect(&format!("{},{}", second.grpc, first.grpc), |_| {}).await;
    assert_eq!(client.get("home").await, Ok(None));

    first.coordinator.kill();
    second.restart_coordinator();
    assert_eq!(client.get("home").await, Ok(Some("second".into())));
    assert_eq!(client.admin().compact().await.unwrap().instances.len(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_write_cut_off_is_of_unknown_outcome_and_one_never_sent_is_not() {
    let mut cluster = Cluster::start("", &[""]);
    let client = connect(&cluster.grpc.to_string(), |options| {
        options.timeout = Duration::from_secs(2)
    })
    .await;
    assert_eq!(client.increment("n", 1).await, Ok(1));

    cluster.coordinator.freeze();
    let (write, read) = tokio::join!(client.increment("n", 1), client.get("n"));
    assert_eq!(write.unwrap_err().code, Code::OutcomeUnknown);
    assert_eq!(read.unwrap_err().code, Code::Unreachable);
    cluster.coordinator.kill();
    assert_eq!(client.get("n").await.unwrap_err().code, Code::Unreachable);
    assert_eq!(
        client.increment("n", 10).await.unwrap_err().code,
        Code::Unreachable
    );

    cluster.restart_coordinator();
    assert_eq!(client.increment("n", 100).await, Ok(101));
}

#[test]
fn a_frozen_coordinator_does_not_hang_a_command() {
    let mut cluster = Cluster::start("", &[]);
    cluster.coordinator.freeze();
    cluster
        .run("admin map --timeout 0.2")
        .failed(3, &["unreachable"]);
    cluster.coordinator.thaw();
    cluster.ok("admin map");
}
