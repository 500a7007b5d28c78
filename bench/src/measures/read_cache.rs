//! Skewed reads through the coordinator's cache.
//!
//! The load has one core too, and pays as much for its sockets as a server does. So a server that
//! is faster than Redis idles, and only its processor time shows what one core could serve.

use crate::{
    failure::Result,
    load::{Connection, KEYS, RUNS_A_ROUND, drawn_keys, fill, key, pipelined, redis_benchmark},
    report::{Samples, table},
    row,
    servers::{Lab, Server},
};

const READS: usize = 300_000;

/// Thousands of reads in a second, and in a second of the server's processor time.
#[derive(Default)]
struct Rates {
    elapsed: Samples,
    busy: Samples,
}

impl Rates {
    fn measure(&mut self, server: &Server, load: impl FnOnce(u16) -> Result<f64>) -> Result {
        let busy = || server.processor_time().map(|(front, back)| front + back);
        let before = busy()?;
        self.elapsed.push(load(server.port)?);
        self.busy.push(READS as f64 / (busy()? - before) / 1000.0);
        Ok(())
    }
}

pub fn run(lab: &Lab) -> Result {
    let servers = [
        ("One Redis", lab.redis("")?),
        ("No cache", lab.cluster("", "")?),
        ("--read-cache 16MiB", lab.cluster("--read-cache 16MiB", "")?),
        ("--read-cache 64MiB", lab.cluster("--read-cache 64MiB", "")?),
    ];
    let keys = drawn_keys(0.99, READS * (lab.rounds * RUNS_A_ROUND + 1));
    let read = |port, keys: &[[u8; 16]]| {
        pipelined(port, READS as u64, |client, n| {
            client.queue(&[b"GET", &keys[n as usize]])
        })
    };
    let (warming, measured) = keys.split_at(READS);
    for (_, server) in &servers {
        fill(server.port)?;
        pipelined(server.port, KEYS, |client, number| {
            client.queue(&[b"GET", key(number).as_bytes()])
        })?;
        read(server.port, warming)?;
    }
    let misses = |server: &Server| Connection::open(server.port)?.figure("read_cache_misses");
    let caches = &servers[2..];
    let before = caches
        .iter()
        .map(|(_, server)| misses(server))
        .collect::<Result<Vec<_>>>()?;
    let (mut even, mut skewed) = (Rates::default(), <[Rates; 4]>::default());
    for keys in measured.chunks(READS) {
        even.measure(&servers[0].1, |port| {
            Ok(redis_benchmark(port, "get", 16, READS as u64)?.thousands_a_second)
        })?;
        for ((_, server), rates) in servers.iter().zip(&mut skewed) {
            rates.measure(server, |port| read(port, keys))?;
        }
    }
    table(
        "Thousands of skewed reads at pipeline 16",
        "|A second|Against Redis|Against even|A processor second|Against Redis|Against even",
    );
    let names = servers.iter().map(|(name, _)| *name);
    let rows = names.zip(&skewed);
    for (name, Rates { elapsed, busy }) in rows.chain([("One Redis, even", &even)]) {
        row!(
            name,
            elapsed,
            elapsed.over(&skewed[0].elapsed),
            elapsed.over(&even.elapsed),
            busy,
            busy.over(&skewed[0].busy),
            busy.over(&even.busy)
        );
    }
    for ((name, server), before) in caches.iter().zip(before) {
        let share = (misses(server)? - before) / measured.len() as f64;
        println!("\n{name} missed {:.1}% of the reads.", share * 100.0);
    }
    Ok(())
}
