//! Scripts, locks and turns, driven without sockets.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::*;
use crate::config::Policy;

/// Runs scripts such as `Ga Sa Ta`, where G is GET, S is SET and T is STORE of a one-letter key.
struct Simulation {
    scripts: Scripts,
    /// Each one's name and the statements that it has left.
    programs: BTreeMap<ScriptId, (char, VecDeque<[u8; 2]>)>,
    /// What each has been granted, as it sees it.
    beliefs: BTreeMap<(ScriptId, u8), FencingToken>,
    last_tokens: BTreeMap<u8, FencingToken>,
    trace: String,
}

impl Simulation {
    fn new(config: Config) -> Self {
        Self {
            scripts: Scripts::new(&config, 1, 0),
            programs: BTreeMap::new(),
            beliefs: BTreeMap::new(),
            last_tokens: BTreeMap::new(),
            trace: String::new(),
        }
    }

    fn with(scheduler: Policy, blocked: &str) -> Self {
        let blocked_keys = blocked.chars().map(String::from).collect();
        Self::new(Config {
            scheduler,
            blocked_keys,
            initial_estimate: 3.0,
            ..Config::default()
        })
    }

    fn arrive(&mut self, name: char, text: &str) -> ScriptId {
        let id = self.scripts.arrive(&name.to_string(), Kind::File).unwrap();
        let program = text
            .split(' ')
            .map(|word| word.as_bytes().try_into().unwrap());
        self.programs.insert(id, (name, program.collect()));
        id
    }

    fn depart(&mut self, id: ScriptId, ending: Ending) {
        self.scripts.depart(id, ending);
        self.programs.remove(&id);
        self.beliefs.retain(|(holder, _), _| *holder != id);
    }

    /// Runs one statement, offering the turn from the `skip`th script on.
    fn step(&mut self, skip: usize) -> bool {
        let ids = self
            .programs
            .keys()
            .cycle()
            .skip(skip)
            .take(self.programs.len());
        let Some(id) = ids.copied().find(|id| self.scripts.claim_turn(*id)) else {
            return false;
        };
        let (name, program) = self.programs.get_mut(&id).unwrap();
        let [verb, key] = program[0];
        self.trace.push(*name);
        self.scripts.begin_statement(id);
        if verb == b'G' {
            match self.scripts.acquire(id, &[key]) {
                Ok(Acquired::Blocked(_)) => return true,
                Ok(Acquired::Granted(token)) if self.beliefs.insert((id, key), token).is_none() => {
                    assert!(self.last_tokens.insert(key, token) < Some(token));
                }
                Ok(Acquired::Granted(token)) => assert_eq!(self.last_tokens[&key], token),
                Err(error) => {
                    self.depart(id, Ending::Aborted(error));
                    return true;
                }
            }
        } else if verb == b'T' {
            self.beliefs.remove(&(id, key));
            self.scripts.release(id, &[key]);
        }
        program.pop_front();
        if program.is_empty() {
            self.depart(id, Ending::Finished)
        } else {
            self.scripts.end_statement(id)
        }
        true
    }

    /// Runs until nothing can, and gives whose statements those were.
    fn run(&mut self) -> String {
        while self.step(0) {}
        std::mem::take(&mut self.trace)
    }

    fn unblock(&mut self, keys: &str) {
        keys.bytes()
            .for_each(|key| self.scripts.unblock(&[key]).unwrap());
    }

    /// Every set of scripts that wait for each other, found by trying each as a start.
    fn cycles_by_brute_force(&self) -> BTreeSet<BTreeSet<u64>> {
        let list = self.scripts.list().scripts;
        let blocker = |id: &u64| {
            let key = list
                .iter()
                .find(|script| script.id == *id)?
                .waiting_for
                .as_ref()?;
            Some(list.iter().find(|script| script.holds.contains(key))?.id)
        };
        let reached = |id| {
            std::iter::successors(blocker(&id), blocker)
                .take(list.len())
                .collect()
        };
        let sets = list.iter().map(|script| (script.id, reached(script.id)));
        sets.filter(|(id, set): &(u64, BTreeSet<_>)| set.contains(id))
            .map(|(_, set)| set)
            .collect()
    }

