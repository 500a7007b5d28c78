//! Reads through the coordinator's cache, when the keys fit in it and when they do not.
//!
//! The load has one core too, and pays as much for its sockets as a server does. So a quick server
//! idles, and only its processor time shows what one core could serve.

use crate::{
    failure::Result,
    load::{Connection, KEYS, RUNS_A_ROUND, drawn_keys, fill, key, pipelined},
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

fn read(server: &Server, keys: &[[u8; 16]]) -> Result<f64> {
    pipelined(server.port, keys.len() as u64, |client, n| {
        client.queue(&[b"GET", &keys[n as usize]])
    })
}

impl Rates {
    fn measure(&mut self, server: &Server, keys: &[[u8; 16]]) -> Result {
        let busy = || server.processor_time().map(|(front, back)| front + back);
        let before = busy()?;
        self.elapsed.push(read(server, keys)?);
        self.busy.push(READS as f64 / (busy()? - before) / 1000.0);
        Ok(())
    }
}

pub fn run(lab: &Lab) -> Result {
    let servers = [
        (lab.valkey_name(), lab.valkey("")?),
        ("No cache", lab.cluster("", "")?),
        ("--read-cache 4MiB", lab.cluster("--read-cache 4MiB", "")?),
        ("--read-cache 16MiB", lab.cluster("--read-cache 16MiB", "")?),
        ("--read-cache 64MiB", lab.cluster("--read-cache 64MiB", "")?),
    ];
    for (_, server) in &servers {
        fill(server.port)?;
        pipelined(server.port, KEYS, |client, number| {
            client.queue(&[b"GET", key(number).as_bytes()])
        })?;
    }
    compare(lab, &servers, "skewed", 0.99)?;
    compare(lab, &servers, "even", 0.0)
}

fn compare(lab: &Lab, servers: &[(&str, Server); 5], kind: &str, exponent: f64) -> Result {
    let keys = drawn_keys(exponent, READS * (lab.rounds * RUNS_A_ROUND + 2));
    let (warming, measured) = keys.split_at(2 * READS);
    let misses = |server: &Server| Connection::open(server.port)?.figure("read_cache_misses");
    let mut before = Vec::new();
    for (name, server) in servers {
        read(server, warming)?;
        before.push(name.starts_with("--").then(|| misses(server)).transpose()?);
    }
    let mut rates = <[Rates; 5]>::default();
    for keys in measured.chunks(READS) {
        for ((_, server), rates) in servers.iter().zip(&mut rates) {
            rates.measure(server, keys)?;
        }
    }
    let ([peer, none, ..], name) = (&rates, servers[0].0);
    table(
        &format!("Thousands of {kind} reads at pipeline 16"),
        &format!(
            "|Misses|A second|Against no cache|A processor second|Against no cache|Against {name}"
        ),
    );
    for (((name, server), Rates { elapsed, busy }), before) in
        servers.iter().zip(&rates).zip(before)
    {
        let missed = match before {
            Some(before) => format!(
                "{:.0}%",
                (misses(server)? - before) * 100.0 / measured.len() as f64
            ),
            None => String::new(),
        };
        let ratios = [busy.over(&none.busy), busy.over(&peer.busy)];
        row!(
            name,
            missed,
            elapsed,
            elapsed.over(&none.elapsed),
            busy,
            ratios.join(" | ")
        );
    }
    Ok(())
}
