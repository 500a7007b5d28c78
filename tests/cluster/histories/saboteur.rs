//! Kills, freezes and restarts processes as a seed says, and records when.

use std::{
    mem,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread::sleep,
    time::Duration,
};

use fastrand::Rng;
use redistinto_client::Client;
use tokio::runtime::Handle;

use super::history::{Clock, Period};
use crate::harness::{Cluster, Process, wait_for, wait_until};

pub const FAILURE_TIMEOUT: Duration = Duration::from_millis(300);
/// The least that etcd grants.
const LEASE: Duration = Duration::from_secs(2);

/// Counted rather than timed, so that a busy machine tests no less.
const TURNS_BETWEEN_FAULTS: usize = 100;

/// Short intervals put kills in the middle of dumps, and none leaves old files lying.
pub const INSTANCES: [(&str, &str); 3] = [
    ("a", "--dump-interval 0.05 --dump-mode background"),
    ("b", "--dump-interval 0.5 --dump-mode pause"),
    ("c", "--dump-interval 0"),
];

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillInstance(usize),
    FreezeInstance(usize),
    StopInstance(usize),
    KillCoordinator,
    FreezeCoordinator,
}

/// How often coordinators have logged that an instance was away, and that they serve without one.
type Sightings = [usize; 2];

pub struct Saboteur<'a> {
    cluster: &'a mut Cluster,
    client: Client,
    runtime: Handle,
    clock: Clock,
    random: Rng,
    period: Period,
    periods: Vec<Period>,
    /// In the logs of coordinators that are gone, and in all logs when the last period ended.
    past_sightings: Sightings,
    known_sightings: Sightings,
}

fn sightings(coordinator: &Process) -> Sightings {
    let log = coordinator.stderr();
    let [down, leading, blind] = [
        "instance is down",
        "leading the cluster",
        "serving without it",
    ]
    .map(|phrase| log.matches(phrase).count());
    [down + leading, blind]
}

fn add(a: Sightings, b: Sightings) -> Sightings {
    [a[0] + b[0], a[1] + b[1]]
}

impl<'a> Saboteur<'a> {
    pub fn new(cluster: &'a mut Cluster, runtime: Handle, clock: Clock, random: Rng) -> Self {
        Self {
            client: runtime.block_on(cluster.client()),
            cluster,
            runtime,
            clock,
            random,
            period: Period::default(),
            periods: Vec::new(),
            past_sightings: [0; 2],
            known_sightings: [0; 2],
        }
    }

    /// Causes this many faults, up to three at a time, and then ends the clients with `stop`.
    pub fn run(
        mut self,
        mut faults: usize,
        turns: &AtomicUsize,
        stop: impl FnOnce(),
    ) -> Vec<Period> {
        let let_clients_work = || {
            let enough = turns.load(Relaxed) + TURNS_BETWEEN_FAULTS;
            wait_until("the clients to go on", || turns.load(Relaxed) >= enough);
        };
        while faults > 0 {
            let_clients_work();
            self.end_period();
            let count = [1, 1, 2, 2, 3][self.random.usize(..5)].min(faults);
            self.strike(count);
            self.end_period();
            faults -= count;
        }
        let_clients_work();
        stop();
        self.end_period();
        self.periods
    }

    fn strike(&mut self, count: usize) {
        let mut victims = [Some(0), Some(1), Some(2), None, None];
        self.random.shuffle(&mut victims);
        let mut chosen = Vec::new();
        for victim in victims {
            if chosen.len() < count && !chosen.contains(&victim) {
                chosen.push(victim);
            }
        }
        let mut faults = Vec::from_iter(chosen.into_iter().map(|victim| self.choose(victim)));
        if !self.cluster.standbys.is_empty() {
            self.cluster.follow_leader();
        }
        for fault in &faults {
            self.cause(*fault);
        }
        self.random.shuffle(&mut faults);
        for fault in faults {
            self.repair(fault);
            self.pause(FAILURE_TIMEOUT / 3);
        }
    }

    fn choose(&mut self, instance: Option<usize>) -> Fault {
        match (instance, self.random.u32(..10)) {
            (Some(index), 0..5) => Fault::KillInstance(index),
            (Some(index), 5..9) => Fault::FreezeInstance(index),
            (Some(index), _) => Fault::StopInstance(index),
            (None, 0..6) => Fault::KillCoordinator,
            (None, _) => Fault::FreezeCoordinator,
        }
    }

    fn instance(&mut self, index: usize) -> &mut Process {
        self.cluster.instance(INSTANCES[index].0)
    }

    /// A freeze is as likely to end before the others give up on its victim as after.
    fn cause(&mut self, fault: Fault) {
        let at = self.clock.now();
        self.period.faults.push(format!("{fault:?} at {at}"));
        let mut longest = FAILURE_TIMEOUT / 2;
        match fault {
            Fault::KillInstance(index) => {
                self.instance(index).kill();
                self.period.crash = Some(self.clock.now());
            }
            Fault::FreezeInstance(index) => {
                self.instance(index).freeze();
                longest = FAILURE_TIMEOUT * 2;
            }
            Fault::StopInstance(index) => _ = self.instance(index).stop().ok(),
            Fault::KillCoordinator => self.cluster.coordinator.kill(),
            Fault::FreezeCoordinator => {
                self.cluster.coordinator.freeze();
                let is_alone = self.cluster.standbys.is_empty();
                longest = 2 * if is_alone { FAILURE_TIMEOUT } else { LEASE };
            }
        }
        self.pause(longest);
    }

    fn repair(&mut self, fault: Fault) {
        match fault {
            Fault::KillInstance(index) | Fault::StopInstance(index) => {
                let (name, options) = INSTANCES[index];
                self.cluster.spawn_instance(name, options);
            }
            Fault::FreezeInstance(index) => self.instance(index).thaw(),
            Fault::KillCoordinator => {
                let last = sightings(&self.cluster.coordinator);
                self.past_sightings = add(self.past_sightings, last);
                self.cluster.respawn_coordinator();
            }
            Fault::FreezeCoordinator => self.cluster.coordinator.thaw(),
        }
    }

    fn pause(&mut self, longest: Duration) {
        sleep(longest.mul_f64(self.random.f64()));
    }

    fn sightings(&self) -> Sightings {
        let standbys = self.cluster.standbys.iter().map(|standby| &standby.process);
        let coordinators = standbys.chain([&self.cluster.coordinator]);
        coordinators.map(sightings).fold(self.past_sightings, add)
    }

    fn is_whole(&mut self) -> bool {
        assert!(
            self.cluster.coordinator.is_running(),
            "the coordinator ended"
        );
        for (name, _) in INSTANCES {
            let instance = self.cluster.instance(name);
            assert!(instance.is_running(), "instance {name} ended by itself");
            if !instance.stderr().contains("joined") {
                return false;
            }
        }
        let list = self.runtime.block_on(self.client.admin().instances());
        list.is_ok_and(|list| list.instances.iter().all(|instance| instance.state == "up"))
    }

    /// The logs tell of absences, since a busy machine causes some that no fault did.
    fn end_period(&mut self) {
        let (end, seen) = wait_for("every instance to be up", || {
            let (before, is_whole) = (self.sightings(), self.is_whole());
            let end = self.clock.now();
            (is_whole && self.sightings() == before).then_some((end, before))
        });
        let known = mem::replace(&mut self.known_sightings, seen);
        let next = Period {
            start: end,
            ..Period::default()
        };
        self.periods.push(Period {
            end,
            has_absence: seen[0] > known[0],
            is_blind: seen[1] > known[1],
            ..mem::replace(&mut self.period, next)
        });
    }
}
