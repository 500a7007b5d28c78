//! STORE, dumps, and what a restart finds.

use std::{
    fs,
    time::{Duration, UNIX_EPOCH},
};

use prost::Message;
use redistinto_instance::DumpMode;
use redistinto_proto::{
    Code, v1,
    wire::{Action, Answer, Effect, Expiry, Instruction, SetOptions, Value},
};

use crate::coordinator::{Attachment, Event, NOW, Rig, eventually, set};

async fn dump(link: &mut Attachment) -> Result<(u64, u64), Code> {
    match link.ask("", Action::Dump).await {
        Answer::Value(report) => Ok(v1::Dumped::decode(report.data)
            .map(|report| (report.written, report.removed))
            .unwrap()),
        other => Err(other.into_result().unwrap_err().code),
    }
}

#[tokio::test]
async fn store_makes_the_disk_agree_for_one_key() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.submit(&[("unknown", Action::Store)]).await;
    assert_eq!(
        link.event().await,
        Event::Answer(Answer::Number(0), Effect::default())
    );

    link.set("a:b", "value").await;
    link.set("other", "value").await;
    assert_eq!(link.ask("a:b", Action::Store).await, Answer::Number(1));
    assert_eq!(
        (rig.file("a:b").as_deref(), rig.file("other")),
        (Some("value"), None)
    );

    link.ask("a:b", Action::Delete).await;
    assert_eq!(link.ask("a:b", Action::Store).await, Answer::Number(0));
    assert_eq!(rig.file("a:b"), None);
}

#[tokio::test]
async fn a_dump_writes_only_what_changed_and_only_pause_holds_operations() {
    for mode in [DumpMode::Pause, DumpMode::Background] {
        let mut rig = Rig::start(|config| config.dump_mode = Some(mode)).await;
        let mut link = rig.attach(2000).await;
        let keys: Vec<String> = (0..1100).map(|number| number.to_string()).collect();
        let mut ops: Vec<_> = keys.iter().map(|key| (key.as_str(), set(key))).collect();
        ops.extend([("", Action::Dump), ("7", Action::Exists)]);
        link.submit(&ops).await;
        while link.event().await != Event::Deferred {}
        let next = [link.event().await, link.event().await];
        assert_eq!(
            matches!(next[0], Event::Late(0, Answer::Value(_))),
            mode == DumpMode::Pause
        );
        assert!(keys.iter().all(|key| rig.file(key).as_ref() == Some(key)));

        link.set("1", "new").await;
        link.ask("2", Action::Delete).await;
        link.ask("3", Action::Delete).await;
        link.set("3", "back").await;
        assert_eq!(dump(&mut link).await, Ok((2, 1)));
        assert_eq!(
            (rig.file("2"), rig.file("3").as_deref()),
            (None, Some("back"))
        );
        assert_eq!(
            (dump(&mut link).await, link.usage.undumped),
            (Ok((0, 0)), 0)
        );
    }
}

#[tokio::test]
async fn deadlines_and_pins_survive_a_restart() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    let deadline = NOW + 3_600_000;
    link.ask(
        "key",
        Action::Set(
            b"value",
            SetOptions {
                expiry: Expiry::At(deadline),
                pin: true,
                ..SetOptions::default()
            },
        ),
    )
    .await;
    rig.stop(link).await;

    rig.launch();
    let expected = Value {
        data: "value".into(),
        deadline: Some(deadline),
        pinned: true,
    };
    assert_eq!(
        rig.attach(8).await.ask("key", Action::Get).await,
        Answer::Value(expected)
    );
}

#[tokio::test]
async fn a_tick_reports_expiry_and_dumps_go_on_without_a_link() {
    let mut rig = Rig::start(|config| config.dump_interval = Some(Duration::from_millis(50))).await;
    let mut link = rig.attach(8).await;
    link.set("brief", "value").await;
    eventually(|| rig.file("brief").is_some()).await;
    link.ask("brief", Action::Expire(NOW + 1000, Default::default()))
        .await;
    link.tick(NOW + 1000, 0).await;
    assert_eq!(link.event().await, Event::Expired("brief".into()));
    link.set("last", "word").await;
    drop(link);
    eventually(|| rig.file("brief").is_none() && rig.file("last").is_some()).await;
}

