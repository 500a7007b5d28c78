//! Runs the simulation on as many seeds as are asked for.

use std::{fmt, process::ExitCode};

use clap::Parser;
use redistinto_sim::{now, run_all};
use tracing::Level;
use tracing_subscriber::fmt::format::Writer;

/// Runs a Re Distinto cluster under faults, and checks what its clients saw.
#[derive(Parser)]
struct Arguments {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1)]
    seeds: u64,
    /// Stop after this many failures.
    #[arg(long, default_value_t = 1)]
    failures: usize,
    /// Show the servers' logs, with the simulation's time. At `trace`, also what instances are sent.
    #[arg(long, value_name = "LEVEL", num_args = 0..=1, default_missing_value = "info")]
    log: Option<Level>,
}

fn main() -> ExitCode {
    let Arguments {
        seed,
        seeds,
        failures,
        log,
    } = Arguments::parse();
    if let Some(level) = log {
        let timer: fn(&mut Writer) -> fmt::Result =
            |out| write!(out, "{:8.4}", now().as_secs_f64());
        tracing_subscriber::fmt()
            .with_timer(timer)
            .with_max_level(level)
            .with_target(false)
            .init();
    }
    let tally = run_all(seed..seed.saturating_add(seeds), failures);
    for (_, account) in &tally.failures {
        println!("{account}\n");
    }
    println!(
        "{} seeds passed, with {} faults and {} successful calls; {} failed",
        tally.passed,
        tally.faults,
        tally.successes,
        tally.failures.len()
    );
    if tally.unfinished > 0 {
        println!(
            "{} keys had too many writes in doubt to be judged to the end",
            tally.unfinished
        );
    }
    ExitCode::from(u8::from(!tally.failures.is_empty()))
}
