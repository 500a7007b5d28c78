//! Measures the store alone, on Linux: `cargo run --release -p redistinto-store --example measure`.
//!
//! Keys have 20 bytes, and entries and values 100 unless said otherwise.

use std::{hint::black_box, time::Duration};

use fastrand::Rng;
use redistinto_store::{
    Geometry, KeyHash, Policy, Replace, Replacement, Store, Timestamp, Value, Written,
};
use rustix::time::{ClockId, clock_gettime};

const NOW: Timestamp = Timestamp(0);
const SIZE: usize = 100;
const MILLION: u64 = 1_000_000;
const POLICIES: [Replacement; 4] = [
    Replacement::Circular,
    Replacement::Lru,
    Replacement::Bsu,
    Replacement::Ttl,
];

/// Unlike the time of day, it does not count what other programs do.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

fn store(entries: u64, replacement: Replacement) -> Store {
    let geometry = Geometry {
        entries: entries as u32,
        entry_size: SIZE as u32,
        max_key_length: 40,
    };
    Store::new(
        geometry,
        Policy {
            replacement,
            replace: Replace::Any,
            headroom: None,
        },
        1,
    )
    .unwrap()
}

fn key(number: u64) -> [u8; 20] {
    let mut key = *b"measurement:00000000";
    key[12..].copy_from_slice(&number.to_le_bytes());
    key
}

fn write(store: &mut Store, number: u64, size: usize) {
    let name = key(number);
    let (key, value) = (store.key(&name), Value::plain(&[7; 8 * SIZE][..size]));
    if store.write(key, value, NOW).unwrap() == Written::NeedsCompaction {
        store.compact_and_write(key, value, NOW).1.unwrap();
    }
    store.drain_removals(|_| {});
}

/// Nanoseconds for each of `count` operations, prefetched in batches as an instance does.
fn time(
    store: &mut Store,
    count: u64,
    mut number: impl FnMut() -> u64,
    mut operation: impl FnMut(&mut Store, u64),
) -> f64 {
    let started = cpu_time();
    for _ in 0..count / 16 {
        let numbers: [u64; 16] = std::array::from_fn(|_| number());
        let hashes: [KeyHash; 16] = numbers.map(|number| store.key(&key(number)).hash());
        store.prefetch(&hashes);
        numbers
            .into_iter()
            .for_each(|number| operation(store, number));
    }
    (cpu_time() - started).as_nanos() as f64 / count as f64
}

fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
}

fn memory() {
    for replacement in POLICIES {
        let (before, keys) = (resident_bytes(), 333_000);
        let mut store = store(1 << 20, replacement);
        (0..keys).for_each(|number| write(&mut store, number, SIZE));
        let overhead = (resident_bytes() - before) / keys as f64 - SIZE as f64;
        println!("{replacement:8} {overhead:.1} resident bytes a key beyond the value");
    }
}

fn reads_and_compaction() {
    let (mut store, mut random) = (store(1 << 20, Replacement::Circular), Rng::with_seed(1));
    (0..=MILLION).for_each(|number| write(&mut store, number, SIZE));
    let get = |store: &mut Store, number| {
        let slot = store.find(store.key(&key(number)), NOW).unwrap();
        black_box(<[u8; SIZE]>::try_from(store.value(slot).bytes).unwrap());
    };
    let get = time(&mut store, MILLION, || random.u64(..MILLION), get);
    let set = time(
        &mut store,
        MILLION,
        || random.u64(..MILLION),
        |store, number| write(store, number, SIZE),
    );
    println!("among 1M keys: {get:.0} ns a read, {set:.0} ns an overwrite");

    let first = store.locate(store.key(&key(0))).unwrap();
    store.delete(first);
    let started = cpu_time();
    let moved = store.compact().bytes_moved as usize;
    let compaction = cpu_time() - started;
    let mut bytes = black_box(vec![1u8; moved + SIZE]);
    let started = cpu_time();
    black_box(&mut bytes).copy_within(SIZE.., 0);
    println!(
        "compacting 1M values: {compaction:.1?}, against {:.1?} for a memmove",
        cpu_time() - started
    );
}

/// Writes of new keys into a store that is filling, and then into one that is full.
fn writes(entries: u64, replacement: Replacement, longest: usize) -> (f64, f64) {
    let (mut store, mut random, mut next) = (store(entries, replacement), Rng::with_seed(2), 0..);
    let mut run = |count| {
        time(
            &mut store,
            count,
            || next.next().unwrap(),
            |store, number| write(store, number, random.usize(1..=longest)),
        )
    };
    let fitting = entries / longest.div_ceil(SIZE) as u64;
    let filling = run(fitting * 9 / 10);
    run(fitting / 10 + MILLION);
    (filling, run(MILLION))
}

fn main() {
    memory();
    reads_and_compaction();
    for replacement in POLICIES {
        let [small, large] =
            [MILLION, 10 * MILLION].map(|entries| writes(entries, replacement, SIZE).1);
        println!(
            "{replacement:8} a write that replaces: {small:.0} ns at 1M entries, {large:.0} ns at 10M"
        );
    }
    let (filling, full) = writes(MILLION, Replacement::Lru, 8 * SIZE);
    println!(
        "lru, 1 to 8 entries a value: {filling:.0} ns a write while filling, {full:.0} ns when full"
    );
}
