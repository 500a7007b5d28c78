//! Joining, leaving, and compaction rounds.

use std::{
    fs,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use redistinto_proto::{
    Code,
    link::v2::{VERSION, to_instance::Kind},
    v1::Identity,
    wire::{Action, Answer, Effect},
};

use crate::coordinator::{Event, Rig, eventually, set};

fn wrote(size: u64) -> Event {
    Event::Answer(
        Answer::Number(1),
        Effect {
            changed: true,
            size: Some(size),
        },
    )
}

#[tokio::test]
async fn a_write_reports_its_victims_waits_for_a_round_and_holds_later_operations() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(6).await;
    for (key, value) in [("a", "x"), ("b", "xxxxx"), ("c", "x"), ("d", "xxxxx")] {
        link.set(key, value).await;
    }
    link.submit(&[("e", set("xxxxx")), ("e", Action::Length)])
        .await;
    link.submit(&[("e", Action::Exists)]).await;
    for expected in [
        Event::Replaced("a".into()),
        Event::Replaced("c".into()),
        Event::NeedsCompaction,
    ] {
        assert_eq!(link.event().await, expected);
    }
    link.send(Kind::Compact(true)).await;
    let read = |number| Event::Answer(Answer::Number(number), Effect::default());
    for expected in [
        wrote(5),
        Event::Compacted { moved_values: 2 },
        read(5),
        read(1),
    ] {
        assert_eq!(link.event().await, expected);
    }

    link.send(Kind::Compact(true)).await;
    assert_eq!(link.event().await, Event::Compacted { moved_values: 0 });
    assert_eq!(
        (
            link.usage.compactions,
            link.usage.replacements,
            link.usage.free_entries
        ),
        (2, 2, 0)
    );
}

#[tokio::test]
async fn the_store_outlives_a_lost_link_and_a_change_of_geometry() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("b", "second").await;
    link.set("a", "first").await;
    drop(link);

    let mut link = rig.attach(8).await;
    assert_eq!(
        (link.get("b").await.as_deref(), rig.file("b")),
        (Some("second"), None)
    );
    drop(link);

    let mut link = rig.attach(3).await;
    assert_eq!(
        (link.get("a").await.as_deref(), link.get("b").await),
        (Some("first"), None)
    );
    assert_eq!(rig.file(".redistinto/set-aside/1/b").unwrap(), "second");
}

#[tokio::test]
async fn silence_and_a_deposed_coordinator_are_left_and_a_refusal_is_final() {
    let mut rig = Rig::start(|_| {}).await;
    rig.echoing.store(false, Relaxed);
    let (silent, first) = rig.hello().await;
    silent
        .welcome(8, |identity| Identity {
            failure_timeout_ms: 100,
            ..identity
        })
        .await;

    let (deposed, second) = rig.hello().await;
    assert_eq!(first.link_version, VERSION);
    assert_eq!(
        (first.epoch, second.epoch, second.incarnation),
        (0, 5, first.incarnation)
    );
    deposed
        .welcome(8, |identity| Identity {
            epoch: 4,
            ..identity
        })
        .await;

    let (refusing, _) = rig.hello().await;
    let refusal = Code::Busy.error("the name is in use");
    refusing.refuse(refusal.clone()).await;
    assert_eq!(rig.exit().await, Err(refusal));
}

#[tokio::test]
async fn an_instance_that_is_told_to_stop_dumps_first() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("key", "value").await;
    link.send(Kind::Stop(true)).await;
    assert_eq!(rig.exit().await, Ok(()));
    assert_eq!(rig.file("key").unwrap(), "value");
}

#[tokio::test]
async fn a_stopping_instance_serves_until_the_coordinator_agrees() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    rig.shutdown.cancel();
    assert_eq!(link.event().await, Event::Stopping);
    link.set("key", "value").await;
    link.submit(&[("key", Action::Store)]).await;
    link.send(Kind::Stop(true)).await;
    assert_eq!(link.event().await, Event::Deferred);
    assert_eq!(link.event().await, Event::Late(0, Answer::Number(1)));
    link.closed().await;
    assert_eq!(rig.exit().await, Ok(()));
}

#[tokio::test]
async fn a_coordinator_of_link_version_1_is_refused_before_any_file_is_touched() {
    let mut rig = Rig::start_outdated(|config| {
        fs::create_dir(&config.mount).unwrap();
        fs::write(config.mount.join("key"), "x".repeat(2000)).unwrap();
    })
    .await;
    let message = rig.exit().await.unwrap_err().message;
    assert!(message.contains("coordinator speaks link version 1 (Re Distinto 0.1.0)"));
    assert!(message.contains("the instance link version 2"));
    assert_eq!(rig.file("key").unwrap().len(), 2000);
}

#[tokio::test]
async fn a_clock_that_is_far_from_the_clusters_is_warned_of() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(Arc::new(log.reopen().unwrap()));
    // The instance's engine runs on this thread.
    let _logging = tracing::subscriber::set_default(logger.finish());
    let mut rig = Rig::start(|_| {}).await;
    let _link = rig.attach(8).await;
    eventually(|| {
        fs::read_to_string(&log)
            .unwrap()
            .contains("machine's clock is")
    })
    .await;
}
