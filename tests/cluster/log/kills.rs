//! `kill -9` under load loses no write or delete that was acknowledged. `KILLS` sets how many.

use std::{
    env,
    net::SocketAddr,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use fastrand::Rng;

use super::{LOG, log_files, restart};
use crate::harness::{Cluster, Process, Resp, wait_until};

const KEYS: usize = 96;
const PIPELINE: usize = 8;

/// The only writer of its keys.
struct Writer {
    name: usize,
    rng: Rng,
    /// For each key, what it may have. That is one thing, unless a write got no acknowledgement.
    values: Vec<Vec<Option<Vec<u8>>>>,
}

impl Writer {
    fn key(&self, index: usize) -> Vec<u8> {
        format!("{}:{index}", self.name).into()
    }

    /// A request, and the value that it leaves.
    fn change(&mut self, index: usize) -> (Vec<u8>, Option<Vec<u8>>) {
        let (key, word) = (self.key(index), self.rng.u64(..).to_le_bytes());
        match self.rng.u8(..4) {
            0 => (Resp::encode(&[b"DEL", &key[..]]), None),
            1 => {
                let old = self.values[index][0].as_deref().unwrap_or_default();
                (
                    Resp::encode(&[b"APPEND", &key[..], &word]),
                    Some([old, &word].concat()),
                )
            }
            _ => {
                // Large values make the log shrink often.
                let value = word.repeat(self.rng.usize(..10_000));
                (Resp::encode(&[b"SET", &key[..], &value]), Some(value))
            }
        }
    }

    fn write_until_one_fails(&mut self, address: SocketAddr, acknowledged: &AtomicUsize) {
        let (mut connection, mut has_failed) = (Resp::connect(address), false);
        while !has_failed {
            let indices = self.rng.choose_multiple(0..KEYS, PIPELINE);
            let (requests, values): (Vec<_>, Vec<_>) =
                indices.iter().map(|index| self.change(*index)).unzip();
            connection.send(requests.concat()).unwrap();
            for (index, value) in indices.into_iter().zip(values) {
                if connection.read().unwrap().marker == '-' {
                    has_failed = true;
                } else {
                    self.values[index].clear();
                    acknowledged.fetch_add(1, Relaxed);
                }
                self.values[index].push(value);
            }
        }
    }

    fn check(&mut self, address: SocketAddr, kill: usize) {
        let mut connection = Resp::connect(address);
        for index in 0..KEYS {
            let reply = connection.call(&[b"GET", &self.key(index)[..]]).unwrap();
            assert_ne!(reply.marker, '-', "{reply}");
            let found = (reply.marker == '$').then_some(reply.bytes);
            let is_expected = self.values[index].contains(&found);
            assert!(is_expected, "kill {kill} changed {}:{index}", self.name);
            self.values[index] = vec![found];
        }
    }
}

/// How many shrinks it has begun, and how many it has ended.
fn shrinks(instance: &Process) -> [usize; 2] {
    let log = instance.stderr();
    ["shrinking the log", "the log has shrunk"].map(|phrase| log.matches(phrase).count())
}

#[test]
fn no_acknowledged_write_or_delete_is_lost() {
    let kills = env::var("KILLS").map_or(4, |kills| kills.parse().unwrap());
    let options = |kill: usize| {
        let sync = ["1s", "always"][kill / 2 % 2];
        format!("{LOG} --sync {sync} --replace none --log-level debug")
    };
    let mut cluster = Cluster::start("--entries 16384 --entry-size 4096", &[&options(0)]);
    let mut writers = [0, 1, 2].map(|name| Writer {
        name,
        rng: Rng::with_seed(name as u64),
        values: vec![vec![None]; KEYS],
    });
    let (address, acknowledged) = (cluster.resp, &AtomicUsize::new(0));
    let (mut rng, mut while_shrinking) = (Rng::with_seed(1), 0);
    for kill in 0..kills {
        // The cluster ends first after a panic, which ends the writers.
        cluster = thread::scope(|scope| {
            let mut cluster = cluster;
            for writer in &mut writers {
                scope.spawn(move || writer.write_until_one_fails(address, acknowledged));
            }
            let instance = cluster.instance("a");
            let mut more = rng.usize(1..1000);
            if kill % 2 == 1 {
                wait_until("a shrink", || matches!(shrinks(instance), [a, b] if a > b));
                more /= 8;
            }
            let enough = acknowledged.load(Relaxed) + more;
            wait_until("writes", || acknowledged.load(Relaxed) >= enough);
            instance.kill();
            while_shrinking += usize::from(matches!(shrinks(instance), [a, b] if a > b));
            cluster
        });
        restart(&mut cluster, &options(kill + 1));
        writers.iter_mut().for_each(|it| it.check(address, kill));
    }
    println!("{kills} kills, {while_shrinking} while shrinking, {acknowledged:?} acknowledged");
    assert!(while_shrinking >= kills / 10);

    let instance = cluster.instance("a");
    wait_until(
        "the last shrink",
        || matches!(shrinks(instance), [a, b] if a == b),
    );
    instance.stop().ok();
    let values = writers
        .iter()
        .flat_map(|it| it.values.iter().flatten().flatten());
    let (live, size) = (
        values.map(Vec::len),
        log_files(&cluster).into_values().map(|it| it.len()),
    );
    assert!(size.sum::<usize>() < 3 * live.sum::<usize>() + (64 << 20));
}
