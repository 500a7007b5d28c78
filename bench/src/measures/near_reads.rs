//! Reads through shared memory and through the client's cache, on one core.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};

use redistinto_client::{CacheOptions, Client, Options, Target, shared_memory::SharedMemory};

use crate::{
    failure::Result,
    load::{Case, KEYS, RUNS_A_ROUND, drawn_keys, fill, key, redis_benchmark},
    program::output,
    report::{Samples, table},
    row,
    servers::{Lab, SERVER_CORE},
};

const READS: usize = 1_000_000;

const NEARBY: [&str; 5] = [
    "Shared memory",
    "Shared memory, with a writer",
    "Shared memory, 16 at a time",
    "Shared memory, 16 at a time, with a writer",
    "Client cache",
];

fn rate(started: Instant) -> f64 {
    READS as f64 / started.elapsed().as_secs_f64() / 1000.0
}

fn read_region(region: &SharedMemory, keys: &[[u8; 16]]) -> Result<f64> {
    let (started, mut value) = (Instant::now(), Vec::new());
    for key in keys {
        region
            .get_into(key, &mut value)?
            .ok_or("a key is missing")?;
    }
    Ok(rate(started))
}

/// In groups as long as the pipeline that it is set against.
fn read_region_in_groups(region: &SharedMemory, keys: &[[u8; 16]]) -> Result<f64> {
    let (started, mut found) = (Instant::now(), 0);
    for group in keys.chunks(16) {
        region.get_each(group, |_, value| found += usize::from(value.is_some()))?;
    }
    let all_found = (found == keys.len()).then(|| rate(started));
    Ok(all_found.ok_or("a key is missing")?)
}

/// The writer shares the servers' core, so that the reader keeps its own.
fn while_written(port: u16, read: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let (writing, done) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(|| -> Result {
            let thread = std::fs::read_link("/proc/thread-self")?;
            let id = thread.file_name().ok_or("no thread id")?;
            output(
                std::process::Command::new("taskset")
                    .args(["-cp", SERVER_CORE])
                    .arg(id),
            )?;
            writing.store(true, Relaxed);
            while !done.load(Relaxed) {
                fill(port)?;
            }
            Ok(())
        });
        while !writing.load(Relaxed) && !writer.is_finished() {
            thread::yield_now();
        }
        let rate = read();
        done.store(true, Relaxed);
        writer.join().map_err(|_| "the writer panicked")?.and(rate)
    })
}

async fn read_client(client: &Client, keys: &[[u8; 16]]) -> Result<f64> {
    let (misses, started) = (client.cache_counters().misses, Instant::now());
    for key in keys {
        client.get(key).await?.ok_or("a key is missing")?;
    }
    let rate = rate(started);
    let all_hit = client.cache_counters().misses - misses < READS as u64 / 1000;
    all_hit
        .then_some(rate)
        .ok_or_else(|| "the client's cache missed".into())
}

async fn warm_client(address: &str) -> Result<Client> {
    let cache = CacheOptions {
        max_items: 4 * KEYS as usize,
        max_bytes: 1 << 30,
        generation_age: std::time::Duration::from_secs(3600),
    };
    let mut options = Options::default();
    options.cache = Some(cache);
    let client = Client::connect_with(Target::new(address), options).await?;
    let mut reads = tokio::task::JoinSet::new();
    for first in 0..100 {
        let client = client.clone();
        reads.spawn(async move {
            for number in (first..KEYS).step_by(100) {
                client.get(key(number)).await?;
            }
            Result::Ok(())
        });
    }
    reads
        .join_all()
        .await
        .into_iter()
        .collect::<Result>()
        .map(|()| client)
}

pub fn run(lab: &Lab) -> Result {
    let name = format!("redistinto-bench-{}", std::process::id());
    let local = lab.cluster_on(
        SERVER_CORE,
        "--entries 200000",
        &[&format!("--shared-memory {name}")],
    )?;
    let peer = lab.valkey_name();
    let [valkey, plain] = [lab.valkey("")?, lab.cluster("", "")?];
    [&local, &valkey, &plain]
        .iter()
        .try_for_each(|server| fill(server.port))?;
    let region = SharedMemory::attach(&name);
    // The instance is killed at the end, and could not remove it.
    std::fs::remove_file(format!("/dev/shm/{name}"))?;
    let region = region?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let client = runtime.block_on(warm_client(&plain.grpc))?;
    let even = drawn_keys(0.0, READS);

    let mut baseline = Samples::default();
    let mut nearby = NEARBY.map(|_| Samples::default());
    for _ in 0..lab.rounds * RUNS_A_ROUND {
        baseline
            .push(redis_benchmark(valkey.port, Case::new("get", 16, 300_000))?.thousands_a_second);
        let round = [
            read_region(&region, &even)?,
            while_written(local.port, || read_region(&region, &even))?,
            read_region_in_groups(&region, &even)?,
            while_written(local.port, || read_region_in_groups(&region, &even))?,
            runtime.block_on(read_client(&client, &even))?,
        ];
        for (samples, rate) in nearby.iter_mut().zip(round) {
            samples.push(rate);
        }
    }
    table(
        "Thousands of reads a second on one core, of keys drawn evenly",
        &format!("|Reads|Against {peer}"),
    );
    row!(format!("One {peer}, pipeline 16"), baseline, "");
    for (name, samples) in NEARBY.iter().zip(&nearby) {
        row!(name, samples, samples.over(&baseline));
    }
    Ok(())
}
