//! The log on a disk that is small, or that has failed.

use std::time::Duration;

use redistinto_instance::{Persistence, Settings, SyncPolicy};
use redistinto_proto::wire::{Action, Answer};
use redistinto_sim::{
    disk::{Fault, Limits, SimDisk},
    instance::{SimInstance, config},
};

use crate::driver::{Driver, Event, op, set};

const KEYS: usize = 1000;

fn start(disk: &SimDisk, sync: SyncPolicy) -> Driver {
    disk.kill();
    let mut settings = Settings::from(config("one"));
    (settings.persistence, settings.sync) = (Some(Persistence::Log), sync);
    let mut driver = Driver {
        instance: SimInstance::start(settings, disk, 1).unwrap(),
        now: Duration::ZERO,
        stuck: false,
    };
    driver.welcome(300_000);
    driver.finish();
    driver
}

/// With no pause, so that the disk does one job for each write.
fn write_all(driver: &mut Driver, value: &str) {
    for key in 0..KEYS {
        driver.submit(&[set(&key.to_string(), value)]);
        driver.instance.run_disk();
        driver.events();
    }
}

fn dumps(driver: &mut Driver) -> bool {
    driver.submit(&[op("", Action::Dump)]);
    let events = driver.finish();
    matches!(events.last(), Some(Event::Late(_, Answer::Value(_))))
}

#[test]
fn values_that_take_two_fifths_of_the_disk_are_rewritten_again_and_again() {
    for sync in [
        SyncPolicy::Always,
        SyncPolicy::Every(Duration::from_secs(1)),
    ] {
        let (disk, bytes) = (SimDisk::new(1), 1010 * KEYS * 5 / 2);
        disk.set_limits(Limits {
            bytes,
            ..Limits::NONE
        });
        let mut driver = start(&disk, sync);
        for round in 0..6 {
            write_all(&mut driver, &round.to_string().repeat(1000));
            assert!(dumps(&mut driver), "round {round}");
        }
        let mut driver = start(&disk, sync);
        driver.submit(&[op("0", Action::Get)]);
        let [Event::Answer(Answer::Value(found))] = &driver.finish()[..] else {
            panic!("the key is missing");
        };
        assert_eq!(found.data, "5".repeat(1000));
    }
}

#[test]
fn writers_that_try_again_do_not_slow_the_mending_of_a_failed_log() {
    let disk = SimDisk::new(1);
    let mut driver = start(&disk, SyncPolicy::Always);
    write_all(&mut driver, &"v".repeat(1000));
    assert!(dumps(&mut driver));
    disk.set_fault(Fault::Full);
    driver.submit(&[set("k", "v")]);
    driver.finish();
    disk.set_fault(Fault::None);
    driver.now += Duration::from_millis(250);
    let refusals = (0..1000).take_while(|_| {
        driver.now += Duration::from_millis(1);
        driver.submit(&[set("k", "v")]);
        let events = driver.events();
        driver.instance.run_disk();
        matches!(events[..], [Event::Answer(Answer::Failed(_))])
    });
    let refusals = refusals.count();
    assert!((1..20).contains(&refusals), "{refusals}");
}

#[test]
fn values_are_set_aside_where_the_size_of_files_is_limited() {
    let (disk, file_size) = (SimDisk::new(1), 4000);
    disk.set_limits(Limits {
        file_size,
        ..Limits::NONE
    });
    let mut driver = start(&disk, SyncPolicy::Always);
    write_all(&mut driver, "value");
    driver.submit(&[op("", Action::SetAside(b"a test"))]);
    assert_eq!(
        driver.finish().last(),
        Some(&Event::Answer(Answer::Number(0)))
    );
    let count = |shelf: usize| {
        let path = format!("/mount/.redistinto/set-aside/{shelf}/.redistinto/values-");
        (1..=KEYS).find(|count| disk.peek(format!("{path}{count}")).is_some())
    };
    assert_eq!((1..).map_while(count).sum::<usize>(), KEYS);
}
