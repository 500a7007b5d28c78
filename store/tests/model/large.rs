//! Stores with headroom, whose placement is free: what must hold wherever the values lie.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use redistinto_store::{Cause, Cursor, Geometry, Policy, Replace, Store, Timestamp, Value};

use crate::{REPLACEMENTS, check_tiling, key_of, write};

const NOW: Timestamp = Timestamp(0);

fn store(entries: u32, policy: Policy) -> Store {
    Store::new(
        Geometry {
            entries,
            entry_size: 4,
            max_key_length: 40,
        },
        policy,
        1,
    )
    .unwrap()
}

#[test]
fn mixed_sizes_keep_their_bytes_and_move_little() {
    for (seed, replacement) in (0..).zip(REPLACEMENTS) {
        let mut random = Rng::with_seed(seed);
        let mut store = store(
            4000,
            Policy {
                replacement,
                replace: Replace::Any,
                headroom: Some(2.0),
            },
        );
        let (mut model, mut entries_written) = (HashMap::new(), 0);
        for step in 0..20_000 {
            let key = format!("key:{}", random.u32(..4000)).into_bytes();
            let bytes: Vec<u8> = (0..random.usize(..32)).map(|_| random.u8(..)).collect();
            assert!(write(&mut store, &key, Value::plain(&bytes), NOW));
            store.drain_removals(|removal| assert!(model.remove(removal.key).is_some()));
            entries_written += bytes.len().div_ceil(4) as u64;
            model.insert(key, bytes);
            assert!(store.usage().free_entries >= 80);
            if step % 1000 == 999 {
                check_tiling(&store);
                for (key, bytes) in &model {
                    let slot = store.find(store.key(key), NOW).unwrap();
                    assert_eq!(store.value(slot).bytes, bytes);
                }
            }
        }
        assert!(
            store.usage().entries_moved < 10 * entries_written,
            "{replacement}: {:?}",
            store.usage()
        );
    }
}

#[test]
fn headroom_never_causes_a_refusal() {
    let mut store = store(
        100,
        Policy {
            headroom: Some(10.0),
            ..Policy::default()
        },
    );
    for number in 0..50u8 {
        assert!(write(&mut store, &[number], Value::plain(b"12345678"), NOW));
    }
    assert_eq!((store.usage().free_entries, store.usage().values), (0, 50));
}

#[test]
fn expired_values_go_before_any_victim_and_in_deadline_order() {
    let mut store = store(
        1000,
        Policy {
            headroom: Some(2.0),
            ..Policy::default()
        },
    );
    for number in 0..980u16 {
        let deadline = (number >= 900).then(|| Timestamp(2000 - u64::from(number)));
        assert!(write(
            &mut store,
            &number.to_be_bytes(),
            Value {
                deadline,
                ..Value::plain(b"x")
            },
            NOW
        ));
    }
    assert!(write(
        &mut store,
        b"big",
        Value::plain(&[0; 200]),
        Timestamp(5000)
    ));
    let mut removed = vec![];
    store.drain_removals(|removal| removed.push((removal.key.to_vec(), removal.cause)));
    let expected: Vec<_> = (930..980u16)
        .rev()
        .map(|number| (number.to_be_bytes().to_vec(), Cause::Expired))
        .collect();
    assert_eq!(removed, expected);
}

#[test]
fn a_pass_meets_each_lasting_key_once_across_growth_and_compaction() {
    let mut store = store(40_000, Policy::default());
    let name = |kind: &str, number: u32| {
        format!("{kind}:{number:0width$}", width = number as usize % 30).into_bytes()
    };
    for number in 0..2000 {
        write(&mut store, &name("brief", number), Value::plain(b"x"), NOW);
        write(
            &mut store,
            &name("lasting", number),
            Value::plain(b"x"),
            NOW,
        );
    }
    let (mut cursor, mut met) = (Cursor::default(), HashSet::new());
    for step in 0.. {
        let Some(slot) = store.next_value(&mut cursor) else {
            break;
        };
        assert!(met.insert(key_of(&store, slot)));
        if step < 2000 {
            let brief = store.find(store.key(&name("brief", step)), NOW).unwrap();
            store.delete(brief);
            for extra in 0..8 {
                write(
                    &mut store,
                    &name("new", step * 8 + extra),
                    Value::plain(b"12345"),
                    NOW,
                );
            }
        }
        if step % 1000 == 500 {
            store.compact();
        }
    }
    for key in (0..2000).map(|number| name("lasting", number)) {
        assert!(met.contains(&key) && store.find(store.key(&key), NOW).is_some());
    }
}