    fn check(&self) {
        let mut held = BTreeSet::new();
        for (&(_, key), &token) in &self.beliefs {
            assert!(held.insert(key), "two hold {}", key as char);
            assert_eq!(self.scripts.check_write(&[key], Some(token)), Ok(()));
        }
        for key in b'a'..=b'e' {
            let status = self.scripts.lock_status(&[key]);
            let is_coming = self.programs.iter().any(|(id, (_, program))| {
                program[0] == [b'G', key] && !self.scripts.is_blocked(*id)
            });
            assert!(status.holder.is_some() || status.waiters.is_empty() || is_coming);
        }
        let reported = self.scripts.deadlocks().deadlocks;
        let sets: BTreeSet<_> = reported
            .iter()
            .map(|c| c.scripts.iter().copied().collect())
            .collect();
        assert_eq!(sets.len(), reported.len());
        assert_eq!(sets, self.cycles_by_brute_force());
        assert!(sets.is_empty() || self.scripts.on_deadlock == OnDeadlock::Wait);
    }
}

/// A has a burst of 5 before it blocks, B of 1 and C of 3, so their estimates become 4, 2 and 3.
fn three_woken(scheduler: Policy) -> Simulation {
    let mut simulation = Simulation::with(scheduler, "xyz");
    simulation.arrive('A', "Sa Sa Sa Sa Gx Sa");
    simulation.arrive('B', "Gy Sb Sb Sb");
    simulation.arrive('C', "Sc Sc Gz Sc");
    assert_eq!(simulation.run(), "AAAAABCCC");
    simulation.unblock("xyz");
    simulation
}

#[test]
fn each_scheduler_picks_by_its_own_figure() {
    let estimates = three_woken(Policy::Sjf)
        .scripts
        .list()
        .scripts
        .into_iter()
        .map(|s| s.estimate);
    assert_eq!(estimates.collect::<Vec<_>>(), [4.0, 2.0, 3.0]);
    assert_eq!(three_woken(Policy::Fifo).run(), "AABBBBCC");
    assert_eq!(three_woken(Policy::Sjf).run(), "BBBBCCAA");
    // All ratios start at 1, so A goes first. Then B has (2 + 2) / 2 against C's (2 + 3) / 3.
    assert_eq!(three_woken(Policy::Hrrn).run(), "AABBBBCC");
}

#[test]
fn hrrn_lets_a_long_wait_beat_a_low_estimate() {
    let mut simulation = Simulation::with(Policy::Hrrn, "x");
    simulation.arrive('B', "Gx Sb");
    simulation.arrive('A', "Sa Sa Sa Sa Sa");
    simulation.arrive('C', "Sc");
    (0..5).for_each(|_| assert!(simulation.step(0)));
    simulation.unblock("x");
    assert_eq!(simulation.run(), "BAAAAACBB");
}

#[test]
fn only_a_strictly_lower_figure_preempts_and_the_burst_goes_on() {
    for (statements_before, expected) in [(0, "BBAAAA"), (1, "AAAABB")] {
        let mut simulation = Simulation::with(Policy::SjfPreemptive, "x");
        simulation.arrive('B', "Gx Sb");
        assert_eq!(simulation.run(), "B");
        let a = simulation.arrive('A', "Sa Sa Sa Sa");
        assert!(simulation.scripts.claim_turn(a));
        (0..statements_before).for_each(|_| assert!(simulation.step(0)));
        simulation.unblock("x");
        assert_eq!(simulation.run(), expected);
    }
}

#[test]
fn a_waiter_that_finds_the_key_taken_is_still_first() {
    let mut simulation = Simulation::with(Policy::Fifo, "ax");
    let first = simulation.arrive('A', "Ga");
    let second = simulation.arrive('B', "Ga");
    assert_eq!(simulation.run(), "AB");
    simulation.arrive('C', "Ga Gx");
    simulation.unblock("a");
    assert_eq!(simulation.run(), "CCA");
    assert_eq!(
        simulation.scripts.lock_status(b"a").waiters,
        [first.0, second.0]
    );
}

#[test]
fn a_script_whose_client_stalls_holds_nobody_up_even_when_it_is_woken() {
    let mut simulation = Simulation::with(Policy::Fifo, "x");
    let stalled = simulation.arrive('A', "Gx");
    assert_eq!(simulation.run(), "A");
    simulation.scripts.set_supplied(stalled, false);
    simulation.unblock("x");
    simulation.arrive('B', "Sb");
    assert_eq!(simulation.run(), "B");
    simulation.scripts.set_supplied(stalled, true);
    assert_eq!(simulation.run(), "A");
}

#[test]
fn a_pause_keeps_the_turn() {
    let mut simulation = three_woken(Policy::Sjf);
    simulation.step(0);
    simulation.scripts.set_paused(true);
    assert_eq!(simulation.run(), "B");
    assert_eq!(simulation.scripts.list().scripts[1].state, "running");
    simulation.scripts.set_paused(false);
    assert_eq!(simulation.run(), "BBBCCAA");
}

