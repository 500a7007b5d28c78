//! Joining, leaving, and compaction rounds.

use std::sync::atomic::Ordering::Relaxed;

use redistinto_proto::{
    Code,
    link::to_instance::Kind,
    v1::Identity,
    wire::{Action, Answer, Effect},
};

use crate::coordinator::{Event, Rig, set};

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
async fn a_retired_instance_dumps_and_stops() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("key", "value").await;
    link.send(Kind::Retire(true)).await;
    assert_eq!(rig.exit().await, Ok(()));
    assert_eq!(rig.file("key").unwrap(), "value");
}
