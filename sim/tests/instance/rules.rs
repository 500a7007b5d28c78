//! The rules that depend on the clocks or on a disk that hangs.

use std::time::Duration;

use redistinto_instance::{Config, DumpMode};
use redistinto_proto::{
    Code,
    link::v2::to_instance::Kind,
    wire::{Action, Answer, Instruction, Time},
};
use redistinto_sim::{
    disk::{Fault, SimDisk},
    instance::config,
};

use crate::driver::{Driver, EPOCH_MS, Event, FAILURE_TIMEOUT, op, set};

const MOMENT: Duration = Duration::from_millis(200);

/// An instance whose keys `a` and `b` are dumped, by ticket 0.
fn serving(mode: DumpMode) -> (Driver, SimDisk) {
    let config = Config {
        dump_mode: Some(mode),
        ..config("one")
    };
    let disk = SimDisk::new(1);
    let mut driver = Driver::start(&config, &disk, 1, Duration::ZERO).unwrap();
    driver.welcome(4000);
    driver.submit(&[set("a", "1"), set("b", "2"), op("", Action::Dump)]);
    driver.finish();
    (driver, disk)
}

fn describe(events: Vec<Event>) -> String {
    let answer = |answer| match answer {
        Answer::Number(number) => number.to_string(),
        Answer::Failed(error) => error.code.to_string(),
        Answer::Value(_) => "value".into(),
        other => format!("{other:?}"),
    };
    let events = events.into_iter().map(|event| match event {
        Event::Answer(it) => answer(it),
        Event::Late(ticket, it) => format!("#{ticket}={}", answer(it)),
        Event::Expired(key) => format!("Expired({})", key.escape_ascii()),
        other => format!("{other:?}"),
    });
    events.collect::<Vec<_>>().join(" ")
}

/// Sends a batch, and gives what comes of it without the disk.
fn ask(driver: &mut Driver, instructions: &[Instruction<'_>]) -> String {
    driver.submit(instructions);
    describe(driver.events())
}

fn after(driver: &mut Driver, duration: Duration) -> String {
    driver.wait(duration);
    describe(driver.events())
}

fn at(millis: u64, version: u64) -> Instruction<'static> {
    let millis = EPOCH_MS + millis;
    Instruction::Time(Time { millis, version })
}

fn expire(key: &str, millis: u64) -> Instruction<'_> {
    op(key, Action::Expire(EPOCH_MS + millis, Default::default()))
}

fn read_locally(driver: &Driver, key: &str) -> Result<bool, Code> {
    let found = driver.instance.read_locally(key.as_bytes(), driver.now);
    found.map(|it| it.is_some()).map_err(|error| error.code)
}

#[test]
fn values_expire_only_by_times_that_were_sent_and_then_for_good() {
    let (driver, _) = &mut serving(DumpMode::Pause);
    assert_eq!(ask(driver, &[expire("a", 1000)]), "1");
    assert_eq!(after(driver, Duration::from_secs(60)), "");
    assert_eq!(ask(driver, &[at(999, 0), op("a", Action::Exists)]), "1");
    assert_eq!(ask(driver, &[at(1000, 0)]), "Expired(a)");
    assert_eq!(ask(driver, &[at(0, 0), op("a", Action::Exists)]), "0");

    driver.submit(&[at(2000, 0)]);
    assert_eq!(driver.instance.poll_message(), None);
}

#[test]
fn a_file_has_the_version_at_which_its_value_was_copied() {
    let (driver, disk) = &mut serving(DumpMode::Background);
    let dump = op("", Action::Dump);
    driver.submit(&[at(0, 10), set("a", "3"), at(0, 20), at(0, 0), dump]);
    driver.submit(&[at(0, 30)]);
    driver.finish();
    assert_eq!(disk.peek("/mount/a"), Some((b"3".into(), 20)));
    assert_eq!(ask(driver, &[op("a", Action::Stamp)]), "Deferred");
    assert_eq!(describe(driver.finish()), "#2=20");

    driver.instance.link_lost();
    driver.welcome(4000);
    assert_eq!(driver.events(), [Event::Loaded { version: 30 }]);
    disk.kill();
    *driver = Driver::start(&config("one"), disk, 2, driver.now).unwrap();
    driver.welcome(4000);
    assert_eq!(driver.finish(), [Event::Loaded { version: 20 }]);
}

#[test]
fn a_settling_overtakes_a_dump_and_holds_no_operation() {
    let (driver, disk) = &mut serving(DumpMode::Background);
    (0..3000).for_each(|key| driver.submit(&[set(&key.to_string(), "x")]));
    driver.submit(&[op("", Action::Dump)]);
    driver.events();
    let settle = [op("a", Action::Delete), op("", Action::Settle)];
    assert_eq!(ask(driver, &settle), "1 Deferred");
    assert_eq!(ask(driver, &[op("b", Action::Exists)]), "1");
    assert_eq!(describe(driver.finish()), "#2=0 #1=value");
    assert_eq!(disk.peek("/mount/a"), None);
}

