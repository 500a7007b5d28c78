//! Requests a second under redis-benchmark.

use crate::{
    failure::Result,
    load::{RUNS_A_ROUND, fill, redis_benchmark},
    report::{Samples, table},
    row,
    servers::{BOTH_CORES, Lab, SERVER_CORE, Server, wait_for_replicas},
};

const CASES: [(&str, usize, u64); 4] = [
    ("set", 16, 300_000),
    ("get", 16, 300_000),
    ("set", 1, 30_000),
    ("get", 1, 30_000),
];

#[derive(Default)]
struct Figures {
    rate: Samples,
    p99: Samples,
    /// Microseconds of processor time a request: in the front process, and in the others.
    front: Samples,
    back: Samples,
}

fn measure<const N: usize>(
    lab: &Lab,
    servers: &[Server; N],
    cases: &[(&str, usize, u64)],
) -> Result<Vec<(String, [Figures; N])>> {
    servers.iter().try_for_each(|server| fill(server.port))?;
    let measure_case = |(test, pipeline, requests): (&str, usize, u64)| {
        let mut all = std::array::from_fn(|_| Figures::default());
        for _ in 0..lab.rounds * RUNS_A_ROUND {
            for (server, figures) in servers.iter().zip(&mut all) {
                let before = server.processor_time()?;
                let run = redis_benchmark(server.port, test, pipeline, requests)?;
                let after = server.processor_time()?;
                figures.rate.push(run.thousands_a_second);
                figures.p99.push(run.p99_millis);
                figures
                    .front
                    .push((after.0 - before.0) * 1e6 / requests as f64);
                figures
                    .back
                    .push((after.1 - before.1) * 1e6 / requests as f64);
            }
        }
        Ok((format!("{}, pipeline {pipeline}", test.to_uppercase()), all))
    };
    cases.iter().copied().map(measure_case).collect()
}

pub fn against_peers(lab: &Lab) -> Result {
    let cases = measure(
        lab,
        &[lab.cluster("", "")?, lab.twemproxy()?, lab.redis("")?],
        &CASES,
    )?;
    table(
        "Thousands of requests a second",
        "|Re Distinto|twemproxy + 3 Redis|One Redis|Against twemproxy|Against Redis",
    );
    for (case, [ours, proxy, redis]) in &cases {
        row!(
            case,
            ours.rate,
            proxy.rate,
            redis.rate,
            ours.rate.over(&proxy.rate),
            ours.rate.over(&redis.rate)
        );
    }
    table(
        "p99 in milliseconds",
        "|Re Distinto|twemproxy + 3 Redis|One Redis|Against twemproxy",
    );
    for (case, [ours, proxy, redis]) in &cases {
        row!(
            case,
            ours.p99,
            proxy.p99,
            redis.p99,
            ours.p99.over(&proxy.p99)
        );
    }
    table(
        "Microseconds of processor time a request",
        "|Coordinator|Instances|twemproxy|Its Redis|One Redis",
    );
    for (case, [ours, proxy, redis]) in &cases {
        row!(
            case,
            ours.front,
            ours.back,
            proxy.front,
            proxy.back,
            redis.front
        );
    }
    Ok(())
}

pub fn against_baseline(lab: &Lab, baseline: &Lab) -> Result {
    let cases = measure(
        lab,
        &[lab.cluster("", "")?, baseline.cluster("", "")?],
        &CASES,
    )?;
    table(
        "Against another build",
        "|Thousands a second|Baseline|Ratio|Coordinator's µs|Baseline|Instances' µs|Baseline",
    );
    compare(cases);
    Ok(())
}

fn compare(cases: Vec<(String, [Figures; 2])>) {
    for (case, [ours, theirs]) in cases {
        let ratio = ours.rate.over(&theirs.rate);
        row!(
            case,
            ours.rate,
            theirs.rate,
            ratio,
            ours.front,
            theirs.front,
            ours.back,
            theirs.back
        );
    }
}

pub fn with_replicas(lab: &Lab) -> Result {
    let mut replicated = lab.cluster("", "--persistence none")?;
    for n in 0..3 {
        let options = format!("--persistence none --replica-of i{n}");
        lab.add_instance(&mut replicated, SERVER_CORE, 3 + n, &options)?;
    }
    wait_for_replicas(replicated.port, 3)?;
    let cases = measure(
        lab,
        &[replicated, lab.cluster("", "--persistence none")?],
        &CASES,
    )?;
    table(
        "With a replica for each of three instances",
        "|Thousands a second|With none|Ratio|Coordinator's µs|With none|Instances' µs|With none",
    );
    compare(cases);
    Ok(())
}

pub fn by_threads(lab: &Lab) -> Result {
    let cluster = |threads| lab.cluster_on(BOTH_CORES, &format!("--threads {threads}"), &[""; 3]);
    let cases = measure(lab, &[cluster(1)?, cluster(2)?], &CASES)?;
    table(
        "With the cluster on both cores, sharing one with its load",
        "|1 thread, thousands a second|2 threads|Ratio|Coordinator's µs a request, 1 thread|2 threads",
    );
    for (case, [one, two]) in cases {
        row!(
            case,
            one.rate,
            two.rate,
            two.rate.over(&one.rate),
            one.front,
            two.front
        );
    }
    Ok(())
}

/// Our log against Redis's append-only file.
pub fn with_logs(lab: &Lab) -> Result {
    table(
        "Thousands of requests a second, with a log",
        "|Sync|3 instances|1 instance|Redis|3 against Redis|1 against Redis|µs a request: coordinator|3 instances|Redis",
    );
    for (sync, fsync, case) in [("1s", "everysec", CASES[0]), ("always", "always", CASES[2])] {
        let log = format!("--persistence log --sync {sync}");
        let servers = [
            lab.cluster("", &log)?,
            lab.cluster_on(SERVER_CORE, "", &[&log])?,
            lab.redis(&format!("--appendonly yes --appendfsync {fsync}"))?,
        ];
        for (case, [three, one, redis]) in measure(lab, &servers, &[case])? {
            let [of_three, of_one] = [&three, &one].map(|ours| ours.rate.over(&redis.rate));
            row!(
                case,
                sync,
                three.rate,
                one.rate,
                redis.rate,
                of_three,
                of_one,
                three.front,
                three.back,
                redis.front
            );
        }
    }
    Ok(())
}
