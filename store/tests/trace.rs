//! A trace tells what a write really did, and changes nothing.

use redistinto_store::{
    Algorithm, Blueprint, Cause, Geometry, Policy, Replace, Span, Store, Timestamp, Value, Written,
    trace::{Grounds, Trace},
};

const NOW: Timestamp = Timestamp(0);

fn store(algorithm: Algorithm) -> Store {
    let geometry = Geometry {
        entries: 8,
        entry_size: 2,
        max_key_length: 40,
    };
    let policy = Policy {
        replace: Replace::Any,
        ..Policy::default()
    };
    let mut blueprint = Blueprint::new(geometry, policy);
    blueprint.algorithm = algorithm;
    Store::build(blueprint, 7).unwrap()
}

/// Gives the value's entries, the victims, and whether it compacted.
fn write(store: &mut Store, key: u8, size: usize) -> (Option<Span>, Vec<Vec<u8>>, bool) {
    let name = [key];
    let (key, value) = (store.key(&name), Value::plain(&[0; 8][..size]));
    let (slot, compacted) = match store.write(key, value, NOW).unwrap() {
        Written::Done(slot) => (slot, false),
        Written::NeedsCompaction => (store.compact_and_write(key, value, NOW).1.unwrap(), true),
    };
    let mut victims = Vec::new();
    store.drain_removals(|it| victims.extend((it.cause == Cause::Replaced).then(|| it.key.into())));
    (Some(store.span(slot)), victims, compacted)
}

#[test]
fn a_traced_store_does_what_another_does_and_says_so() {
    use Algorithm::*;
    let mut rng = fastrand::Rng::with_seed(1);
    for algorithm in [Circular, Lru, Bsu, Ttl, S3Fifo] {
        let (mut traced, mut plain) = (store(algorithm), store(algorithm));
        let mut sizes = std::collections::BTreeMap::new();
        for _ in 0..5000 {
            let (key, size) = (rng.u8(b'a'..b'k'), rng.usize(0..7));
            traced.swap_trace(Some(Box::<Trace>::default()));
            let done = write(&mut traced, key, size);
            let trace = traced.swap_trace(None).unwrap();
            assert_eq!(done, write(&mut plain, key, size));
            let victims = trace.victims.iter().map(|it| it.key.clone()).collect();
            assert_eq!(done, (trace.taken, victims, trace.slide.is_some()));

            sizes.remove(&key);
            for victim in &trace.victims {
                let size = sizes.remove(&victim.key[0]).unwrap();
                let is_tied = sizes.values().any(|other| *other == size);
                assert!(algorithm != Bsu || victim.grounds == Grounds::Rank { is_tied });
            }
            sizes.insert(key, size);
            let last = trace.victims.last().map(|it| it.pointer[1]);
            let pointer = trace.slide.map(|it| it.pointer[1]).or(last);
            assert!(pointer.is_none_or(|it| it == plain.usage().pointer));
        }
    }
}
