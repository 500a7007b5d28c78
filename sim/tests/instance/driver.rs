//! The coordinator's end of a link to a simulated instance.

use std::time::Duration;

use redistinto_instance::Config;
use redistinto_proto::{
    Error,
    link::v2::{ToInstance, Welcome, from_instance, to_instance},
    v1::Identity,
    wire::{Action, Answer, Instruction, Op, Record, Records, SetOptions, Time},
};
use redistinto_sim::{disk::SimDisk, instance::SimInstance};

pub const FAILURE_TIMEOUT: Duration = Duration::from_secs(2);
/// The cluster's time when the monotonic clock shows 0.
pub const EPOCH_MS: u64 = 1_800_000_000_000;
const TICK: Duration = Duration::from_millis(50);

/// A record or a message from the instance.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Loaded { version: u64 },
    Answer(Answer),
    Deferred,
    Late(u64, Answer),
    Replaced(Vec<u8>),
    Expired(Vec<u8>),
    NeedsCompaction,
    Compacted,
    Stopping,
}

pub fn op<'a>(key: &'a str, action: Action<'a>) -> Instruction<'a> {
    Instruction::Op(Op::new(key.as_bytes(), action))
}

pub fn set<'a>(key: &'a str, value: &'a str) -> Instruction<'a> {
    op(key, Action::Set(value.as_bytes(), SetOptions::default()))
}

pub struct Driver {
    pub instance: SimInstance,
    pub now: Duration,
    /// What the last beat said.
    pub stuck: bool,
}

impl Driver {
    pub fn start(config: &Config, disk: &SimDisk, seed: u64, now: Duration) -> Result<Self, Error> {
        Ok(Self {
            instance: SimInstance::start(config.clone(), disk, seed)?,
            now,
            stuck: false,
        })
    }

    pub fn time(&self) -> Time {
        let millis = EPOCH_MS + self.now.as_millis() as u64;
        Time {
            millis,
            version: millis * 1000,
        }
    }

    /// Gives the instance `entries` of 4 bytes.
    pub fn welcome(&mut self, entries: u64) {
        self.instance.hello(self.now);
        self.send(to_instance::Kind::Welcome(Welcome {
            identity: Some(Identity {
                failure_timeout_ms: FAILURE_TIMEOUT.as_millis() as u64,
                max_key_length: 100,
                max_value_size: 1000,
                ..Identity::default()
            }),
            entries,
            entry_size: 4,
            attachment: 1,
            cluster: 1,
            beat_interval_ms: TICK.as_millis() as u64,
            time_ms: self.time().millis,
            ..Welcome::default()
        }));
    }

    pub fn send(&mut self, kind: to_instance::Kind) {
        (self.instance).receive(ToInstance { kind: Some(kind) }, self.now);
    }

    pub fn submit(&mut self, instructions: &[Instruction<'_>]) {
        let mut batch = vec![];
        instructions.iter().for_each(|it| it.pack(&mut batch));
        self.send(to_instance::Kind::Instructions(batch.into()));
    }

    /// Lets time pass, with every beat echoed and no time sent.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.now = end.min(self.now + TICK);
            self.instance.tick(self.now);
            if let Some(beat) = self.instance.poll_beat(self.now) {
                self.stuck = beat.stuck;
                self.instance.echo(beat, self.now);
            }
        }
    }

    /// All that the instance has to say before its disk does more.
    pub fn events(&mut self) -> Vec<Event> {
        let mut events = vec![];
        while let Some(message) = self.instance.poll_message() {
            match message.kind.unwrap() {
                from_instance::Kind::Storage(_) => {}
                from_instance::Kind::Loaded(loaded) => events.push(Event::Loaded {
                    version: loaded.version,
                }),
                from_instance::Kind::NeedsCompaction(_) => events.push(Event::NeedsCompaction),
                from_instance::Kind::Compacted(_) => events.push(Event::Compacted),
                from_instance::Kind::Stopping(_) => events.push(Event::Stopping),
                from_instance::Kind::Answers(answers) => events.extend(
                    Records::new(&answers.records).map(|record| match record.unwrap() {
                        Record::Answer(answer, _) => Event::Answer(answer),
                        Record::Deferred => Event::Deferred,
                        Record::Late(number, answer) => Event::Late(number, answer),
                        Record::Replaced(key) => Event::Replaced(key.into()),
                        Record::Expired(key) => Event::Expired(key.into()),
                    }),
                ),
                unasked => panic!("it sent {unasked:?}"),
            }
        }
        events
    }

    /// All that it says until its disk has nothing more that it can do.
    pub fn finish(&mut self) -> Vec<Event> {
        let mut events = self.events();
        while self.instance.run_disk() {
            events.extend(self.events());
        }
        events
    }
}
