//! Seeded kills, power cuts and disk faults. After each, every key must be whole, with its own
//! deadline and pin, and no older than what was acknowledged as being on disk.
//!
//! `CRASH_SEEDS=7..8` replays one seed, and a longer range runs more.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::Duration,
};

use fastrand::Rng;
use redistinto_instance::{Config, DumpMode, Replace};
use redistinto_proto::{
    link::v2::to_instance::Kind,
    wire::{Action, Answer, Expiry, Instruction, SetOptions, UNDUMPED, Value},
};
use redistinto_sim::{
    disk::{Fault, Limits, SimDisk},
    instance::config,
};

use crate::{
    driver::{Driver, Event, op},
    history::{History, Written},
};

const SEEDS: Range<u64> = 0..200;
/// Seeds that have caught a fault: a key's file whose sync failed, and a write that took the room
/// of a removal that failed.
const PROVEN_SEEDS: [u64; 2] = [57, 3374];
const STEPS: usize = 300;
const KEYS: usize = 14;

/// Two keys have hashed file names, and two escaped ones.
fn name(key: usize) -> String {
    match key {
        0 | 1 => format!("{key}{}", "/".repeat(90)),
        2 | 3 => format!("a/{key}"),
        _ => format!("k{key}"),
    }
}

#[derive(Debug)]
enum Request {
    Set(usize, Written),
    Expire(usize, u64),
    Delete(usize),
    Flush,
    Store(usize),
    Unlink(usize),
    Stamp(usize),
    Settle,
    Dump,
    SetAside,
}

/// What a request's success says, given the states in which it found the keys.
enum Promise {
    /// Keys, each with a state that is now on disk.
    Durable(Vec<(usize, usize)>),
    /// The version of a file is no lower than this.
    Version(u64),
}

