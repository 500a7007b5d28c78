//! The core against instances that the test plays, so that every race happens on demand.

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

use super::*;
use crate::{Limits, cluster::now};

/// An instance's values, each with the stamp of its write.
type Values = BTreeMap<Bytes, (Bytes, i64)>;

#[derive(Default)]
struct Instance {
    attachment: Option<u64>,
    values: Values,
    inbox: VecDeque<Kind>,
    /// Whether it takes messages without running them.
    frozen: bool,
    full: bool,
    references: usize,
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

struct World {
    core: Core,
    session: SessionId,
    instances: BTreeMap<&'static str, Instance>,
    saved: Saved,
    /// Whether changes to the saved state stay on their way.
    slow_disk: bool,
    clock: i64,
}

impl World {
    /// A cluster with the instances `a` and `b`.
    fn new(config: Config) -> Self {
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

    fn cached() -> Self {
        Self::new(Config {
            read_cache: Some(1 << 20),
            ..Config::default()
        })
    }

    fn instance(&mut self, name: &'static str) -> &mut Instance {
        self.instances.entry(name).or_default()
    }

    fn join(&mut self, name: &'static str) {
        let hello = Hello {
            name: name.into(),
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

    fn cut(&mut self, name: &'static str) {
        let attachment = self.instance(name).attachment.take().unwrap();
        self.core.detach(attachment, Some("cut"));
    }

    /// Starts a new coordinator from what was saved, and lets it give up waiting.
    fn restart(&mut self) {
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

    fn tell(&mut self, name: &'static str, records: &[Record]) {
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
    fn serve(&mut self, name: &'static str) -> bool {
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

    fn settle(&mut self) {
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
    fn submit(&mut self, text: &str) {
        for line in text.split("; ") {
            let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
            let action = match words[0] {
                b"set" => Action::Set(words[2], SetOptions::default()),
                b"del" => Action::Delete,
                b"incr" => Action::Increment(1),
                b"flush" => Action::Flush,
                _ => Action::Get,
            };
            let mut command = self
                .core
                .fingerprinter
                .command(words.get(1).unwrap_or(&&[][..]), action);
            command.track = words[0] == b"track";
            self.core.begin(self.session, &[command], now());
            self.core.submit(self.session, &[command]);
        }
    }

    /// What the session gets once all has settled.
    fn deliveries(&mut self) -> String {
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

    fn run(&mut self, text: &str) -> String {
        self.submit(text);
        self.deliveries()
    }

    fn keys_on(&mut self, name: &'static str) -> String {
        self.instance(name)
            .values
            .keys()
            .map(|key| key[0] as char)
            .collect()
    }
}

#[test]
fn answers_keep_their_order_while_one_instance_is_slow() {
    let mut world = World::new(Config::default());
    world.instance("a").frozen = true;
    assert_eq!(world.run("set x one; set y two; get y; get z; get x"), "");
    world.instance("a").frozen = false;
    assert_eq!(world.deliveries(), "1 1 two nil one");
}

#[test]
fn a_replacement_that_crosses_a_write_does_not_lose_the_key() {
    let mut world = World::new(Config::default());
    world.run("set x old; set y old");
    world.submit("set x new");
    world.tell("a", &[Record::Replaced(b"x")]);
    world.tell("b", &[Record::Expired(b"y")]);
    assert_eq!(world.run("get x; get y"), "1 new nil");
    assert_eq!(world.core.sizes().0, 1);
}

#[test]
fn a_down_instance_fails_only_what_needs_its_values() {
    let mut world = World::new(Config::default());
    world.run("set x 1; set y 2; set z 3");
    world.submit("set x 4; get z");
    world.cut("a");
    assert_eq!(world.deliveries(), "outcome_unknown key_inaccessible");
    assert_eq!(
        world.run("get y; incr x; set x 5; get x; del z; get z"),
        "2 key_inaccessible 1 5 1 nil"
    );
}

#[test]
fn only_what_was_not_touched_returns_wherever_the_coordinator_restarts() {
    for restart in ["never", "before", "after"] {
        let mut world = World::new(Config::default());
        world.run("set k old; set 1 _; set r old; set 2 _; set d old; set 3 _; set t old");
        world.cut("a");
        for phase in ["before", "after"] {
            if phase == "after" {
                world.run("set r new; del d; set t new; del t");
            }
            if phase == restart {
                world.restart();
                world.join("b");
            }
        }
        world.join("a");
        assert_eq!(
            world.run("get k; get r; get d; get t"),
            "old new nil nil",
            "{restart}"
        );
        assert_eq!(world.keys_on("a"), "k");
        assert!(world.core.absences.is_empty() && world.saved.absences.is_empty());
    }
}

#[test]
fn a_write_that_an_instance_misses_is_answered_once_that_is_saved() {
    let mut world = World::new(Config::default());
    world.slow_disk = true;
    assert_eq!(world.run("set x 1; del x"), "1 1");
    world.cut("a");
    assert_eq!(world.run("del x; get x"), "");
    world.core.next_changes(Waker::noop()).unwrap();
    world.core.changes_saved(Err(Code::DiskError.error("full")));
    assert_eq!(
        world.run("set y 1; get y"),
        "outcome_unknown nil disk_error nil"
    );
    world.core.changes_saved(Ok(()));
    world.slow_disk = false;
    assert_eq!(world.run("set y 1"), "1");
}

#[test]
fn a_refused_write_leaves_a_down_instance_its_key() {
    let mut world = World::new(Config::default());
    world.run("set x old");
    world.cut("a");
    world.instance("b").full = true;
    assert_eq!(world.run("set x new"), "no_space");
    assert_eq!(world.run("get x"), "key_inaccessible");
    world.join("a");
    assert_eq!(world.run("get x"), "old");
}

#[test]
fn what_crosses_a_refused_write_to_a_down_instances_key_is_not_lost() {
    for deletes in [true, false] {
        let mut world = World::new(Config::default());
        world.run("set x old");
        world.cut("a");
        (world.instance("b").full, world.instance("b").frozen) = (true, true);
        world.submit(if deletes {
            "set x new; del x"
        } else {
            "set x new"
        });
        let read = [world.core.fingerprinter.command(b"x", Action::Get)];
        assert_eq!(world.core.admits(world.session, &read, now()), deletes);
        world.join("a");
        world.instance("b").frozen = false;
        world.deliveries();
        assert_eq!(world.run("get x"), if deletes { "nil" } else { "old" });
    }
}

#[test]
fn nothing_returns_after_a_flush_an_overflow_or_being_forgotten() {
    for writes in ["flush", "set 1 _; set 2 _; set 3 _", "forget"] {
        let limits = Limits {
            max_absence_keys: 2,
            ..Limits::default()
        };
        let mut world = World::new(Config {
            limits,
            ..Config::default()
        });
        world.run("set x old");
        world.cut("a");
        if writes == "forget" {
            assert_eq!(world.core.forget("a"), Ok(1));
        }
        world.run(writes);
        world.restart();
        world.join("a");
        assert_eq!(
            (world.run("get x"), world.keys_on("a")),
            ("nil".into(), "".into()),
            "{writes}"
        );
    }
}

#[test]
fn of_two_copies_the_later_wins_whoever_returns_first() {
    for order in [["a", "b"], ["b", "a"]] {
        let mut world = World::new(Config::default());
        for (name, key, value, stamp) in [
            ("a", "x", "old", 1),
            ("b", "x", "new", 2),
            ("a", "y", "new", 4),
            ("b", "y", "old", 3),
        ] {
            world
                .instance(name)
                .values
                .insert(key.into(), (value.into(), stamp));
        }
        world.restart();
        order.into_iter().for_each(|name| world.join(name));
        assert_eq!(world.run("get x; get y"), "new new");
        assert_eq!([world.keys_on("a"), world.keys_on("b")], ["y", "x"]);
    }
}

#[test]
fn requests_share_a_round_operations_wait_and_a_death_ends_it() {
    let mut world = World::new(Config::default());
    let a = world.instance("a").attachment.unwrap();
    let mut report = world.core.compact().unwrap();
    world.core.needs_compaction(a);
    assert_eq!(world.run("set x 1"), "");
    assert!(
        world
            .instances
            .values_mut()
            .all(|i| i.inbox.drain(..).eq([Kind::Compact(true)]))
    );
    world.core.compacted(a, Default::default());
    assert_eq!(world.deliveries(), "");
    world.cut("b");
    assert_eq!(world.deliveries(), "1");
    assert_eq!(report.try_recv().unwrap().instances.len(), 1);
    assert_eq!(world.core.counters.compaction_rounds, 1);
}

#[test]
fn a_cached_read_skips_the_instance_and_still_counts_for_lru() {
    let mut world = World::cached();
    world.run("set x 1; get x");
    world.instance("a").frozen = true;
    assert_eq!(world.run("get x; get x"), "1 1");
    world.instance("a").frozen = false;
    world.settle();
    assert_eq!(
        (world.instance("a").references, world.core.counters().1.hits),
        (3, 2)
    );
}

#[test]
fn a_fill_that_races_with_a_write_or_a_flush_loses() {
    for (write, expected) in [("set x new", "old 1 new"), ("flush", "old 0 nil")] {
        let mut world = World::cached();
        world.run("set x old");
        world.instance("a").frozen = true;
        assert_eq!(world.run("get x"), "");
        world.run(write);
        world.instance("a").frozen = false;
        assert!(world.serve("a"));
        assert_eq!(world.run("get x"), expected);
    }
}

#[test]
fn whatever_takes_a_value_away_empties_the_cache_and_tells_its_trackers() {
    let causes: [(fn(&mut World), _); 5] = [
        (|world| world.tell("a", &[Record::Replaced(b"x")]), "!x nil"),
        (|world| world.tell("a", &[Record::Expired(b"x")]), "!x nil"),
        (|world| world.submit("del x"), "!x 1 nil"),
        (|world| world.submit("flush"), "!* 0 nil"),
        (|world| world.cut("a"), "!* key_inaccessible"),
    ];
    for (cause, expected) in causes {
        let mut world = World::cached();
        assert_eq!(world.run("set x old; track x"), "1 old");
        cause(&mut world);
        assert_eq!(world.run("get x"), expected);
    }
}

#[test]
fn an_invalidation_follows_the_read_that_it_outdates() {
    let mut world = World::new(Config::default());
    assert_eq!(
        world.run("set x old; track x; set x new; set x newer"),
        "1 old !x 1 1"
    );
}

#[test]
fn large_replies_are_bounded_before_they_are_asked_for() {
    let mut world = World::new(Config::default());
    world.run(&format!("set x {}; set y 1", "v".repeat(8 << 20)));
    world.submit("get x");
    let read = [world.core.fingerprinter.command(b"y", Action::Get)];
    assert!(!world.core.admits(world.session, &read, now()));
    assert_eq!(
        world.run("get x; get x; get x; get y"),
        "vvvvvvvvv vvvvvvvvv vvvvvvvvv busy 1"
    );
    assert!(world.core.admits(world.session, &read, now()));
}