#[tokio::test]
async fn a_failing_disk_fails_the_store_and_the_dump_and_a_later_dump_catches_up() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("early", "value").await;
    link.set("doomed", "value").await;
    dump(&mut link).await.unwrap();

    let away = rig.config.mount.with_extension("away");
    fs::rename(&rig.config.mount, &away).unwrap();
    link.set("key", "value").await;
    link.ask("doomed", Action::Delete).await;
    assert_eq!(
        link.ask("key", Action::Store)
            .await
            .into_result()
            .unwrap_err()
            .code,
        Code::DiskError
    );
    assert_eq!(dump(&mut link).await, Err(Code::DiskError));
    assert_eq!(link.get("key").await.unwrap(), "value");
    fs::rename(&away, &rig.config.mount).unwrap();
    assert_eq!(dump(&mut link).await, Ok((1, 1)));

    // A folder that comes back empty gets every value again, and the same id.
    let id = rig.file(".redistinto/id").unwrap();
    fs::remove_dir_all(&rig.config.mount).unwrap();
    fs::create_dir(&rig.config.mount).unwrap();
    link.set("key", "newer").await;
    dump(&mut link).await.unwrap();
    assert_eq!(
        [rig.file("early").unwrap(), rig.file("key").unwrap()],
        ["value", "newer"]
    );
    assert_eq!(rig.file(".redistinto/id").unwrap(), id);
}

#[tokio::test]
async fn a_returning_instance_can_be_stamped_settled_and_set_aside() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("kept", "value").await;
    link.set("outdated", "value").await;
    link.tick(NOW, 7_000_001).await;
    rig.stop(link).await;
    let modified = fs::metadata(rig.path("kept")).unwrap().modified().unwrap();
    assert_eq!(modified, UNIX_EPOCH + Duration::from_micros(7_000_001));

    rig.launch();
    let (mut link, _) = rig.hello().await;
    link.welcome(8, |identity| identity).await;
    let Event::Loaded(loaded) = link.event().await else {
        panic!("it did not load")
    };
    assert_eq!((loaded.version, loaded.usage.unwrap().keys), (7_000_001, 2));
    link.submit(&[("kept", Action::Stamp)]).await;
    assert_eq!(link.event().await, Event::Deferred);
    assert_eq!(
        link.event().await,
        Event::Late(0, Answer::Number(7_000_001))
    );

    link.set("undumped", "value").await;
    assert_eq!(
        link.ask("undumped", Action::Stamp).await,
        Answer::Number(redistinto_proto::wire::UNDUMPED)
    );
    link.ask("outdated", Action::Delete).await;
    link.ask("", Action::Settle).await;
    assert_eq!((rig.file("outdated"), rig.file("undumped")), (None, None));

    assert_eq!(
        link.ask("", Action::SetAside(b"a test")).await,
        Answer::Number(0)
    );
    assert_eq!((link.get("kept").await, rig.file("kept")), (None, None));
    assert_eq!(
        rig.file(".redistinto/set-aside/1/undumped").unwrap(),
        "value"
    );
}

#[tokio::test]
async fn unlink_removes_only_the_file_of_a_value_that_is_gone() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.set("kept", "value").await;
    link.set("moved", "value").await;
    dump(&mut link).await.unwrap();
    link.ask("moved", Action::Delete).await;
    link.instruct([Instruction::Unlink(b"kept"), Instruction::Unlink(b"moved")])
        .await;
    for expected in [
        Event::Answer(Answer::Number(0), Effect::default()),
        Event::Deferred,
        Event::Late(1, Answer::Number(0)),
    ] {
        assert_eq!(link.event().await, expected);
    }
    assert!(rig.file("kept").is_some() && rig.file("moved").is_none());
}

#[tokio::test]
async fn files_are_loaded_by_the_time_of_the_welcome() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(8).await;
    link.tick(NOW - 1000, 0).await;
    for (key, deadline) in [("past", NOW), ("future", NOW + 1)] {
        link.set(key, "value").await;
        link.ask(key, Action::Expire(deadline, Default::default()))
            .await;
    }
    rig.stop(link).await;
    assert!(rig.file("past").is_some());

    rig.launch();
    let mut link = rig.attach(8).await;
    assert!(link.get("future").await.is_some() && rig.file("past").is_none());
}