struct Run {
    seed: u64,
    rng: Rng,
    config: Config,
    entries: u64,
    disk: SimDisk,
    driver: Driver,
    keys: Vec<History>,
    unanswered: VecDeque<Request>,
    deferred: BTreeMap<u64, Promise>,
    tickets: u64,
    needs_compaction: bool,
    log: Vec<String>,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let recent = self.log[self.log.len().saturating_sub(60)..].join("\n");
            let (seed, next) = (self.seed, self.seed + 1);
            eprintln!("{recent}\nreplay with CRASH_SEEDS={seed}..{next}");
        }
    }
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let config = Config {
            dump_mode: rng.choice([DumpMode::Pause, DumpMode::Background]),
            dump_interval: rng.bool().then_some(Duration::from_millis(700)),
            replace: Replace::Any,
            ..config("one")
        };
        let disk = SimDisk::new(rng.u64(..));
        let mut run = Self {
            seed,
            entries: rng.u64(8..50),
            driver: Driver::start(&config, &disk, rng.u64(..), Duration::ZERO).unwrap(),
            rng,
            config,
            disk,
            keys: (0..KEYS).map(|_| History::new(None)).collect(),
            unanswered: VecDeque::new(),
            deferred: BTreeMap::new(),
            tickets: 0,
            needs_compaction: false,
            log: vec![],
        };
        assert!(run.attach().is_some());
        run.limit_disk();
        run
    }

    /// Some disks hold the data with little to spare, and some only small files.
    fn limit_disk(&mut self) {
        let ((bytes, inodes), mut limits) = (self.disk.usage(), Limits::NONE);
        match self.rng.u8(..6) {
            0 => limits.bytes = bytes + self.rng.usize(..1500),
            1 => limits.inodes = inodes + self.rng.usize(..20),
            2 => limits.file_size = self.rng.usize(100..500),
            _ => {}
        }
        self.log.push(format!("{limits:?}"));
        self.disk.set_limits(limits);
    }

    /// Gives the log.
    fn complete(mut self) -> Vec<String> {
        for _ in 0..STEPS {
            self.step();
            let events = self.driver.events();
            self.take(events);
            if self.driver.instance.has_exited() {
                self.restart();
            }
        }
        // Once the faults have stopped, nothing is lost.
        self.disk.kill_after(None);
        self.disk.set_limits(Limits::NONE);
        self.set_fault(Fault::None);
        self.stop();
        assert_eq!(self.driver.instance.exit(), Some(Ok(())));
        self.disk.power_cut(&mut self.rng);
        self.restart();
        std::mem::take(&mut self.log)
    }

    fn step(&mut self) {
        match self.rng.u8(..100) {
            0..55 => (0..self.rng.usize(1..6)).for_each(|_| self.request()),
            55..80 => {
                self.log.push("the disk works".into());
                self.driver.instance.run_disk_jobs(self.rng.usize(1..4));
            }
            80..86 => self.driver.wait(Duration::from_millis(self.rng.u64(..600))),
            86 => self.driver.wait(Duration::from_secs(self.rng.u64(..12))),
            87..90 => self.set_fault(Fault::None),
            90..92 => self.break_disk(),
            92..96 => self.disk.kill_after(self.rng.u64(..60)),
            96 => self.disk.kill(),
            97 => self.rejoin(),
            98 if self.unanswered.is_empty() => self.set_aside(),
            _ => self.stop(),
        }
        if self.rng.bool() && std::mem::take(&mut self.needs_compaction) {
            self.driver.send(Kind::Compact(true));
        }
    }

    fn set_fault(&mut self, fault: Fault) {
        self.log.push(format!("fault: {fault:?}"));
        self.disk.set_fault(fault);
    }

    fn break_disk(&mut self) {
        let failing = Fault::Failing(self.rng.u8(1..20));
        let fault = self
            .rng
            .choice([failing, failing, Fault::Full, Fault::Hung]);
        self.set_fault(fault.unwrap());
    }

    fn request(&mut self) {
        let (key, time) = (self.rng.usize(..KEYS), self.driver.time());
        let deadline = time.millis + self.rng.u64(1..20_000);
        let request = match self.rng.u8(..100) {
            0..55 => {
                let data = (0..self.rng.usize(3..14)).map(|_| self.rng.alphanumeric() as u8);
                let value = Value {
                    data: data.collect(),
                    deadline: (self.rng.u8(..4) == 0).then_some(deadline),
                    pinned: self.rng.u8(..10) == 0,
                };
                let version = time.version;
                Request::Set(key, Written { value, version })
            }
            55..60 => Request::Expire(key, deadline),
            60..70 => Request::Delete(key),
            70 => Request::Flush,
            71..83 => Request::Store(key),
            83..89 => Request::Unlink(key),
            89..93 => Request::Stamp(key),
            93..96 => Request::Settle,
            _ => Request::Dump,
        };
        self.submit(&name(key), request);
    }

    fn submit(&mut self, key: &str, request: Request) {
        let instruction = match &request {
            Request::Set(_, Written { value, .. }) => {
                let options = SetOptions {
                    expiry: value.deadline.map_or(Expiry::Never, Expiry::At),
                    pin: value.pinned,
                    ..SetOptions::default()
                };
                op(key, Action::Set(&value.data, options))
            }
            Request::Expire(_, deadline) => op(key, Action::Expire(*deadline, Default::default())),
            Request::Delete(_) => op(key, Action::Delete),
            Request::Store(_) => op(key, Action::Store),
            Request::Stamp(_) => op(key, Action::Stamp),
            Request::Unlink(_) => Instruction::Unlink(key.as_bytes()),
            Request::Flush => op("", Action::Flush),
            Request::Settle => op("", Action::Settle),
            Request::Dump => op("", Action::Dump),
            Request::SetAside => op("", Action::SetAside(b"a test")),
        };
        let time = Instruction::Time(self.driver.time());
        self.driver.submit(&[time, instruction]);
        self.unanswered.push_back(request);
    }

    fn take(&mut self, events: Vec<Event>) {
        for event in events {
            let request = matches!(event, Event::Answer(_) | Event::Deferred)
                .then(|| self.unanswered.pop_front().unwrap());
            self.log.push(match &request {
                Some(request) => format!("{request:?}: {event:?}"),
                None => format!("{event:?}"),
            });
            match (event, request) {
                (Event::Answer(answer), Some(request)) => {
                    self.apply(&request, &answer);
                    self.keep(self.promise(&request), &answer);
                }
                (Event::Deferred, Some(request)) => {
                    self.deferred.insert(self.tickets, self.promise(&request));
                    self.tickets += 1;
                }
                (Event::Late(ticket, answer), _) => {
                    let promise = self.deferred.remove(&ticket).unwrap();
                    self.keep(promise, &answer);
                }
                (Event::Replaced(gone) | Event::Expired(gone), _) => {
                    let key = (0..KEYS).find(|&key| name(key).as_bytes() == gone);
                    self.keys[key.unwrap()].push(None);
                }
                (Event::NeedsCompaction, _) => self.needs_compaction = true,
                _ => {}
            }
        }
    }

    fn apply(&mut self, request: &Request, answer: &Answer) {
        match (request, answer) {
            (Request::Set(key, written), Answer::Number(1)) => {
                self.keys[*key].push(Some(written.clone()))
            }
            (Request::Expire(key, deadline), Answer::Number(1)) => {
                let mut written = self.keys[*key].present().unwrap();
                written.value.deadline = Some(*deadline);
                self.keys[*key].push(Some(written));
            }
            (Request::Delete(key), Answer::Number(1)) => self.keys[*key].push(None),
            (Request::Flush | Request::SetAside, Answer::Number(0)) => {
                self.keys.iter_mut().for_each(|key| key.push(None))
            }
            _ => {}
        }
    }

    fn promise(&self, request: &Request) -> Promise {
        let all = |state: fn(&History) -> usize| self.keys.iter().map(state).enumerate().collect();
        Promise::Durable(match *request {
            Request::Store(key) => vec![(key, self.keys[key].latest())],
            Request::Unlink(key) => vec![(key, self.keys[key].latest_removal())],
            Request::Dump | Request::SetAside => all(History::latest),
            Request::Settle => all(History::latest_removal),
            Request::Stamp(key) => {
                return Promise::Version(self.keys[key].present().map_or(0, |it| it.version));
            }
            _ => vec![],
        })
    }

    fn keep(&mut self, promise: Promise, answer: &Answer) {
        match (promise, answer) {
            (_, Answer::Failed(_)) => {}
            (Promise::Durable(states), _) => {
                (states.into_iter()).for_each(|(key, state)| self.keys[key].make_durable(state))
            }
            (Promise::Version(least), &Answer::Number(version)) if version != UNDUMPED => {
                assert!((least..=self.driver.time().version).contains(&(version as u64)))
            }
            _ => {}
        }
    }

    /// Lets the disk do all that it can, on a disk that does not hang.
    fn finish(&mut self) {
        if self.disk.fault() == Fault::Hung {
            self.set_fault(Fault::None);
        }
        let events = self.driver.finish();
        self.take(events);
    }

    /// Unless it succeeds, each key may or may not have lost its file.
    fn set_aside(&mut self) {
        self.keys.iter_mut().for_each(History::doubt_file);
        self.submit("", Request::SetAside);
        self.finish();
    }

    fn stop(&mut self) {
        self.finish();
        self.log.push("asked to stop".into());
        self.driver.instance.ask_to_stop(self.driver.now);
        self.driver.instance.link_lost();
        self.driver.finish();
        assert!(self.driver.instance.has_exited());
        if self.driver.instance.exit() == Some(Ok(())) {
            self.keep(self.promise(&Request::Dump), &Answer::Number(0));
        }
    }

    fn rejoin(&mut self) {
        self.finish();
        self.log.push("the link is lost".into());
        self.driver.instance.link_lost();
        self.attach();
    }

    /// Welcomes the instance and reads every key, unless it exits first.
    fn attach(&mut self) -> Option<Vec<Option<Value>>> {
        self.unanswered.clear();
        self.deferred.clear();
        (self.tickets, self.needs_compaction) = (0, false);
        self.driver.welcome(self.entries);
        (0..KEYS).for_each(|key| self.driver.submit(&[op(&name(key), Action::Peek)]));
        let values = self.driver.finish().into_iter();
        let values = values.filter_map(|event| match event {
            Event::Answer(Answer::Value(value)) => Some(Some(value)),
            Event::Answer(_) => Some(None),
            _ => None,
        });
        Some(values.collect()).filter(|_| !self.driver.instance.has_exited())
    }

    /// Starts the instance until it stays up, as faults also meet the recovery, and checks the keys.
    fn restart(&mut self) {
        let began = self.log.len();
        let found = loop {
            assert!(self.log.len() < began + 500, "it does not start");
            self.disk.kill();
            if self.rng.bool() {
                self.log.push("power cut".into());
                self.disk.power_cut(&mut self.rng);
            }
            if self.rng.u8(..4) > 0 {
                self.set_fault(Fault::None);
            }
            if self.rng.u8(..4) == 0 {
                self.disk.kill_after(self.rng.u64(..100));
            }
            self.log.push("start".into());
            let now = self.driver.now + Duration::from_millis(self.rng.u64(..2000));
            match Driver::start(&self.config, &self.disk, self.rng.u64(..), now) {
                Ok(driver) => self.driver = driver,
                Err(error) => {
                    self.log.push(error.message);
                    continue;
                }
            }
            match self.attach() {
                Some(found) => break found,
                None => self.log.push(format!("{:?}", self.driver.instance.exit())),
            }
        };
        assert_eq!(found.len(), KEYS);
        for (key, (history, found)) in self.keys.iter_mut().zip(found).enumerate() {
            let Some(state) = history.explain(found.as_ref(), self.driver.time().millis) else {
                panic!("key {key} is {found:?}, not in {:?}", history.allowed());
            };
            // What a client has read after a restart must not be undone by the next.
            *history = History::new(state);
        }
    }
}

#[test]
fn a_crash_undoes_nothing_that_was_acknowledged_as_on_disk() {
    let seeds = std::env::var("CRASH_SEEDS").map_or(SEEDS, |range| {
        let (first, end) = range.split_once("..").expect("a range such as 0..1000");
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds {
        Run::new(seed).complete();
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in PROVEN_SEEDS {
        assert_eq!(Run::new(seed).complete(), Run::new(seed).complete());
    }
}
