//! A short run of real processes and a real etcd under load, for what only the runtimes can get
//! wrong. It is judged by what the clients saw and by the faults that it caused.
//!
//! Each round has one fault and new keys, placed by their first letter. So it is known which
//! instance held a key, and a crash excuses only the keys of the instance that crashed.

mod checker;
mod client;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{runtime::Runtime, time::sleep};
use tokio_util::sync::CancellationToken;

use self::{
    checker::{Action, Time, check_counter, check_key},
    client::Recorder,
};
use crate::harness::{Cluster, Etcd, wait_for, wait_until};

const CLIENTS: u64 = 3;

/// Counted rather than timed, so that a busy machine tests no less.
const TURNS_BETWEEN_STEPS: usize = 200;

/// Each instance's name, the first letter of its keys, and its options. A short interval puts a
/// kill in the middle of a dump. `c` has the counter, and is never killed.
const INSTANCES: [(&str, char, &str); 3] = [
    ("a", 'a', "--dump-interval 0.05 --dump-mode background"),
    ("b", 'm', "--dump-interval 0"),
    ("c", 'z', "--dump-interval 0.5 --dump-mode pause"),
];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill(&'static str),
    Stop(&'static str),
    Freeze(&'static str),
    KillLeader,
    StopLeader,
    FreezeLeader,
}

impl Fault {
    fn cause(self, cluster: &mut Cluster) {
        match self {
            Self::Kill(name) => cluster.instance(name).kill(),
            Self::Stop(name) => _ = cluster.instance(name).stop().ok(),
            Self::Freeze(name) => cluster.instance(name).freeze(),
            Self::KillLeader => cluster.coordinator.kill(),
            Self::StopLeader => _ = cluster.coordinator.stop().ok(),
            Self::FreezeLeader => cluster.coordinator.freeze(),
        }
    }

    /// Waits until the cluster has gone on without the victim.
    fn take_effect(self, cluster: &mut Cluster) {
        match self {
            Self::Kill(name) | Self::Stop(name) | Self::Freeze(name) => {
                cluster.wait_for_state(name, "down")
            }
            Self::FreezeLeader => cluster.follow_leader(),
            // Clients find the standby by themselves.
            Self::KillLeader | Self::StopLeader => {}
        }
    }

    fn repair(self, cluster: &mut Cluster) {
        match self {
            Self::Kill(name) | Self::Stop(name) => cluster.restart_instance(name),
            Self::Freeze(name) => cluster.instance(name).thaw(),
            Self::KillLeader | Self::StopLeader => cluster.respawn_coordinator(),
            Self::FreezeLeader => cluster.standbys[0].process.thaw(),
        }
        cluster.follow_leader();
        for (name, ..) in INSTANCES {
            cluster.wait_for_state(name, "up");
        }
    }
}

/// Gives the clients' records, and when the fault struck.
fn record(
    cluster: &mut Cluster,
    round: u64,
    fault: Fault,
    counter: &str,
) -> (Vec<Recorder>, Range<Time>) {
    let (runtime, start) = (Runtime::new().unwrap(), Instant::now());
    let (turns, stop) = (Arc::new(AtomicUsize::new(0)), CancellationToken::new());
    let clients = Vec::from_iter((0..CLIENTS).map(|id| {
        let keys = |(_, letter, _)| (0..4).map(move |n| format!("{letter}-{round}-{id}-{n}"));
        let keys = INSTANCES.into_iter().flat_map(keys).collect();
        let client = runtime.block_on(cluster.client());
        let mut recorder = Recorder::new(client, start, round * CLIENTS + id, keys, counter);
        let (turns, stop) = (turns.clone(), stop.clone());
        runtime.spawn(async move {
            while !stop.is_cancelled() {
                recorder.take_turn().await;
                turns.fetch_add(1, Relaxed);
                sleep(Duration::from_millis(1)).await;
            }
            recorder
        })
    }));
    let let_clients_work = || {
        let enough = turns.load(Relaxed) + TURNS_BETWEEN_STEPS;
        wait_until("the clients to go on", || turns.load(Relaxed) >= enough);
    };

    let_clients_work();
    let struck = start.elapsed().as_micros();
    fault.cause(cluster);
    let struck = struck..start.elapsed().as_micros();
    fault.take_effect(cluster);
    let_clients_work();
    fault.repair(cluster);
    let_clients_work();
    stop.cancel();
    let finish = |client| {
        let mut recorder: Recorder = Result::unwrap(runtime.block_on(client));
        wait_until("every key", || runtime.block_on(recorder.read_all()));
        recorder
    };
    (clients.into_iter().map(finish).collect(), struck)
}

#[test]
fn clients_see_only_what_the_faults_allow() {
    use Fault::{Freeze, FreezeLeader, Kill, KillLeader, Stop, StopLeader};
    let Some(etcd) = Etcd::start() else { return };
    let options = "--entries 256 --distribution ke --read-cache 1MiB";
    let mut cluster =
        Cluster::start_with_standby(&etcd, options, &INSTANCES.map(|(.., options)| options));
    let faults = [
        Kill("a"),
        StopLeader,
        Kill("b"),
        Freeze("c"),
        KillLeader,
        Stop("c"),
        FreezeLeader,
    ];
    for (round, fault) in (0..).zip(faults) {
        let counter = format!("z-{round}");
        let (recorders, struck) = record(&mut cluster, round, fault, &counter);
        let keys = || recorders.iter().flat_map(|recorder| &recorder.calls);
        for (key, calls) in keys() {
            let holder = INSTANCES
                .iter()
                .find(|(_, letter, _)| key.starts_with(*letter));
            let crashed = matches!(fault, Kill(name) if name == holder.unwrap().0);
            check_key(calls, crashed.then_some(&struck))
                .unwrap_or_else(|story| panic!("{fault:?}, key {key}: {story}"));
        }
        let sums = Vec::from_iter(recorders.iter().flat_map(|r| r.sums.iter().copied()));
        let last = wait_for("the counter", || {
            cluster.run(&format!("get {counter}")).stdout.parse().ok()
        });
        check_counter(&sums, last).unwrap_or_else(|story| panic!("{fault:?}: {story}"));

        // A cluster that refused all writes after the fault would break no promise.
        let mut later = keys()
            .flat_map(|(_, calls)| calls)
            .filter(|call| call.time.start > struck.end);
        assert!(later.any(|call| matches!(call.action, Action::Write(_))));
    }
}