#[test]
fn a_compaction_overtakes_a_dump_that_pauses() {
    let (driver, _) = &mut serving(DumpMode::Pause);
    let batch = [set("a", "3"), op("", Action::Dump), op("a", Action::Exists)];
    assert_eq!(ask(driver, &batch), "1 Deferred");
    driver.send(Kind::Compact(true));
    assert_eq!(describe(driver.events()), "Compacted");
    assert_eq!(describe(driver.finish()), "#1=value 1");
}

#[test]
fn a_stuck_disk_fails_what_needs_it_and_holds_up_nothing_else() {
    let (driver, disk) = &mut serving(DumpMode::Pause);
    disk.set_fault(Fault::Hung);
    let (unlink, dump) = (Instruction::Unlink(b"a"), op("", Action::Dump));
    let batch = [op("a", Action::Delete), unlink, dump, set("c", "3")];
    assert_eq!(ask(driver, &batch), "1 Deferred Deferred");
    assert_eq!(after(driver, FAILURE_TIMEOUT - MOMENT), "");
    assert!(!driver.stuck);
    assert_eq!(after(driver, 2 * MOMENT), "#1=disk_error 1");
    assert!(driver.stuck);

    for hasty in [unlink, op("", Action::Settle), op("b", Action::Stamp)] {
        assert_eq!(ask(driver, &[hasty]), "disk_error");
    }
    assert_eq!(ask(driver, &[op("c", Action::Store)]), "Deferred");
    let patience = Duration::from_secs(10) - FAILURE_TIMEOUT;
    assert_eq!(after(driver, patience - 2 * MOMENT), "");
    assert_eq!(after(driver, 2 * MOMENT), "#3=disk_error #2=disk_error");
    assert_eq!(ask(driver, &[dump, set("d", "4")]), "disk_error 1");

    disk.set_fault(Fault::None);
    driver.finish();
    driver.wait(MOMENT);
    driver.submit(&[dump]);
    assert_eq!(describe(driver.finish()), "Deferred #4=value");
    assert!(!driver.stuck && disk.peek("/mount/d").is_some());
}

#[test]
fn a_stop_needs_neither_the_coordinator_nor_the_disk() {
    let (driver, disk) = &mut serving(DumpMode::Pause);
    disk.set_fault(Fault::Hung);
    driver.instance.ask_to_stop(driver.now);
    assert_eq!(ask(driver, &[set("a", "3")]), "Stopping 1");
    driver.wait(2 * FAILURE_TIMEOUT + MOMENT);
    assert!(!driver.instance.is_attached() && !driver.instance.has_exited());
    driver.wait(Duration::from_secs(10) + MOMENT);
    let outcome = driver.instance.exit().unwrap();
    assert_eq!(outcome.unwrap_err().code, Code::DiskError);
}

#[test]
fn the_link_is_dropped_before_the_last_dump() {
    let (driver, disk) = &mut serving(DumpMode::Pause);
    driver.instance.ask_to_stop(driver.now);
    assert_eq!(ask(driver, &[set("a", "3")]), "Stopping 1");
    driver.send(Kind::Stop(true));
    assert!(!driver.instance.is_attached());
    assert_eq!(disk.peek("/mount/a").unwrap().0, b"1");
    driver.finish();
    assert_eq!(driver.instance.exit(), Some(Ok(())));
    assert_eq!(disk.peek("/mount/a").unwrap().0, b"3");
}

#[test]
fn the_lease_runs_from_when_the_echoed_beat_was_sent() {
    let (driver, _) = &mut serving(DumpMode::Pause);
    driver.wait(FAILURE_TIMEOUT);
    assert_eq!(read_locally(driver, "a"), Err(Code::Unreachable));
    driver.submit(&[Instruction::Publish]);

    driver.now += MOMENT;
    let beat = driver.instance.poll_beat(driver.now).unwrap();
    driver.now += FAILURE_TIMEOUT - MOMENT;
    driver.instance.echo(beat, driver.now);
    assert_eq!(read_locally(driver, "a"), Ok(true));
    driver.now += MOMENT;
    assert_eq!(read_locally(driver, "a"), Err(Code::Unreachable));

    driver.instance.link_lost();
    driver.welcome(4000);
    assert_eq!(read_locally(driver, "a"), Err(Code::Unreachable));
}

#[test]
fn readers_follow_the_clusters_clock_and_not_a_message_that_was_held_up() {
    let (driver, _) = &mut serving(DumpMode::Pause);
    driver.submit(&[Instruction::Publish, expire("a", 6000), expire("b", 9000)]);
    driver.events();
    driver.wait(Duration::from_millis(5999));
    assert_eq!(read_locally(driver, "a"), Ok(true));
    driver.wait(Duration::from_millis(1));
    driver.submit(&[at(5000, 0)]);
    assert_eq!(read_locally(driver, "a"), Ok(false));

    // The leader's clock steps back.
    driver.submit(&[at(1000, 0)]);
    driver.wait(Duration::from_secs(7));
    assert_eq!(read_locally(driver, "b"), Ok(true));
}
