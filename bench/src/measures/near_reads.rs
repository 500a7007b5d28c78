//! Reads through shared memory and through the caches, on one core.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};

use redistinto_client::{CacheOptions, Client, Options, Target, shared_memory::SharedMemory};

use crate::{
    Result,
    load::{KEYS, VALUE, fill, key, pipelined, redis_benchmark, zipf},
    report::{Samples, table},
    row,
    servers::{Lab, SERVER_CORE, output},
};

const READS: usize = 2_000_000;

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

/// The writer shares the servers' core, so that the reader keeps its own.
fn read_region_while_written(region: &SharedMemory, keys: &[[u8; 16]], port: u16) -> Result<f64> {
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
        let rate = read_region(region, keys);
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
    let [redis, plain, cached] = [
        lab.redis("")?,
        lab.cluster("", "")?,
        lab.cluster("--read-cache 64MiB", "")?,
    ];
    [&local, &redis, &plain, &cached]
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
    let [even, skewed] = [0.0, 0.99].map(|exponent| {
        let name = |number| {
            std::array::from_fn({
                let key = key(number);
                move |at| key.as_bytes()[at]
            })
        };
        zipf(KEYS, exponent, READS)
            .into_iter()
            .map(name)
            .collect::<Vec<[u8; 16]>>()
    });
    let read_skewed = |port| {
        pipelined(port, READS as u64 / 2, |client, n| {
            client.queue(&[b"GET", &skewed[n as usize]])
        })
    };

    let names = [
        "One Redis, pipeline 16",
        "Shared memory",
        "Shared memory, with a writer",
        "Client cache",
        "One Redis, skewed",
        "No read cache, skewed",
        "Coordinator's cache, skewed",
    ];
    let mut rates = names.map(|_| Samples::default());
    for _ in 0..lab.rounds {
        let round = [
            redis_benchmark(redis.port, "get", 16, 1_000_000)?.thousands_a_second,
            read_region(&region, &even)?,
            read_region_while_written(&region, &even, local.port)?,
            runtime.block_on(read_client(&client, &even))?,
            read_skewed(redis.port)?,
            read_skewed(plain.port)?,
            read_skewed(cached.port)?,
        ];
        rates
            .iter_mut()
            .zip(round)
            .for_each(|(samples, rate)| samples.push(rate));
    }
    table(
        &format!("Thousands of reads a second, of {} bytes", VALUE.len()),
        "|Reads|Against Redis with the same keys",
    );
    for (name, samples) in names.iter().zip(&rates) {
        row!(
            name,
            samples,
            samples.over(&rates[if name.ends_with("skewed") { 4 } else { 0 }])
        );
    }
    Ok(())
}
