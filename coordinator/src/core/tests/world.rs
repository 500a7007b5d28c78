//! A core, and instances that the test plays.

use std::{
    collections::{BTreeMap, VecDeque},
    task::Poll,
};

use bytes::Bytes;
use redistinto_proto::{
    Code,
    link::{Answers, Hello, to_instance::Kind},
    wire::{Effect, Ops, Page, Record, SetOptions, Value},
};
use tokio_util::sync::CancellationToken;

use crate::{cluster::now, core::*};

/// An instance's values, each with the stamp of its write.
type Values = BTreeMap<Bytes, (Bytes, i64)>;

#[derive(Default)]
pub struct Instance {
    pub attachment: Option<u64>,
    pub values: Values,
    pub inbox: VecDeque<Kind>,
    /// Whether it takes messages without running them.
    pub frozen: bool,
    pub full: bool,
    pub references: usize,
    /// The keys that it was asked to store.
    pub stored: Vec<Bytes>,
}

impl Instance {
    fn run(&mut self, op: Op, stamp: i64) -> (Answer, Effect) {
        let key = Bytes::copy_from_slice(op.key);
        let (mut changed, old) = (false, self.values.get(&key).cloned());
        let answer = match op.action {
            Action::Get | Action::Touch => {
                self.references += 1;
                old.map_or(Answer::Missing, |(data, _)| {
                    Answer::Value(Value {
                        data,
                        ..Value::default()
                    })
                })
            }
            Action::Set(..) if self.full => Code::NoSpace.error("full").into(),
            Action::Set(value, _) => {
                self.values
                    .insert(key.clone(), (Bytes::copy_from_slice(value), stamp));
                changed = true;
                Answer::Number(1)
            }
            Action::Delete => {
                changed = self.values.remove(&key).is_some();
                Answer::Number(changed.into())
            }
            Action::Stamp => old.map_or(Answer::Missing, |(_, stamp)| Answer::Number(stamp)),
            Action::Store => {
                self.stored.push(key.clone());
                Answer::Number(old.is_some().into())
            }
            Action::Scan { .. } => {
                let (keys, sizes) = self
                    .values
                    .iter()
                    .map(|(k, (v, _))| (k.clone(), v.len() as u64))
                    .unzip();
                Answer::Keys(
                    Page {
                        keys,
                        sizes,
                        cursor: 0,
                    }
                    .into(),
                )
            }
            Action::Flush | Action::SetAside(_) => {
                self.values.clear();
                Answer::Number(0)
            }
            _ => Answer::Number(0),
        };
        (
            answer,
            Effect {
                changed,
                size: self.values.get(&key).map(|(value, _)| value.len() as u64),
            },
        )
    }
}

pub struct World {
    pub core: Core,
    pub session: SessionId,
    pub instances: BTreeMap<&'static str, Instance>,
    pub saved: Saved,
    /// Whether changes to the saved state stay on their way.
    pub slow_disk: bool,
    clock: i64,
}

impl World {
    /// A cluster with the instances `a` and `b`.
    pub fn new(config: Config) -> Self {
        let saved = || Saved {
            roster: Roster {
                hash_key: [1, 2],
                ..Roster::new().unwrap()
            },
            absences: HashMap::new(),
        };
        let mut core = Core::new(config.into(), Budget::new(20 << 20), saved());
        let session = core.open_session();
        let mut world = Self {
            core,
            session,
            instances: BTreeMap::new(),
            saved: saved(),
            slow_disk: false,
            clock: 0,
        };
        world.join("a");
        world.join("b");
        world
    }

    pub fn cached() -> Self {
        Self::new(Config {
            read_cache: Some(1 << 20),
            ..Config::default()
        })
    }

    pub fn instance(&mut self, name: &'static str) -> &mut Instance {
        self.instances.entry(name).or_default()
    }

    pub fn join(&mut self, name: &'static str) {
        self.join_as(name, name);
    }

    /// Attaches the instance `name`, which stands for a mount point, under another name.
    pub fn join_as(&mut self, name: &'static str, called: &str) {
        let hello = Hello {
            name: called.into(),
            mount: crc32fast::hash(name.as_bytes()).into(),
            replacement: "lru".into(),
            ..Hello::default()
        };
        let attachment = self
            .core
            .attach(&hello, None, CancellationToken::new())
            .unwrap();
        let instance = self.instance(name);
        (instance.attachment, instance.frozen, instance.inbox) =
            (Some(attachment), false, VecDeque::new());
        self.tell(name, &[]);
        self.settle();
    }

