//! Measures Re Distinto against its peers, on Linux with at least two cores.
//!
//! Servers run on one core and their load on another. Each measure alternates between the
//! contenders, round after round, and prints medians with their spread.

mod failure;
mod load;
mod measures;
mod program;
mod report;
mod servers;

use std::{
    env,
    path::PathBuf,
    process::{Command, ExitCode},
};

use clap::{Parser, ValueEnum};

use crate::{failure::Result, servers::Lab};

/// Needs redis-server, redis-sentinel, redis-cli, redis-benchmark, nutcracker, memcached and taskset,
/// and uses valkey-server if that is there.
#[derive(Parser)]
struct Arguments {
    /// What to measure. All, if none is named.
    measures: Vec<Measure>,
    /// How many times each contender is measured.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many keys `pauses` stores.
    #[arg(long, value_name = "N", default_value_t = 10_000_000)]
    keys: u64,
    /// Only compare throughput with this other build of redistinto.
    #[arg(long, value_name = "BINARY", conflicts_with = "measures")]
    baseline: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Measure {
    Valkey,
    Throughput,
    Lua,
    Threads,
    Memory,
    FullStore,
    Store,
    Dump,
    Script,
    HitRatio,
    NearReads,
    ReadCache,
    Pauses,
    Restart,
    LogRates,
    LogPauses,
    ReplicaRates,
    Failover,
    CatchUp,
    Sentinel,
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result {
    if cfg!(debug_assertions) {
        return Err("a debug build's figures mean nothing; add --release".into());
    }
    if let Some(cargo) = env::var_os("CARGO") {
        let built = Command::new(cargo)
            .args(["build", "--release", "--bin", "redistinto"])
            .status()?;
        built
            .success()
            .then_some(())
            .ok_or("cannot build redistinto")?;
    }
    let lab = Lab::new(
        env::current_exe()?.with_file_name("redistinto"),
        arguments.rounds.into(),
    )?;
    if let Some(binary) = arguments.baseline {
        let baseline = Lab::new(binary.canonicalize()?, lab.rounds)?;
        return measures::throughput::against_baseline(&lab, &baseline);
    }
    let chosen = if arguments.measures.is_empty() {
        Measure::value_variants()
    } else {
        &arguments.measures
    };
    chosen.iter().try_for_each(|measure| match measure {
        Measure::Valkey => measures::throughput::against_valkey(&lab),
        Measure::Lua => measures::throughput::of_scripts(&lab),
        Measure::Throughput => measures::throughput::against_peers(&lab),
        Measure::Threads => measures::throughput::by_threads(&lab),
        Measure::Memory => measures::memory::run(&lab),
        Measure::FullStore => measures::full_store::run(&lab),
        Measure::Store => measures::store::run(&lab),
        Measure::Dump => measures::dump::run(&lab),
        Measure::Script => measures::script::run(&lab),
        Measure::HitRatio => measures::hit_ratio::run(&lab),
        Measure::NearReads => measures::near_reads::run(&lab),
        Measure::ReadCache => measures::read_cache::run(&lab),
        Measure::Pauses => measures::pauses::run(&lab, arguments.keys),
        Measure::Restart => measures::restart::run(&lab),
        Measure::LogRates => measures::throughput::with_logs(&lab),
        Measure::ReplicaRates => measures::throughput::with_replicas(&lab),
        Measure::Failover => measures::replicas::failovers(&lab),
        Measure::CatchUp => measures::replicas::catch_up(&lab),
        Measure::Sentinel => measures::replicas::against_sentinel(&lab),
        Measure::LogPauses => measures::log_pauses::run(&lab),
    })
}
