//! The seeded fault test: clients record histories while processes are killed, frozen and
//! restarted, and a checker holds them to the documented promises.
//!
//! `FAULTS` sets how many faults there are, and `FAULT_SEED` which. The seed fixes the faults and
//! each client's calls, but not how they interleave.

mod checker;
mod clients;
mod history;
mod planted;
mod saboteur;

use std::{
    env,
    sync::{Arc, atomic::AtomicUsize},
    time::Instant,
};

use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use self::{
    clients::Recorder,
    history::{Action, Clock, History},
    saboteur::{FAILURE_TIMEOUT, INSTANCES, Saboteur},
};
use crate::harness::{Cluster, Etcd};

const CLIENTS: i64 = 5;

fn variable(name: &str, default: usize) -> usize {
    env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is {text:?}, and must be a whole number"))
    })
}

fn options() -> String {
    let timeout = FAILURE_TIMEOUT.as_secs_f64();
    format!("--entries 256 --read-cache 1MiB --failure-timeout {timeout}")
}

fn record(cluster: &mut Cluster, seed: u64, faults: usize) -> History {
    let (runtime, clock) = (Runtime::new().unwrap(), Clock(Instant::now()));
    let (mut random, stop) = (Rng::with_seed(seed), CancellationToken::new());
    let turns = Arc::new(AtomicUsize::new(0));
    let clients = Vec::from_iter((1..=CLIENTS).map(|id| {
        let client = runtime.block_on(cluster.client());
        runtime
            .spawn(Recorder::new(client, clock, id, random.fork()).run(turns.clone(), stop.clone()))
    }));
    let mut history = History::default();
    let saboteur = Saboteur::new(cluster, runtime.handle().clone(), clock, random);
    history.periods = saboteur.run(faults, &turns, || {
        stop.cancel();
        for client in clients {
            history.merge(runtime.block_on(client).unwrap());
        }
    });
    history
}

fn run(mut cluster: Cluster, default_faults: usize) -> History {
    let (seed, faults) = (
        variable("FAULT_SEED", 1),
        variable("FAULTS", default_faults),
    );
    let history = record(&mut cluster, seed as u64, faults);
    let calls = || history.calls.values().flatten();
    println!(
        "seed {seed}: {faults} faults, {} calls of which {} with an unknown outcome, {} locks",
        calls().count(),
        calls().filter(|call| !call.is_certain).count(),
        history.holds.len()
    );
    drop(cluster);
    if let Err(violation) = checker::check(&history) {
        panic!("seed {seed}: {violation}");
    }
    // A cluster that refused everything would break no promise.
    assert!(calls().any(|call| call.action == Action::Store(true)));
    assert!(calls().any(|call| matches!(call.action, Action::Get(Some(_)))));
    assert!(history.holds.iter().any(|hold| hold.last_write.is_some()));
    history
}

#[test]
fn one_coordinator_keeps_its_promises() {
    let instances = INSTANCES.map(|(_, options)| options);
    let history = run(Cluster::start(&options(), &instances), 25);
    planted::assert_a_stale_read_is_found(history);
}

#[test]
fn standbys_keep_their_promises() {
    let Some(etcd) = Etcd::start() else { return };
    let instances = INSTANCES.map(|(_, options)| options);
    run(
        Cluster::start_with_standby(&etcd, &options(), &instances),
        8,
    );
}
