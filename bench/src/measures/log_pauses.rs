//! Latency and memory while the logs shrink, and while a backup runs.

use std::{
    process::{Command, Stdio},
    time::Instant,
};

use crate::{
    failure::Result,
    load::{Case, redis_benchmark, write_random},
    report::{Samples, table},
    row,
    servers::{Lab, Server},
};

const KEYS: u64 = 2_000_000;
/// A run is short, so that several fit in a shrink or a backup.
const REQUESTS: u64 = 10_000;
const QUIET_RUNS: usize = 5;

// What an instance logs.
const BEGAN: &str = "shrinking the log";
const ENDED: &str = "the log has shrunk";

#[derive(Default)]
struct Figures {
    quiet: Samples,
    busy: Samples,
    extra_percent: Samples,
    seconds: Samples,
}

/// The mean p99 of the runs that ended while something `goes_on`.
fn p99_while(port: u16, mut goes_on: impl FnMut() -> Result<bool>) -> Result<f64> {
    let mut runs = Vec::new();
    loop {
        let p99 = redis_benchmark(port, Case::new("set", 1, REQUESTS))?.p99_millis;
        match goes_on()? {
            true => runs.push(p99),
            false if runs.is_empty() => return Err("the work ended before one run did".into()),
            false => return Ok(runs.iter().sum::<f64>() / runs.len() as f64),
        }
    }
}

fn quiet_p99(port: u16) -> Result<f64> {
    let mut runs = 0..QUIET_RUNS;
    p99_while(port, || Ok(runs.next().is_some()))
}

/// Measures work that has just begun, against the quiet after it.
fn measure(
    cluster: &Server,
    resident: f64,
    figures: &mut Figures,
    goes_on: impl FnMut() -> Result<bool>,
) -> Result {
    let began = Instant::now();
    figures.busy.push(p99_while(cluster.port, goes_on)?);
    figures.seconds.push(began.elapsed().as_secs_f64());
    (figures.extra_percent).push((cluster.take_peak()? / resident - 1.0) * 100.0);
    figures.quiet.push(quiet_p99(cluster.port)?);
    Ok(())
}

fn resident_from_now(cluster: &Server) -> Result<f64> {
    cluster.take_peak().and_then(|_| cluster.take_peak())
}

pub fn run(lab: &Lab) -> Result {
    let [mut shrink, mut backup] = <[Figures; 2]>::default();
    for _ in 0..lab.rounds {
        let cluster = lab.cluster("--entry-size 100", "--persistence log --log-level debug")?;
        let mut written = 2 * KEYS;
        write_random(cluster.port, KEYS, 0..written)?;
        let resident = resident_from_now(&cluster)?;
        while cluster.logged(BEGAN)? == 0 {
            write_random(cluster.port, KEYS, written..written + REQUESTS)?;
            written += REQUESTS;
        }
        measure(&cluster, resident, &mut shrink, || {
            Ok(cluster.logged(ENDED)? < 3)
        })?;

        let resident = resident_from_now(&cluster)?;
        let mut command = Command::new(&lab.binary)
            .args(["backup", "backup", "--coordinator", &cluster.grpc])
            .current_dir(&cluster.folder)
            .stdout(Stdio::null())
            .spawn()?;
        measure(&cluster, resident, &mut backup, || {
            match command.try_wait()? {
                Some(status) if !status.success() => Err("the backup failed".into()),
                status => Ok(status.is_none()),
            }
        })?;
    }
    table(
        &format!("p99 of SET without a pipeline, in milliseconds, with {KEYS} keys"),
        "While|p99|Afterwards|Ratio|Percent more memory|Its seconds",
    );
    for (name, it) in [("The logs shrink", shrink), ("A backup runs", backup)] {
        row!(
            name,
            it.busy,
            it.quiet,
            it.busy.over(&it.quiet),
            it.extra_percent,
            it.seconds
        );
    }
    Ok(())
}
