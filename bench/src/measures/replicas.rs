//! What clients see of a failover, and how long a new replica takes.

use std::{
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use rustix::process::Signal;

use crate::{
    failure::Result,
    load::{Connection, fill, write_random},
    program::output,
    report::{Samples, table},
    row,
    servers::{Lab, SERVER_CORE, Server, wait, wait_for_replicas},
};

const CLIENTS: usize = 8;
const PIPELINE: u64 = 16;
const LOG: &str = "--persistence log";
const APPEND_ONLY: &str = "--appendonly yes";

/// The default of `--failure-timeout`, in milliseconds.
const TIMEOUT: u64 = 3000;

/// How long the load runs before a fault.
const LEAD: Duration = Duration::from_millis(300);

const CATCH_UP_KEYS: u64 = 1_000_000;

/// What counting clients saw.
#[derive(Default)]
struct Seen {
    errors: u64,
    lost: u64,
    longest_pause: Duration,
}

/// Has each client count up a key of its own while `fault` runs, and until it is served again.
/// `find` gives the port of the server to use.
fn count_through(
    find: &(dyn Fn() -> Result<u16> + Sync),
    fault: impl FnOnce() -> Result,
) -> Result<Seen> {
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let clients = (0..CLIENTS).map(|n| scope.spawn(move || count(find, n, is_over).ok()));
        let clients = Vec::from_iter(clients);
        sleep(LEAD);
        let struck = fault();
        sleep(LEAD);
        is_over.store(true, Relaxed);
        let mut all = Seen::default();
        for client in clients {
            let seen = client
                .join()
                .ok()
                .flatten()
                .ok_or("a client was not served again")?;
            (all.errors, all.lost) = (all.errors + seen.errors, all.lost + seen.lost);
            all.longest_pause = all.longest_pause.max(seen.longest_pause);
        }
        struck.map(|()| all)
    })
}

fn count(find: &dyn Fn() -> Result<u16>, client: usize, is_over: &AtomicBool) -> Result<Seen> {
    let (key, mut connection) = (format!("counter:{client}"), Connection::open(find()?)?);
    let (mut seen, mut last, mut answered) = (Seen::default(), 0, Instant::now());
    loop {
        let is_last = is_over.load(Relaxed);
        let mut round = || -> Result {
            (0..PIPELINE).for_each(|_| connection.queue(&[b"INCR", key.as_bytes()]));
            connection.send()?;
            for _ in 0..PIPELINE {
                let reply = connection.receive()?.ok_or("INCR gave nil")?;
                let number: u64 = str::from_utf8(&reply[1..])?.trim().parse()?;
                seen.lost += (last + 1_u64).saturating_sub(number);
                seen.longest_pause = seen.longest_pause.max(answered.elapsed());
                (last, answered) = (number, Instant::now());
            }
            Ok(())
        };
        match round() {
            Ok(()) if is_last => return Ok(seen),
            Ok(()) => {}
            Err(_) => {
                seen.errors += 1;
                wait("a primary", || {
                    connection = Connection::open(find()?)?;
                    Ok(true)
                })?;
            }
        }
    }
}

/// One shard of two copies. They are its processes 1 and 2.
fn pair(lab: &Lab) -> Result<Server> {
    let server = lab.cluster_on(SERVER_CORE, "", &[LOG, &format!("{LOG} --replica-of i0")])?;
    fill(server.port)?;
    wait_for_replicas(server.port, 1).map(|()| server)
}

pub fn failovers(lab: &Lab) -> Result {
    let (mut server, mut primary) = (pair(lab)?, 0);
    let port = server.port;
    table(
        "Failovers under load",
        "The primary is|Longest pause in ms|Errors|Increments lost",
    );
    let faults = [
        ("killed", Some(Signal::KILL)),
        ("frozen", Some(Signal::STOP)),
        ("stopped", Some(Signal::TERM)),
        ("replaced by `admin promote`", None),
    ];
    for (name, signal) in faults {
        let (mut pauses, mut errors, mut lost) = (Samples::default(), 0, 0);
        for _ in 0..lab.rounds {
            let other = format!("i{}", 1 - primary);
            let seen = count_through(&|| Ok(port), || match signal {
                Some(signal) => server.signal(1 + primary, signal),
                None => {
                    let arguments = ["admin", "promote", &other, "--coordinator", &server.grpc];
                    output(Command::new(&lab.binary).args(arguments)).map(drop)
                }
            })?;
            pauses.push(seen.longest_pause.as_secs_f64() * 1000.0);
            (errors, lost) = (errors + seen.errors, lost + seen.lost);
            match signal {
                Some(Signal::STOP) => server.signal(1 + primary, Signal::CONT)?,
                Some(_) => server.respawn(1 + primary)?,
                None => {}
            }
            wait_for_replicas(port, 1)?;
            primary = 1 - primary;
        }
        row!(name, pauses, errors, lost);
    }
    Ok(())
}

