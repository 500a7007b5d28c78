//! The region's life, as a reader sees it.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, time::Duration};

use redistinto_client::shared_memory::SharedMemory;
use redistinto_proto::{
    Code,
    v1::Identity,
    wire::{Action, ExpireIf},
};

use crate::coordinator::{NOW, Rig, eventually};

fn region(test: &str) -> (String, PathBuf) {
    let name = format!("redistinto-test-{}-{test}", std::process::id());
    (name.clone(), PathBuf::from("/dev/shm").join(name))
}

fn problem<T>(outcome: Result<T, redistinto_proto::Error>) -> String {
    outcome
        .err()
        .map(|error| error.to_string())
        .unwrap_or_default()
}

#[tokio::test]
async fn a_reader_gets_and_walks_and_notices_a_stop_and_a_restart() {
    let (name, path) = region("life");
    let mut rig = Rig::start(|config| config.shared_memory = Some(name.clone())).await;
    let mut link = rig.attach(8).await;
    link.set("lasting", "value").await;
    link.set("brief", "other").await;
    link.ask(
        "brief",
        Action::Expire(NOW + 3_600_000, ExpireIf::default()),
    )
    .await;
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let reader = SharedMemory::attach(&name).unwrap();
    assert_eq!(
        (
            reader.get("lasting").unwrap().unwrap(),
            reader.get("missing").unwrap()
        ),
        ("value".into(), None)
    );
    let ttls: Vec<_> = reader
        .walk()
        .map(|item| {
            item.unwrap()
                .ttl
                .map(|ttl| ttl <= Duration::from_secs(3600))
        })
        .collect();
    assert_eq!(ttls, [None, Some(true)]);
    assert_eq!(
        reader
            .walk_matching(b"b*")
            .map(|item| item.unwrap().value)
            .collect::<Vec<_>>(),
        ["other"]
    );

    // The reader's time follows a step of the cluster's.
    link.tick(NOW + 3_000_000, 0).await;
    link.publish().await;
    let brief = reader.get_into("brief", &mut vec![]).unwrap().unwrap();
    assert!(brief.ttl.unwrap() <= Duration::from_secs(600));

    let mut duplicate = Rig::start(|config| config.shared_memory = Some(name.clone())).await;
    assert_eq!(duplicate.exit().await.unwrap_err().code, Code::Busy);

    rig.stop(link).await;
    assert!(!path.exists() && problem(reader.get("lasting")).contains("is gone"));
    rig.launch();
    let link = rig.attach(8).await;
    assert!(problem(reader.get("lasting")).contains("has restarted"));
    assert_eq!(
        SharedMemory::attach(&name)
            .unwrap()
            .get("lasting")
            .unwrap()
            .unwrap(),
        "value"
    );
    rig.stop(link).await;
}

#[tokio::test]
async fn readers_are_refused_before_service_and_after_the_failure_time_out() {
    let (name, _) = region("cut-off");
    let mut rig = Rig::start(|config| config.shared_memory = Some(name.clone())).await;
    let (mut link, _) = rig.hello().await;
    link.welcome(8, |identity| Identity {
        failure_timeout_ms: 2000,
        ..identity
    })
    .await;
    link.ask("", Action::Settle).await;
    assert!(problem(SharedMemory::attach(&name)).contains("not serving"));

    link.publish().await;
    let reader = SharedMemory::attach(&name).unwrap();
    drop(link);
    eventually(|| problem(reader.get("key")).contains("cut off")).await;
    rig.shutdown.cancel();
    rig.exit().await.unwrap();
}

#[tokio::test]
async fn what_a_crash_left_is_replaced_and_what_is_not_ours_is_kept() {
    let (name, path) = region("left");
    fs::write(&path, "someone else's data").unwrap();
    assert!(problem(SharedMemory::attach(&name)).contains("does not hold"));
    let mut rig = Rig::start(|config| config.shared_memory = Some(name.clone())).await;
    assert_eq!(rig.exit().await.unwrap_err().code, Code::Busy);
    assert_eq!(fs::read(&path).unwrap(), b"someone else's data");

    fs::remove_file(&path).unwrap();
    rig.launch();
    let link = rig.attach(8).await;
    let abandoned = fs::read(&path).unwrap();
    rig.stop(link).await;
    fs::write(&path, abandoned).unwrap();
    assert!(problem(SharedMemory::attach(&name)).contains("without a clean stop"));

    rig.launch();
    let link = rig.attach(8).await;
    assert_eq!(SharedMemory::attach(&name).unwrap().get("key"), Ok(None));
    rig.stop(link).await;
}