#[test]
fn a_deadlock_names_its_cycle_and_can_leave_locks_to_the_operator() {
    let mut simulation = Simulation::new(Config {
        keep_locks_on_abort: true,
        ..Config::default()
    });
    for (name, text) in [('A', "Ga Gb"), ('B', "Gb Gc"), ('C', "Gc Ga")] {
        simulation.arrive(name, text);
    }
    (0..6).for_each(|turn| assert!(simulation.step(turn)));
    let error = simulation.scripts.list().scripts[2].error.clone().unwrap();
    let cycle = "script 3 (C) waits for 'a', held by script 1 (A); script 1 (A) waits for 'b'";
    assert!(
        error.code == "deadlock" && error.message.contains(cycle),
        "{error:?}"
    );
    assert_eq!(
        simulation
            .scripts
            .lock_status(b"c")
            .holder
            .unwrap()
            .script_id,
        None
    );
    assert!(
        simulation
            .scripts
            .block(b"a")
            .unwrap_err()
            .message
            .contains("script 1 (A)")
    );
    assert_eq!(
        simulation.scripts.unblock(b"a").unwrap_err().code,
        Code::KeyLocked
    );
}

#[test]
fn a_former_holder_cannot_write_and_a_later_epoch_has_larger_tokens() {
    let mut simulation = Simulation::with(Policy::Concurrent, "");
    simulation.arrive('A', "Ga Sa");
    simulation.step(0);
    let token = simulation.last_tokens[&b'a'];
    assert_eq!(
        simulation.scripts.check_write(b"a", None).unwrap_err().code,
        Code::KeyLocked
    );
    simulation.run();
    assert_eq!(
        simulation
            .scripts
            .check_write(b"a", Some(token))
            .unwrap_err()
            .code,
        Code::KeyNotLocked
    );
    assert!(
        LockTable::new(2, 0)
            .acquire(Holder::Operator, b"a")
            .unwrap()
            > token
    );
}

#[test]
fn scripts_locks_and_waiters_are_bounded() {
    let limits = Limits {
        max_scripts: 3,
        max_locks: 1,
        max_waiters: 1,
        ..Limits::default()
    };
    let mut scripts = Scripts::new(
        &Config {
            limits,
            ..Config::default()
        },
        1,
        0,
    );
    let [a, b, c] = [(); 3].map(|()| scripts.arrive("s", Kind::File).unwrap());
    assert!(
        scripts
            .arrive("s", Kind::File)
            .unwrap_err()
            .message
            .contains("--max-scripts")
    );
    assert!(matches!(scripts.acquire(a, b"k"), Ok(Acquired::Granted(_))));
    assert!(
        scripts
            .acquire(a, b"other")
            .unwrap_err()
            .message
            .contains("--max-locks")
    );
    assert!(matches!(scripts.acquire(b, b"k"), Ok(Acquired::Blocked(_))));
    assert!(
        scripts
            .acquire(c, b"k")
            .unwrap_err()
            .message
            .contains("--max-waiters")
    );
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn locks_stay_sound_under_every_scheduler(
        scheduler in prop::sample::select(vec![Policy::Concurrent, Policy::Fifo, Policy::Sjf, Policy::SjfPreemptive, Policy::Hrrn]),
        waits in any::<bool>(),
        events in prop::collection::vec((0..20u8, 0..30usize, "G[a-e]( [GGGST][a-e]){0,6}"), 1..120),
    ) {
        let on_deadlock = if waits { OnDeadlock::Wait } else { OnDeadlock::Abort };
        let mut simulation = Simulation::new(Config { scheduler, on_deadlock, ..Config::default() });
        for (event, pick, text) in events {
            let script = simulation.programs.keys().cycle().nth(pick).copied();
            let key = [b'a' + pick as u8 % 5];
            match (event, script) {
                (0..4, _) => _ = simulation.arrive('x', &text),
                (4, Some(id)) if pick % 2 == 0 => {
                    simulation.scripts.kill(id).unwrap();
                    simulation.depart(id, Ending::Finished);
                }
                (4, Some(id)) => simulation.depart(id, Ending::Disconnected(Code::Unreachable.error("gone"))),
                (5, _) => _ = simulation.scripts.block(&key),
                (6 | 7, _) => _ = simulation.scripts.unblock(&key),
                _ => _ = simulation.step(pick),
            }
            simulation.check();
        }
        // With the operator's keys freed and each deadlock broken, all must end.
        (b'a'..=b'e').for_each(|key| _ = simulation.scripts.unblock(&[key]));
        simulation.run();
        while let Some(cycle) = simulation.scripts.deadlocks().deadlocks.pop() {
            simulation.depart(ScriptId(cycle.scripts[0]), Ending::Killed);
            simulation.run();
            simulation.check();
        }
        prop_assert_eq!(simulation.scripts.sizes(), (0, 0, 0));
    }
}
