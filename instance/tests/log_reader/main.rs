//! The log's fuzz target, on seeded input.

mod trial;

use std::collections::BTreeSet;

use fastrand::Rng;
use redistinto_proto::wire::{Change, Put};

use self::trial::{Verdict, trial};

fn unit(rng: &mut Rng) -> Vec<u8> {
    let mut unit = Vec::new();
    for _ in 0..rng.usize(..5) {
        let (key, bytes) = (&[rng.u8(..4)], &vec![rng.u8(..2); rng.usize(..40)]);
        let (deadline, pinned) = (rng.bool().then(|| rng.u64(..)), rng.bool());
        let change = match rng.u8(..12) {
            0 => Change::Flush,
            1 | 2 => Change::Delete(key),
            3 | 4 => Change::Deadline(key, deadline),
            5 | 6 => Change::Patch(key, rng.u64(..200), bytes),
            _ => Change::Put(Put {
                key,
                bytes,
                deadline,
                pinned,
            }),
        };
        change.pack(&mut unit);
    }
    [vec![unit.len() as u8], unit].concat()
}

#[test]
fn a_mutated_log_gives_its_intact_start_or_is_refused() {
    let verdicts = (0..1000).map(|seed| {
        let mut rng = Rng::with_seed(seed);
        let mut data = Vec::from(rng.u32(..).to_le_bytes());
        (0..rng.usize(1..12)).for_each(|_| data.extend(unit(&mut rng)));
        if rng.u8(..4) == 0 {
            let at = rng.usize(..data.len());
            data[at] = rng.u8(..);
        }
        println!("seed {seed}");
        trial(&data)
    });
    let expected = [Verdict::Whole, Verdict::TailDropped, Verdict::Refused];
    assert!(BTreeSet::from_iter(verdicts).is_superset(&expected.into()));
}
