//! Requests a second under redis-benchmark.

use crate::{
    failure::Result,
    load::{Case, Connection, RUNS_A_ROUND, VALUE, redis_benchmark},
    report::{Samples, table},
    row,
    servers::{BOTH_CORES, Lab, SERVER_CORE, Server, wait_for_replicas},
};

const CASES: [Case; 4] = [
    Case::new("set", 16, 300_000),
    Case::new("get", 16, 300_000),
    Case::new("set", 1, 30_000),
    Case::new("get", 1, 30_000),
];

const LARGE: [Case; 2] = [large("set"), large("get")];

const fn large(test: &str) -> Case<'_> {
    Case {
        keys: 10_000,
        value_size: 16 << 10,
        ..Case::new(test, 1, 15_000)
    }
}

/// What frees a lock, if the caller is the one that holds it.
const RELEASE: &str =
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0";

#[derive(Default)]
struct Figures {
    rate: Samples,
    p99: Samples,
    /// Microseconds of processor time a request: in the front process, and in the others.
    front: Samples,
    back: Samples,
    /// In all of them.
    time: Samples,
}

fn measure<const N: usize>(
    lab: &Lab,
    servers: &[Server; N],
    cases: &[Case],
) -> Result<Vec<(String, [Figures; N])>> {
    let measure_case = |&case: &Case| {
        let mut all = std::array::from_fn(|_| Figures::default());
        for run in 0..lab.rounds * RUNS_A_ROUND {
            for (server, figures) in servers.iter().zip(&mut all) {
                // A script deletes its keys.
                if run == 0 || case.test.starts_with("evalsha") {
                    case.fill(server.port)?;
                }
                let before = server.processor_time()?;
                let run = redis_benchmark(server.port, case)?;
                let after = server.processor_time()?;
                let each = |seconds: f64| seconds * 1e6 / case.requests as f64;
                let (front, back) = (each(after.0 - before.0), each(after.1 - before.1));
                figures.rate.push(run.thousands_a_second);
                figures.p99.push(run.p99_millis);
                figures.front.push(front);
                figures.back.push(back);
                figures.time.push(front + back);
            }
        }
        Ok((case.to_string(), all))
    };
    cases.iter().map(measure_case).collect()
}

pub fn against_valkey(lab: &Lab) -> Result {
    let (peer, none) = (lab.valkey_name(), "--persistence none");
    let names = [
        peer,
        "In one process",
        "The same, 1 instance",
        "As processes",
    ];
    let servers = || -> Result<_> {
        Ok([
            lab.valkey("")?,
            lab.in_process(SERVER_CORE, none)?,
            lab.in_process(
                SERVER_CORE,
                &format!("{none} --instances 1 --capacity 384MiB"),
            )?,
            lab.cluster("", none)?,
        ])
    };
    let cases = [
        measure(lab, &servers()?, &CASES)?,
        measure(lab, &servers()?, &LARGE)?,
    ];
    against_first(
        &format!("Against {peer}"),
        names,
        cases.into_iter().flatten(),
    );
    Ok(())
}

/// A lock's release, as a script on one key.
pub fn of_scripts(lab: &Lab) -> Result {
    let none = "--persistence none";
    let servers = [
        lab.redis("")?,
        lab.in_process(SERVER_CORE, none)?,
        lab.cluster("", none)?,
    ];
    let mut digest = String::new();
    for server in &servers {
        let mut client = Connection::open(server.port)?;
        client.queue(&[b"SCRIPT", b"LOAD", RELEASE.as_bytes()]);
        client.send()?;
        digest = str::from_utf8(client.receive()?.ok_or("no digest")?)?
            .trim()
            .into();
    }
    let command = format!(
        "evalsha {digest} 1 key:__rand_int__ {}",
        str::from_utf8(&VALUE)?
    );
    let cases = measure(lab, &servers, &[Case::new(&command, 1, 30_000)])?;
    against_first(
        "A lock's release",
        ["Redis", "In one process", "As processes"],
        cases,
    );
    Ok(())
}

fn against_first<const N: usize>(
    title: &str,
    names: [&str; N],
    cases: impl IntoIterator<Item = (String, [Figures; N])>,
) {
    table(
        title,
        "||Thousands a second|Ratio|µs of processor time|Requests for that time|p99 in ms|Ratio",
    );
    for (case, all) in cases {
        for (name, own) in names.iter().zip(&all) {
            let peer = &all[0];
            row!(
                case,
                name,
                own.rate,
                own.rate.over(&peer.rate),
                own.time,
                peer.time.over(&own.time),
                own.p99,
                own.p99.over(&peer.p99)
            );
        }
    }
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
