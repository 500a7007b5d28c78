//! The roll-over cache, by example and against a model.

use std::{collections::HashMap, time::Duration};

use fastrand::Rng;
use redistinto_store::{CacheLimits, RollOverCache, Timestamp, Value};

const AGE: u64 = 100;

fn cache(items: usize, bytes: usize) -> RollOverCache {
    RollOverCache::new(CacheLimits {
        items,
        bytes,
        age: Duration::from_millis(AGE),
    })
}

fn get(cache: &mut RollOverCache, key: &[u8], now: u64) -> Option<Vec<u8>> {
    cache
        .get(key, Timestamp(now))
        .map(|value| value.bytes.to_vec())
}

#[test]
fn an_expiry_or_a_delete_in_new_does_not_unmask_old() {
    let mut cache = cache(100, 1 << 20);
    for key in [b"a", b"b"] {
        cache.insert(key, Value::plain(b"old"), Timestamp(0));
    }
    for key in [b"a", b"b"] {
        cache.insert(
            key,
            Value {
                deadline: Some(Timestamp(AGE + 5)),
                ..Value::plain(b"new")
            },
            Timestamp(AGE),
        );
    }
    cache.remove(b"a");
    assert_eq!(cache.counters().roll_overs, 1);
    assert_eq!(get(&mut cache, b"a", AGE), None);
    assert_eq!(get(&mut cache, b"b", AGE + 4).unwrap(), b"new");
    assert_eq!(get(&mut cache, b"b", AGE + 5), None);
}

#[test]
fn a_fill_that_races_with_an_invalidation_loses() {
    let invalidations: [fn(&mut RollOverCache); 3] = [
        |cache| cache.remove(b"k"),
        |cache| cache.clear(),
        |cache| cache.insert(b"k", Value::plain(b"later"), Timestamp(0)),
    ];
    for invalidate in invalidations {
        let mut cache = cache(100, 1 << 20);
        let ticket = cache.ticket(b"k");
        invalidate(&mut cache);
        cache.fill(ticket, b"k", Value::plain(b"stale"), Timestamp(0));
        assert_ne!(get(&mut cache, b"k", 0), Some(b"stale".to_vec()));

        cache.fill(
            cache.ticket(b"k"),
            b"k",
            Value::plain(b"fresh"),
            Timestamp(0),
        );
        assert_eq!(get(&mut cache, b"k", 0).unwrap(), b"fresh");
    }
}

#[test]
fn a_full_new_generation_pushes_old_out_whole_and_spares_pins() {
    let mut cache = cache(5, 1 << 20);
    cache.insert(
        b"p",
        Value {
            pinned: true,
            ..Value::plain(b"x")
        },
        Timestamp(0),
    );
    for key in b"abcde" {
        cache.insert(&[*key], Value::plain(b"x"), Timestamp(0));
    }
    let held: Vec<u8> = b"pabcde"
        .iter()
        .copied()
        .filter(|&key| get(&mut cache, &[key], 0).is_some())
        .collect();
    assert_eq!(held, b"pcde");
    let counters = cache.counters();
    assert_eq!(
        (counters.hits, counters.misses, counters.roll_overs),
        (4, 2, 2)
    );
}

#[test]
fn rewritten_values_count_until_their_memory_is_freed() {
    let mut cache = cache(100, 20_000);
    let mut rewrite = |key, pinned, times| {
        let value = Value {
            pinned,
            ..Value::plain(&[7; 100])
        };
        (0..times).for_each(|_| cache.insert(key, value, Timestamp(0)));
        (cache.counters().bytes, cache.counters().roll_overs)
    };
    let one = 1 + 100 + RollOverCache::ITEM_OVERHEAD;
    assert_eq!(rewrite(b"p", true, 1000), (one, 0));
    assert_eq!(rewrite(b"k", false, 11), (2 * one + 1000, 0));
    let (bytes, roll_overs) = rewrite(b"k", false, 1000);
    assert!(bytes <= 20_000 && roll_overs == 10, "{bytes} {roll_overs}");
}

/// The model is the last value given to each key. A cache may forget it when it is short of room
/// or the value has aged, must forget it at twice the age, and never returns anything else.
#[test]
fn a_cache_returns_the_last_value_or_nothing_and_keeps_its_bounds() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let roomy = seed % 2 == 0;
        let (items, bytes) = if roomy {
            (100, 1 << 20)
        } else {
            (random.usize(..12), random.usize(..3000))
        };
        let (mut cache, mut model, mut now) = (cache(items, bytes), HashMap::new(), 0);
        for step in 0..500u32 {
            let key = [random.u8(..16)];
            cache.warm((0..step % 40).map(|number| [number as u8]));
            match random.u8(..10) {
                0 => now += random.u64(..AGE),
                1 => {
                    cache.remove(&key);
                    model.remove(&key);
                }
                2..6 => {
                    let bytes = step.to_le_bytes().repeat(random.usize(1..60));
                    let deadline = random
                        .bool()
                        .then(|| Timestamp(now + random.u64(..2 * AGE)));
                    let pinned = random.u8(..5) == 0;
                    cache.insert(
                        &key,
                        Value {
                            bytes: &bytes,
                            deadline,
                            pinned,
                        },
                        Timestamp(now),
                    );
                    model.insert(key, (bytes, deadline, pinned, now));
                }
                _ => match (get(&mut cache, &key, now), model.get(&key)) {
                    (found, None) => assert_eq!(found, None, "seed {seed}"),
                    (found, Some((bytes, deadline, pinned, since))) => {
                        let expired = deadline.is_some_and(|deadline| deadline.0 <= now);
                        let may = !expired && (*pinned || now < since + 2 * AGE);
                        let must = may && roomy && (*pinned || now <= since + AGE);
                        assert!(
                            found.map_or(!must, |found| may && found == *bytes),
                            "seed {seed}"
                        );
                    }
                },
            }
            assert!(
                cache.counters().items <= items && cache.counters().bytes <= bytes,
                "seed {seed}"
            );
        }
    }
}
