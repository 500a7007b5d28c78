//! The store alone: compaction, and how the cost of a write grows with its size.

use std::{hint::black_box, time::Instant};

use redistinto_store::{Geometry, Policy, Replace, Replacement, Store, Timestamp, Value};

use crate::{
    failure::Result,
    load::VALUE,
    report::{Samples, table},
    row,
    servers::Lab,
};

const NOW: Timestamp = Timestamp(0);
const MILLION: u32 = 1_000_000;

/// A store that gets new keys of 20 bytes, with one entry each.
struct Filling {
    store: Store,
    written: u64,
    random: fastrand::Rng,
}

fn key(number: u64) -> [u8; 20] {
    let mut key = *b"measurement:00000000";
    key[12..].copy_from_slice(&number.to_le_bytes());
    key
}

impl Filling {
    fn new(entries: u32, replacement: Replacement) -> Result<Self> {
        let geometry = Geometry {
            entries,
            entry_size: VALUE.len() as u32,
            max_key_length: 40,
        };
        let policy = Policy {
            replacement,
            replace: Replace::Any,
            headroom: None,
        };
        Ok(Self {
            store: Store::new(geometry, policy, 1)?,
            written: 0,
            random: fastrand::Rng::with_seed(1),
        })
    }

    /// Writes in prefetched batches, as an instance does. Gives the nanoseconds for each.
    fn write(&mut self, count: u32, shortest: usize) -> Result<f64> {
        let (store, started) = (&mut self.store, Instant::now());
        let expires = store.policy().replacement == Replacement::Ttl;
        for _ in 0..count / 32 {
            let names: [_; 32] = std::array::from_fn(|index| key(self.written + index as u64));
            let keys = names.each_ref().map(|name| store.key(name));
            store.prefetch(&keys.map(|key| key.hash()));
            for key in keys {
                let deadline =
                    expires.then(|| Timestamp(self.written + self.random.u64(1..1_000_000)));
                let bytes = &VALUE[..self.random.usize(shortest..=VALUE.len())];
                store.write(
                    key,
                    Value {
                        deadline,
                        ..Value::plain(bytes)
                    },
                    NOW,
                )?;
                store.drain_removals(|_| {});
            }
            self.written += 32;
        }
        Ok(started.elapsed().as_nanos() as f64 / f64::from(count))
    }
}

pub fn run(lab: &Lab) -> Result {
    compaction(lab)?;
    table(
        "Nanoseconds for a write that replaces",
        "|1M entries|10M entries|Ratio",
    );
    for policy in [
        Replacement::Circular,
        Replacement::Lru,
        Replacement::Bsu,
        Replacement::Ttl,
    ] {
        let full = |entries| -> Result<_> {
            let mut filling = Filling::new(entries, policy)?;
            filling
                .write(entries + MILLION, 1)
                .map(|_| (filling, Samples::default()))
        };
        let mut stores = [full(MILLION)?, full(10 * MILLION)?];
        for _ in 0..lab.rounds {
            for (filling, samples) in &mut stores {
                samples.push(filling.write(MILLION / 4, 1)?);
            }
        }
        let [(_, small), (_, large)] = stores;
        row!(policy, small, large, large.over(&small));
    }
    Ok(())
}

/// Each round deletes the first value, so that all the others move.
fn compaction(lab: &Lab) -> Result {
    let mut filling = Filling::new(1 << 20, Replacement::Circular)?;
    filling.write(MILLION + 256, VALUE.len())?;
    let (mut store, mut plain) = (filling.store, vec![1_u8; (1 << 20) * VALUE.len()]);
    let [mut ours, mut memmove] = [(); 2].map(|()| Samples::default());
    for first in 0..lab.rounds as u64 {
        store.delete(
            store
                .locate(store.key(&key(first)))
                .ok_or("a value is missing")?,
        );
        let started = Instant::now();
        let moved = store.compact().bytes_moved as usize;
        ours.push(started.elapsed().as_secs_f64() * 1000.0);
        let started = Instant::now();
        black_box(&mut plain).copy_within(VALUE.len()..VALUE.len() + moved, 0);
        memmove.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    table(
        "Milliseconds to move a million values of 100 bytes",
        "Compaction|memmove|Ratio",
    );
    row!(ours, memmove, ours.over(&memmove));
    Ok(())
}
