//! An application's cache traffic: it reads a key, and writes it on a miss.
//!
//! Keys are drawn by Zipf's law, between scans of keys that never return. Each has its own size,
//! and half have a TTL. The replay keeps one pace, so that as many values expire under every
//! contender.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    failure::Result,
    load::{Connection, key, zipf},
    report::table,
    row,
    servers::{Lab, SERVER_CORE, Server},
};

const CACHE: &str = "--preset cache --persistence none";
const KEYS: u64 = 2_000_000;
const REQUESTS: usize = 3_000_000;
/// Of each period of requests, the last so many are a scan.
const PERIOD: usize = 250_000;
const SCAN: usize = 50_000;
const BATCH: usize = 400;
const BATCH_TIME: Duration = Duration::from_millis(2);

/// From 32 to 2,048 bytes, evenly on a logarithmic scale, and a TTL of 1 to 30 seconds or none.
fn properties(number: u64) -> (usize, Option<u64>) {
    let mut random = Rng::with_seed(number);
    (
        (32.0 * 64_f64.powf(random.f64())) as usize,
        random.bool().then(|| random.u64(1000..30_000)),
    )
}

/// The percentage of hits in the second half, and the resident MiB at the end.
fn replay(server: &Server, trace: &[u64]) -> Result<(f64, f64)> {
    let (mut client, started, mut misses) =
        (Connection::open(server.port)?, Instant::now(), Vec::new());
    for (index, batch) in trace.chunks(BATCH).enumerate() {
        sleep((BATCH_TIME * index as u32).saturating_sub(started.elapsed()));
        batch
            .iter()
            .for_each(|number| client.queue(&[b"GET", key(*number).as_bytes()]));
        client.send()?;
        let mut missed = 0;
        for number in batch {
            if client.receive()?.is_none() {
                let ((size, ttl), key) = (properties(*number), key(*number));
                let millis = ttl.unwrap_or(0).to_string();
                let words = [
                    b"SET",
                    key.as_bytes(),
                    &[b'x'; 2048][..size],
                    b"PX",
                    millis.as_bytes(),
                ];
                client.queue(&words[..if ttl.is_some() { 5 } else { 3 }]);
                missed += 1;
            }
        }
        client.send()?;
        (0..missed).try_for_each(|_| client.receive().map(drop))?;
        misses.push(missed);
    }
    let counted = &misses[misses.len() / 2..];
    let ratio = 1.0 - counted.iter().sum::<usize>() as f64 / (counted.len() * BATCH) as f64;
    Ok((ratio * 100.0, server.resident()? / f64::from(1 << 20)))
}

pub fn run(lab: &Lab) -> Result {
    let mut trace = zipf(KEYS, 0.9, REQUESTS);
    for index in (0..REQUESTS).filter(|index| index % PERIOD >= PERIOD - SCAN) {
        trace[index] = KEYS + index as u64;
    }
    compare(lab, &trace, "32MiB", &["lru", "circular", "bsu", "ttl"])?;
    compare(lab, &trace, "64MiB", &["lru"])
}

/// Sets `s3fifo` against the peer in the same resident memory, and against `others` of our policies.
fn compare(lab: &Lab, trace: &[u64], bound: &str, others: &[&str]) -> Result {
    let peer = lab.valkey_name();
    table(
        &format!("One replay each of skewed reads with scans, with --max-memory {bound}"),
        "|Hits|Resident MiB",
    );
    let show = |name: &str, (hits, memory): (f64, f64)| {
        row!(name, format!("{hits:.1}%"), format!("{memory:.0}"));
        memory
    };
    let ours = |policy| -> Result<f64> {
        let options = format!("{CACHE} --max-memory {bound} --replacement {policy}");
        let cluster = lab.in_process(SERVER_CORE, &options)?;
        Ok(show(policy, replay(&cluster, trace)?))
    };
    let memory = ours("s3fifo")?;
    // Its limit is on what it allocates, so a first replay finds what it needs beyond that.
    let theirs = |limit: f64| {
        let limit = (limit * f64::from(1 << 20)) as u64;
        let options = format!("--maxmemory {limit} --maxmemory-policy allkeys-lru");
        replay(&lab.valkey(&options)?, trace)
    };
    let matched = theirs(2.0 * memory - theirs(memory)?.1)?;
    show(&format!("{peer}, allkeys-lru"), matched);
    let apart = lab.cluster(&format!("--preset cache --max-memory {bound}"), CACHE)?;
    show("s3fifo, as processes", replay(&apart, trace)?);
    drop(apart);
    others.iter().try_for_each(|policy| ours(policy).map(drop))
}