pub fn against_sentinel(lab: &Lab) -> Result {
    let mut figures: [[Samples; 3]; 2] = Default::default();
    for _ in 0..lab.rounds {
        let ours = pair(lab)?;
        let ours = count_through(&|| Ok(ours.port), || ours.signal(1, Signal::KILL))?;
        for (seen, [errors, lost, pause]) in [ours, through_sentinel(lab)?].iter().zip(&mut figures)
        {
            errors.push(seen.errors as f64);
            lost.push(seen.lost as f64);
            pause.push(seen.longest_pause.as_secs_f64() * 1000.0);
        }
    }
    table(
        "Counters through kill -9 of a primary",
        "|Errors|Acknowledged increments lost|Longest pause in ms",
    );
    for (name, [errors, lost, pause]) in ["Re Distinto", "Redis with Sentinel"].iter().zip(figures)
    {
        row!(name, errors, lost, pause);
    }
    Ok(())
}

fn through_sentinel(lab: &Lab) -> Result<Seen> {
    let mut redis = lab.redis(&format!("{APPEND_ONLY} --repl-diskless-sync-delay 0"))?;
    fill(redis.port)?;
    redis.add_redis_replica(APPEND_ONLY)?;
    wait_for_replicas(redis.port, 1)?;
    let sentinels = (0..3)
        .map(|_| redis.add_sentinel(TIMEOUT))
        .collect::<Result<Vec<_>>>()?;
    let state = |port| Connection::open(port)?.ask("INFO sentinel");
    for port in &sentinels {
        wait("Sentinel", || {
            Ok(state(*port)?.contains("slaves=1,sentinels=3"))
        })?;
    }
    let find = || {
        let state = state(sentinels[0])?;
        let address = state
            .split_once("address=127.0.0.1:")
            .ok_or("Sentinel has no primary")?;
        Ok(address.1.split(',').next().unwrap_or_default().parse()?)
    };
    count_through(&find, || redis.signal(0, Signal::KILL))
}

pub fn catch_up(lab: &Lab) -> Result {
    table(
        "Seconds until a new replica of a million keys is in sync",
        "|Re Distinto|Redis|Ratio",
    );
    for (name, ours, theirs) in [
        ("In memory", "--persistence none", ""),
        ("With a log", LOG, APPEND_ONLY),
    ] {
        let [mut our_times, mut their_times] = <[Samples; 2]>::default();
        for _ in 0..lab.rounds {
            let mut server = lab.cluster_on(SERVER_CORE, "", &[ours])?;
            write_random(server.port, CATCH_UP_KEYS, 0..CATCH_UP_KEYS)?;
            let started = Instant::now();
            lab.add_instance(
                &mut server,
                SERVER_CORE,
                1,
                &format!("{ours} --replica-of i0"),
            )?;
            wait_for_replicas(server.port, 1)?;
            our_times.push(started.elapsed().as_secs_f64());

            server = lab.redis(&format!("{theirs} --repl-diskless-sync-delay 0"))?;
            write_random(server.port, CATCH_UP_KEYS, 0..CATCH_UP_KEYS)?;
            let (started, port) = (Instant::now(), server.add_redis_replica(theirs)?);
            wait("a replica", || {
                Ok(Connection::open(port)?
                    .ask("INFO replication")?
                    .contains("master_link_status:up"))
            })?;
            their_times.push(started.elapsed().as_secs_f64());
        }
        row!(name, our_times, their_times, our_times.over(&their_times));
    }
    Ok(())
}