    pub fn cut(&mut self, name: &'static str) {
        let attachment = self.instance(name).attachment.take().unwrap();
        self.core
            .detach(attachment, Some(Departure::Lost("cut".into())));
    }

    /// Starts a new coordinator from what was saved, and lets it give up waiting.
    pub fn restart(&mut self) {
        let saved = Saved {
            roster: self.saved.roster.clone(),
            absences: self.saved.absences.clone(),
        };
        self.core = Core::new(self.core.config.clone(), Budget::new(20 << 20), saved);
        self.session = self.core.open_session();
        self.instances
            .values_mut()
            .for_each(|instance| instance.attachment = None);
        assert!(!self.core.is_serving(Instant::now()));
        (0..60).for_each(|_| self.core.tick());
    }

    pub fn tell(&mut self, name: &'static str, records: &[Record]) {
        let mut packed = Vec::new();
        records.iter().for_each(|record| record.pack(&mut packed));
        let attachment = self.instance(name).attachment.unwrap();
        self.core
            .answered(
                attachment,
                Answers {
                    records: packed.into(),
                    usage: None,
                },
            )
            .unwrap();
    }

    /// Runs one batch at an instance. Tells whether there was one.
    pub fn serve(&mut self, name: &'static str) -> bool {
        let instance = self.instances.get_mut(name).unwrap();
        while let Some(Poll::Ready(Some(message))) = instance
            .attachment
            .map(|a| self.core.poll_message(a, Waker::noop()))
        {
            instance.inbox.push_back(message);
        }
        let runs = !instance.frozen && instance.attachment.is_some();
        let Some(Kind::Operations(batch)) = instance.inbox.front().filter(|_| runs).cloned() else {
            return false;
        };
        instance.inbox.pop_front();
        self.clock += 1;
        let answers = Ops::new(&batch).map(|op| instance.run(op.unwrap(), self.clock));
        let records: Vec<_> = answers
            .map(|(answer, effect)| Record::Answer(answer, effect))
            .collect();
        self.tell(name, &records);
        true
    }

    pub fn settle(&mut self) {
        let names: Vec<_> = self.instances.keys().copied().collect();
        while names.iter().filter(|name| self.serve(name)).count() > 0 {}
        if !self.slow_disk
            && let Some(changes) = self.core.next_changes(Waker::noop())
        {
            for change in changes {
                match change {
                    Change::Roster(roster) => self.saved.roster = roster,
                    Change::Missed(member, missed) => {
                        self.saved.absences.entry(member).or_default().add(missed)
                    }
                    Change::Returned(member) => _ = self.saved.absences.remove(&member),
                }
            }
            self.core.changes_saved(Ok(()));
        }
    }

    /// Submits commands such as `set k 1; get k`.
    pub fn submit(&mut self, text: &str) {
        for line in text.split("; ") {
            let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
            let action = match words[0] {
                b"set" => Action::Set(words[2], SetOptions::default()),
                b"del" => Action::Delete,
                b"incr" => Action::Increment(1),
                b"keys" | b"scan" => Action::Scan {
                    cursor: 0,
                    count: if words[0] == b"keys" { u64::MAX } else { 10 },
                    pattern: None,
                },
                b"flush" => Action::Flush,
                _ => Action::Get,
            };
            let mut command = self
                .core
                .fingerprinter
                .command(words.get(1).unwrap_or(&&[][..]), action);
            command.track = words[0] == b"track";
            self.submit_command(command);
        }
    }

    pub fn submit_command(&mut self, command: Command) {
        self.core.begin(self.session, &[command], now());
        self.core.submit(self.session, &[command]);
    }

    /// What the session gets once all has settled.
    pub fn deliveries(&mut self) -> String {
        self.settle();
        let mut words = Vec::new();
        let text =
            |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(9)]).into_owned();
        self.core.take(self.session, Waker::noop(), |delivery| {
            words.push(match delivery {
                Delivery::Answer(Answer::Value(value)) => text(&value.data),
                Delivery::Answer(Answer::Number(number)) => number.to_string(),
                Delivery::Answer(Answer::Failed(error)) => error.code.to_string(),
                Delivery::Answer(_) => "nil".into(),
                Delivery::Invalidation(key) => format!("!{}", text(&key.unwrap_or("*".into()))),
            });
        });
        words.join(" ")
    }

    pub fn run(&mut self, text: &str) -> String {
        self.submit(text);
        self.deliveries()
    }

    pub fn keys_on(&mut self, name: &'static str) -> String {
        self.instance(name)
            .values
            .keys()
            .map(|key| key[0] as char)
            .collect()
    }
}
