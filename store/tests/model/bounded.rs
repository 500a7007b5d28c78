//! Stores with a bound on their memory, large enough for sweeps to take many steps.

use std::collections::HashMap;

use fastrand::Rng;
use redistinto_store::{Algorithm, Blueprint, Geometry, Policy, Replace, Store, Timestamp, Value};

use crate::{check_tiling, key_of, write};

const NOW: Timestamp = Timestamp(0);
const BOUND: u64 = 400_000;

fn store(algorithm: Algorithm) -> Store {
    let geometry = Geometry {
        entries: BOUND as u32 / 4,
        entry_size: 8,
        max_key_length: 1024,
    };
    let mut blueprint = Blueprint::new(geometry, Policy::default());
    (blueprint.algorithm, blueprint.memory) = (algorithm, Some(BOUND));
    blueprint.policy.replace = Replace::Any;
    Store::build(blueprint, 1).unwrap()
}

/// The bytes of the free entries that lie before some value.
fn holes(store: &Store) -> u64 {
    let holes = (store.free_runs()).filter(|run| run.end().0 < store.geometry().entries);
    holes.map(|run| 8 * u64::from(run.entries)).sum()
}

#[test]
fn holes_stay_small_and_values_whole_as_the_mix_changes() {
    use Algorithm::{Bsu, Circular, Lru, S3Fifo, Ttl};
    for algorithm in [Circular, Lru, Bsu, Ttl, S3Fifo] {
        let (mut store, mut random, mut model) =
            (store(algorithm), Rng::with_seed(1), HashMap::new());
        let mixes = [
            (30, 400, 4000),
            (1024, 8, 1000),
            (4, 8, 6000),
            (9, 50_000, 60),
            (60, 99, 2000),
        ];
        for (longest, largest, writes) in mixes {
            for step in 0..writes {
                let (number, width) = (random.usize(..20_000), random.usize(..=longest));
                let key = format!("{number:0width$}").into_bytes();
                let bytes = vec![random.u8(..); random.usize(..=largest)];
                assert!(write(&mut store, &key, Value::plain(&bytes), NOW));
                store.drain_removals(|removal| assert!(model.remove(removal.key).is_some()));
                model.insert(key, bytes);
                assert!(store.memory() <= BOUND);
                if step % 20 == 0 {
                    assert!(
                        store.memory() + holes(&store) < BOUND * 112 / 100,
                        "{algorithm}"
                    );
                }
            }
            check_tiling(&store);
            for (key, bytes) in &model {
                let slot = store.locate(store.key(key)).unwrap();
                assert_eq!(
                    (&key_of(&store, slot), store.value(slot).bytes),
                    (key, &bytes[..])
                );
            }
        }
        assert_eq!(store.usage().compactions, 0, "{algorithm}");

        for key in model.keys().filter(|_| random.u8(..10) > 0) {
            store.delete(store.locate(store.key(key)).unwrap());
        }
        while store.tidy(1000) {}
        check_tiling(&store);
        assert!(holes(&store) <= BOUND / 20, "{algorithm}");
    }
}

#[test]
fn a_replay_is_never_refused_for_memory_and_the_next_write_makes_up_for_it() {
    let (mut store, value) = (store(Algorithm::Lru), Value::plain(&[1; 1000]));
    for number in 0..500u16 {
        assert!(
            store
                .restore(store.key(&number.to_be_bytes()), value)
                .is_some()
        );
    }
    assert!(store.memory() > BOUND);
    assert!(write(&mut store, b"one more", value, NOW));
    assert!((BOUND - 2000..=BOUND).contains(&store.memory()));
}

#[test]
fn a_scan_pushes_out_no_hot_value_under_s3fifo() {
    let hot_after_a_scan = |algorithm| {
        let mut store = store(algorithm);
        for number in 0..20_000u16 {
            let key = number.to_be_bytes();
            assert!(write(&mut store, &key, Value::plain(&[1; 100]), NOW));
            let slot = store.locate(store.key(&key)).unwrap();
            (0..if number < 1000 { 2 } else { 1 }).for_each(|_| store.touch(slot));
        }
        let is_there = |number: &u16| store.locate(store.key(&number.to_be_bytes())).is_some();
        (0..1000).filter(is_there).count()
    };
    assert_eq!(
        [Algorithm::S3Fifo, Algorithm::Lru].map(hot_after_a_scan),
        [1000, 0]
    );
}

#[test]
fn a_region_takes_less_than_twice_the_bound() {
    let mut blueprint = store(Algorithm::Lru).blueprint();
    blueprint.geometry.entries = BOUND as u32 / 8;
    assert!(blueprint.mapping_size().unwrap() < 2 * BOUND as usize);
}
