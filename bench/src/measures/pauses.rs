//! How long PING takes while the coordinator does work that grows with the keys stored.

use std::{
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use crate::{
    failure::Result,
    load::{Connection, key, pipelined},
    report::{Samples, table},
    row,
    servers::{BOTH_CORES, Lab, Server},
};

const INTERVAL: Duration = Duration::from_millis(1);

/// How long a drain is watched, and the sweeping that follows a flush.
const WATCHED: Duration = Duration::from_secs(10);

const LARGEST_REQUEST: u64 = 1_000_000;

/// The milliseconds that PING takes during `work`: at p99.9, and at worst. Each counts from when it
/// was due, so a long pause counts for all the PINGs that it kept from being sent.
fn pings_during(port: u16, work: impl FnOnce() -> Result) -> Result<[f64; 2]> {
    let (mut connection, is_done) = (Connection::open(port)?, AtomicBool::new(false));
    let ping = || {
        let (mut due, mut waits) = (Instant::now(), Vec::new());
        while waits.is_empty() || !is_done.load(Relaxed) {
            sleep(due.saturating_duration_since(Instant::now()));
            connection.ask("PING").ok()?;
            let answered = Instant::now();
            while due <= answered {
                waits.push(answered - due);
                due += INTERVAL;
            }
        }
        Some(waits)
    };
    let mut waits = thread::scope(|scope| {
        let pinger = scope.spawn(ping);
        let worked = work();
        is_done.store(true, Relaxed);
        worked.map(|()| pinger.join().ok().flatten())
    })?
    .ok_or("a PING failed")?;
    waits.sort();
    Ok([waits.len() * 999 / 1000, waits.len() - 1].map(|at| waits[at].as_secs_f64() * 1000.0))
}

fn fill(port: u16, keys: u64) -> Result {
    let set = |client: &mut Connection, n| client.queue(&[b"SET", key(n).as_bytes(), b"v"]);
    pipelined(port, keys, set).map(drop)
}

fn ask_for_many(port: u16, keys: u64) -> Result<[f64; 2]> {
    let names = Vec::from_iter((0..keys.min(LARGEST_REQUEST)).map(key));
    let words = ["EXISTS"]
        .into_iter()
        .chain(names.iter().map(String::as_str));
    let mut client = Connection::open(port)?;
    client.queue(&Vec::from_iter(words.map(str::as_bytes)));
    pings_during(port, || {
        client.send().and_then(|()| client.receive().map(drop))
    })
}

fn await_instances(port: u16) -> Result {
    let (mut client, began) = (Connection::open(port)?, Instant::now());
    while client.figure("instances_up")? < 3.0 {
        if began.elapsed() > 30 * WATCHED {
            return Err("the instances did not join".into());
        }
        sleep(20 * INTERVAL);
    }
    Ok(())
}

/// A whole drain syncs a file for each key, which takes far longer than it needs watching.
fn begin_drain(lab: &Lab, server: &Server) -> Result {
    let mut drain = Command::new(&lab.binary)
        .args(["admin", "drain", "i0", "--coordinator", &server.grpc])
        .stdout(Stdio::null())
        .spawn()?;
    let began = Instant::now();
    while began.elapsed() < WATCHED {
        match drain.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(_) => return Err("the drain failed".into()),
            None => sleep(20 * INTERVAL),
        }
    }
    drain.kill()?;
    Ok(drain.wait().map(drop)?)
}

fn round(lab: &Lab, keys: u64) -> Result<[[f64; 2]; 6]> {
    let options = format!("--entries {} --entry-size 8", keys.max(1 << 16));
    let mut server = lab.cluster_on(BOTH_CORES, &options, &[""; 3])?;
    let port = server.port;
    let growth = pings_during(port, || fill(port, keys))?;
    let request = ask_for_many(port, keys)?;
    server.restart_coordinator()?;
    let join = pings_during(port, || await_instances(port))?;
    let drain = pings_during(port, || begin_drain(lab, &server))?;
    let flush = pings_during(port, || {
        Connection::open(port)?.ask("FLUSHALL")?;
        sleep(WATCHED / 2);
        Ok(())
    })?;
    drop(server);
    let redis = lab.redis("")?;
    fill(redis.port, keys)?;
    Ok([
        growth,
        join,
        drain,
        flush,
        request,
        ask_for_many(redis.port, keys)?,
    ])
}

pub fn run(lab: &Lab, keys: u64) -> Result {
    let request = format!("One EXISTS of {} keys", keys.min(LARGEST_REQUEST));
    let names = [
        "The directory's growth",
        "A join of all three instances",
        "A drain",
        "FLUSHALL",
        &request,
        "The same on Redis",
    ];
    let mut millis = names.map(|_| <[Samples; 2]>::default());
    for _ in 0..lab.rounds {
        for (samples, wait) in millis
            .as_flattened_mut()
            .iter_mut()
            .zip(round(lab, keys)?.concat())
        {
            samples.push(wait);
        }
    }
    table(
        &format!("Milliseconds for a PING, with {keys} keys"),
        "During|p99.9|Longest",
    );
    for (name, [high, longest]) in names.iter().zip(&millis) {
        row!(name, high, longest);
    }
    Ok(())
}
