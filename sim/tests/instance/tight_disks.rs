//! If the data fits on the disk, it is dumped, and a full disk can be started from.

use std::time::Duration;

use redistinto_proto::wire::{Action, Answer, Expiry, SetOptions};
use redistinto_sim::{
    disk::{Fault, Limits, SimDisk},
    instance::config,
};

use crate::driver::{Driver, EPOCH_MS, Event, op};

const DEADLINE: u64 = EPOCH_MS + 1_000_000;

fn start(disk: &SimDisk, seed: u64) -> Driver {
    disk.kill();
    let mut driver = Driver::start(&config("one"), disk, seed, Duration::ZERO).unwrap();
    driver.welcome(100_000);
    driver.finish();
    driver
}

fn write(driver: &mut Driver, keys: std::ops::Range<usize>, value: &str) {
    let options = SetOptions {
        expiry: Expiry::At(DEADLINE),
        ..SetOptions::default()
    };
    for key in keys {
        driver.submit(&[op(&key.to_string(), Action::Set(value.as_bytes(), options))]);
    }
}

fn dumps(driver: &mut Driver) -> bool {
    driver.submit(&[op("", Action::Dump)]);
    let events = driver.finish();
    matches!(events.last(), Some(Event::Late(_, Answer::Value(_))))
}

#[track_caller]
fn assert_reloads(disk: &SimDisk, keys: std::ops::Range<usize>, value: &str) {
    let mut driver = start(disk, 2);
    for key in keys {
        driver.submit(&[op(&key.to_string(), Action::Get)]);
        let [Event::Answer(Answer::Value(found))] = &driver.finish()[..] else {
            panic!("key {key} is missing");
        };
        assert_eq!(
            (&*found.data, found.deadline),
            (value.as_bytes(), Some(DEADLINE))
        );
    }
}

#[test]
fn values_are_rewritten_again_and_again_on_a_disk_that_they_fill() {
    for shortage in 0..3 {
        let disk = SimDisk::new(shortage);
        let mut driver = start(&disk, 1);
        let mut limits = Limits::NONE;
        limits.file_size = if shortage == 2 { 500 } else { usize::MAX };
        disk.set_limits(limits);
        write(&mut driver, 0..60, &"0".repeat(200));
        assert!(dumps(&mut driver));
        match shortage {
            0 => limits.bytes = disk.usage().0,
            1 => limits.inodes = disk.usage().1,
            _ => {}
        }
        disk.set_limits(limits);
        for round in 1..10 {
            write(&mut driver, 0..60, &round.to_string().repeat(200));
            assert!(dumps(&mut driver), "{limits:?} in round {round}");
        }
        assert_reloads(&disk, 0..60, &"9".repeat(200));
    }
}

#[test]
fn a_dump_that_makes_room_late_still_fits() {
    let disk = SimDisk::new(1);
    let mut driver = start(&disk, 1);
    write(&mut driver, 0..600, "1");
    write(&mut driver, 600..1200, "1234");
    assert!(dumps(&mut driver));
    let (bytes, none) = (disk.usage().0, Limits::NONE);
    disk.set_limits(Limits { bytes, ..none });
    write(&mut driver, 1200..1201, &"x".repeat(900));
    assert!(!dumps(&mut driver));
    (600..1200).for_each(|key| driver.submit(&[op(&key.to_string(), Action::Delete)]));
    assert!(dumps(&mut driver));
    assert_reloads(&disk, 1200..1201, &"x".repeat(900));
}

#[test]
fn a_disk_with_nothing_free_is_started_from() {
    let disk = SimDisk::new(1);
    let mut driver = start(&disk, 1);
    write(&mut driver, 0..10, "v");
    assert!(dumps(&mut driver));
    disk.set_limits(Limits {
        bytes: 0,
        inodes: 0,
        ..Limits::NONE
    });
    assert_reloads(&disk, 0..10, "v");
}

#[test]
fn a_value_that_can_be_neither_loaded_nor_set_aside_names_both_causes() {
    let disk = SimDisk::new(1);
    let mut driver = start(&disk, 1);
    write(&mut driver, 0..10, "v");
    assert!(dumps(&mut driver));
    disk.kill();
    disk.set_fault(Fault::Full);
    let mut driver = Driver::start(&config("one"), &disk, 2, Duration::ZERO).unwrap();
    driver.welcome(5);
    driver.finish();
    let message = driver.instance.exit().unwrap().unwrap_err().message;
    assert!(
        message.contains("--entries") && message.contains("No space"),
        "{message}"
    );
}
